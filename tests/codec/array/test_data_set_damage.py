"""A damaged or forged data set is refused in words, by every way of opening it."""

import json
import random
import shutil
import warnings
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import xarray
from safetensors.numpy import save_file

from lowrank_cli import compress, open_lrk
from lowrank_cli.__main__ import run
from lowrank_cli.codec.array import directory as directories
from lowrank_cli.codec.array.description import read_json
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.lossless import lzma_compress
from lowrank_cli.errors import LowrankError
from lowrank_cli.formats.budget import Budget
from tests.codec.array.support import in_tiles, put_together, taken_apart
from tests.codec.array.test_damage import mutated
from tests.whole_files import FIELD, weather

OUTPUTS = [".nc", ".h5", ".zarr", ".npz", ".mat", ".safetensors", ".tif", ".npy", ".csv", ".mtx"]
JUNK = [
    None,
    True,
    0,
    -1,
    1,
    2,
    7,
    2**40,
    10**30,
    0.5,
    float("nan"),
    "",
    "u",
    "/lat",
    "../../up",
    "\0",
    "\ud800",
]
JUNK += [[], {}, [0], [[]], ["u"], [1, 2, 3], {"u": 1}]


def hdf5(path):
    with h5py.File(path, "w") as root:
        root.create_dataset("g/a", data=FIELD, chunks=(2, 4, 4), compression="gzip", fillvalue=3)
        root["x"], root["link"] = np.arange(6), h5py.SoftLink("/g/a")
        root["x"].make_scale("x")
        root["g/a"].dims[0].attach_scale(root["x"])
        root["rows"] = np.array([(1, "a")], [("n", "i2"), ("t", h5py.string_dtype())])
        root.attrs.update(to=root["x"].ref, fixed=np.bytes_("abc"))


def zarr(path):
    with xarray.open_dataset(weather("source.nc", "NETCDF3_CLASSIC")) as whole:
        whole[["u", "v"]].to_zarr(path, consolidated=False)


MAKERS = {
    "four.nc": weather,
    "three.nc": lambda path: weather(path, "NETCDF3_CLASSIC"),
    "in.h5": hdf5,
    "in.zarr": zarr,
    "in.npz": lambda path: np.savez(path, a=FIELD, when=np.array(["2001"], "M8[s]"), text=["x"]),
    "in.mat": lambda path: scipy.io.savemat(path, {"A": FIELD, "S": scipy.sparse.eye_array(3), "t": "text"}),
    "in.safetensors": lambda path: save_file({"a": FIELD, "b": FIELD}, path, {"k": "v"}),
    "in.tif": lambda path: tifffile.imwrite(path, FIELD, extratags=[(33550, "d", 3, (1, 1, 0), True)]),
    "in.csv": lambda path: Path(path).write_text("name,n,x\na,1700000000,0.5\nb,1700000600,0.25\n"),
}


def forged(data, change):
    """With a description that `change` has edited, under checksums that match."""
    directory, tiles = taken_apart(data)
    packed = directory.description.to_bytes()
    change(description := read_json(packed, Budget("data", None)))
    text = lzma_compress(json.dumps(description).encode(), quick=True)
    return put_together(directory, tiles, lambda data: data.replace(*map(directories.string, (packed, text))))


def spoil(description, rng):
    def places(node):
        for key, each in list(node.items() if isinstance(node, dict) else enumerate(node)):
            yield node, key
            yield from places(each) if isinstance(each, dict | list) else ()

    node, key = rng.choice(list(places(description)))
    if (way := rng.random()) < 0.7:
        node[key] = rng.choice(JUNK)
    elif way < 0.85 and isinstance(node, dict):
        node[rng.choice([each for each in JUNK if isinstance(each, str)])] = node.pop(key)
    else:
        del node[key]


def open_in_every_way(path, suffixes):
    """Returns whether it was refused. Anything but an error in words is raised."""
    statuses = [run(["info", path]), run(["decompress", path, "-o", "out/", "--force"])]
    statuses += [run(["decompress", path, "-o", f"out/x{each}"]) for each in suffixes]
    statuses.append(run(["decompress", path, "--slice", "1", "-o", "out/", "--force"]))
    assert set(statuses) <= {0, 1, 2}
    with suppress(LowrankError), open_lrk(path) as file:
        for array in file.values():
            assert array.size > 10**6 or np.asarray(array).shape == array.shape
    with suppress(LowrankError), warnings.catch_warnings(action="ignore"):
        xarray.open_dataset(path, decode_cf=False, create_default_indexes=False).close()
    shutil.rmtree("out", ignore_errors=True)
    return bool(statuses[1])


