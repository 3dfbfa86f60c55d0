"""Write the sample inputs beside this script."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import io

from lowrank_cli.bench.matrices import landscape, plume, term_document


def main() -> None:
    folder = Path(__file__).parent

    terms = term_document(terms=600, documents=2000, density=0.03)
    io.mmwrite(folder / "terms.mtx", terms, comment=" TF-IDF weights: terms by documents", precision=4)

    # Potentials between two separate clouds of points: smooth, hence of low numerical rank.
    rng = np.random.default_rng(0)
    sources, targets = rng.random((240, 3)), rng.random((300, 3)) + np.array([2, 0, 0])
    np.save(folder / "kernel.npy", 1 / np.linalg.norm(targets[:, None] - sources, axis=2))

    np.save(folder / "plume.npy", plume((32, 48, 64)))

    # Made-up blood tests of two groups, in units that differ a thousandfold.
    means = {"glucose": 5.4, "insulin": 70, "albumin": 42, "platelets": 260, "crp": 3, "cortisol": 380}
    effects = 0.08 * rng.standard_normal((2, len(means)))
    for name, groups in (("assays", ["control"] * 12 + ["treated"] * 12), ("new-assays", ["unknown"] * 3)):
        lines = [",".join(["sample", *means])]
        for number, group in enumerate(groups, 1):
            causes = rng.standard_normal(2) + np.array([3.5 * (group == "treated"), 0])
            values = np.exp(causes @ effects + 0.04 * rng.standard_normal(len(means))) * list(means.values())
            lines.append(",".join([f"{group}{number}", *(f"{value:.4g}" for value in values)]))
        (folder / f"{name}.csv").write_text("\n".join(lines) + "\n")

    Image.fromarray(landscape(400, 600)).save(folder / "hills.png", optimize=True)


if __name__ == "__main__":
    main()
