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

    Image.fromarray(landscape(400, 600)).save(folder / "hills.png", optimize=True)


if __name__ == "__main__":
    main()