def trial(data, seed):
    rng = random.Random(seed)
    if rng.random() < 0.8:
        data = forged(data, lambda description: spoil(description, rng))
    else:
        changes, tail = np.random.default_rng(seed), rng.randrange(1, 60)  # the entries are at its end
        data = put_together(*taken_apart(data), lambda data: data[:-tail] + mutated(data[-tail:], changes))
    Path("forged.lrk").write_bytes(data)
    return open_in_every_way("forged.lrk", rng.sample(OUTPUTS, 2))


def example(name):
    MAKERS[name](name)
    assert not run(["compress", name, "--max-error", "0.01", "--fast", "-o", "in.lrk"])
    return Path("in.lrk").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("name", MAKERS)
def test_a_forged_directory_is_opened_or_refused(lowrank, name):
    data = example(name)
    assert not open_in_every_way("in.lrk", [])
    assert sum(trial(data, seed) for seed in range(10))


def test_one_bad_tile_spoils_no_other_and_is_named(lowrank, monkeypatch):
    in_tiles(monkeypatch, 600)
    lowrank("compress", weather("in.nc"), "--max-error", 0.01, "--fast")
    data, whole = bytearray(Path("in.lrk").read_bytes()), np.asarray(open_lrk("in.lrk")["u"])
    (entry,) = FileReader(bytes(data), "").directory.members["u"][1]
    data[entry.places[1].start + 5] ^= 1
    Path("bad.lrk").write_bytes(data)
    assert "u[0:6,6:12,0:16] is lost" in lowrank("decompress", "bad.lrk", status=1).err
    assert not Path("bad.nc").exists()
    lowrank("info", "bad.lrk")
    lowrank("decompress", "bad.lrk", "--key", "v")
    lowrank("decompress", "bad.lrk", "--key", "u", "--slice", ":,:6", "-o", "rest.npy")
    assert np.array_equal(np.load("rest.npy"), whole[:, :6])


def test_info_describes_a_lone_array_with_a_bad_tile(lowrank, monkeypatch):
    in_tiles(monkeypatch, 100)
    data = bytearray(compress(FIELD, max_error=0.01, fast=True))
    data[5:9] = b"\xff" * 4
    Path("bad.lrk").write_bytes(data)
    assert lowrank("info", "bad.lrk", "--json").record["shape"] == list(FIELD.shape)


@pytest.mark.parametrize("suffix", OUTPUTS[:6])
@pytest.mark.parametrize("name", ["../up", "{}/up", "a/../../up"])
def test_a_name_never_becomes_a_path(lowrank, tmp_path, name, suffix):
    Path("in.lrk").write_bytes(compress({name.format(tmp_path): FIELD[0], "b": FIELD[1]}, fast=True))
    Path("out").mkdir()
    assert run(["decompress", "in.lrk", "-o", f"out/x{suffix}"]) in (0, 1)
    assert {path.name for path in (*Path().iterdir(), *Path("out").iterdir())} <= {
        "in.lrk",
        "out",
        f"x{suffix}",
    }


@pytest.mark.parametrize(
    ("limit", "words"),
    [("MOST_VARIABLES", "5 variables"), ("MOST_TILES", "5 tiles"), ("LARGEST_DIRECTORY", "5")],
)
def test_the_limits_hold_in_writing_and_in_reading(lowrank, monkeypatch, limit, words):
    lowrank("compress", weather("in.nc"), "--max-error", 0, "--fast")
    for module in ("directory", "file", "plan"):
        monkeypatch.setattr(f"lowrank_cli.codec.array.{module}.{limit}", 5, raising=False)
    assert f"limit of {words}" in lowrank("compress", "in.nc", "--fast", "-o", "more.lrk", status=1).err
    assert not Path("more.lrk").exists()
    lowrank("info", "in.lrk", status=1)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("in.h5", lambda found: found["variables"]["g/a"]["storage"].update(filters=[[4]])),
        ("in.h5", lambda found: found["variables"]["g/a"]["storage"].update(filters=[[4, 0, 0]])),
        ("in.npz", lambda found: found.update(main=[])),
        ("in.tif", lambda found: found["storage"]["pages"][0]["tags"].append([0.5, 2, "text"])),
    ],
)
def test_what_longer_runs_of_forgery_found_is_refused(lowrank, name, change):
    Path("forged.lrk").write_bytes(forged(example(name), change))
    assert open_in_every_way("forged.lrk", [])
