"""The keys that man/json.md lists are those that the commands print, and no others."""

import re
import zipfile
from pathlib import Path

import numpy as np
from PIL import Image

PAGE = (Path(__file__).parents[2] / "man/json.md").read_text()

# Between them, the runs of a result have each optional key, and lack each. Later ones use earlier files.
RUNS = {
    "factor": ["factor A.npy", "factor cube.npy --method qrcp"],
    "svd": ["svd A.npy", "svd cube.npy --center --scale"],
    "pca": ["pca A.npy", "pca cube.npy --scale"],
    "cur": ["cur A.npy", "cur cube.npy"],
    "project": ["project A.pca A.npy"],
    "compress an array": ["compress A.npy"],
    "compress a picture": ["compress P.png", "compress-image P.png --preview shown.png"],
    "evaluate factors": ["evaluate A.npy A.cur.npz", "evaluate A.npy A.qb.npz --optimal"],
    "evaluate an array": ["evaluate A.npy A.lrk"],
    "evaluate a picture": ["evaluate P.png shown.png", "evaluate P.png P.lrk --optimal"],
    "reconstruct factors": ["reconstruct A.qb.npz -o again.npy"],
    "reconstruct an array": ["decompress A.lrk -o again.npy"],
    "reconstruct a picture": ["decompress P.lrk -o again.png", "decompress P.lrk -o again.jpg"],
    "info on an array": ["info A.lrk"],
    "info on a picture": ["info P.lrk"],
    "info on an input": ["info A.npy", "info P.png", "info two.npz --key A"],
    "info on a file with no main matrix": ["info two.npz", "info two.zip"],
}


def keys_in(cell):
    return {key for names in re.findall(r"`([^`]*)`", cell) if names[0] != "-" for key in names.split()}


def documented():
    table = PAGE.partition("## Keys\n\n")[2].partition("\n\n")[0]
    keys = {}
    for line in table.splitlines()[2:]:
        result, always, sometimes = (cell.strip() for cell in line.split("|")[1:-1])
        parent = re.match(r"the keys of (\w+)", always)
        keys[result] = keys_in(always) | (keys[parent[1]][0] if parent else set()), keys_in(sometimes)
    return keys


def test_the_documented_keys_are_the_real_ones(lowrank):
    rng = np.random.default_rng(0)
    np.save("A.npy", rng.random((12, 8)))
    np.save("cube.npy", rng.random((12, 3, 2)) * [1, 0])
    Image.fromarray(rng.integers(256, size=(24, 32, 3), dtype=np.uint8)).save("P.png")
    np.savez("two.npz", A=np.eye(2), B=np.eye(2))
    with zipfile.ZipFile("two.zip", "w") as archive:
        for name in ("a.csv", "b.csv"):
            archive.writestr(name, "1,2")
    real = {}
    for result, lines in RUNS.items():
        printed = [set(lowrank(*line.split(), "--json").record) for line in lines]
        always = set.intersection(*printed)
        real[result] = always, set.union(*printed) - always
    assert documented() == real
