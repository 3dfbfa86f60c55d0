"""Files of version 65 keep decoding to the same entries, and coming back as the kind of file that they were.

`python -m tests.codec.array.test_golden_65` writes those that are absent, and never replaces one.
"""

import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from scipy import sparse

from lowrank_cli import compress, open_lrk
from lowrank_cli.__main__ import run
from lowrank_cli.codec.array.parts import Coder, Parts, Stage
from lowrank_cli.codec.fields import Fields
from lowrank_cli.formats.load import load_data_set
from tests.codec.array.support import field, in_tiles, taken_apart

pytestmark = pytest.mark.filterwarnings("ignore")  # of other libraries, about their own formats
GOLDEN = Path(__file__).parent / "golden/65"
ARRAYS = ("ends", "corrected", "relative", "complex", "tiles", "sparse", "masked", "lossless")
FILES = ("4.nc", "3.nc", "a.h5", "a.zarr", "a.npz", "a.mat", "a.safetensors", "a.tif", "a.csv")
NAMES = (*ARRAYS, *FILES)


def entries(path):
    """Each variable as stored, with text as fixed-width text."""
    with open_lrk(path) as file:
        arrays = {name: np.asarray(array) for name, array in file.items()}
    return {name: array.astype(str) if array.dtype == object else array for name, array in arrays.items()}


@pytest.mark.parametrize("name", NAMES)
def test_a_golden_file_decodes_to_the_same_entries(name):
    found = entries(GOLDEN / f"{name}.lrk")
    with np.load(GOLDEN / f"{name}.npz") as expected:
        assert list(found) == list(expected)
        for key, values in found.items():
            np.testing.assert_array_equal(values, expected[key], strict=True)


@pytest.mark.parametrize("name", FILES)
def test_a_golden_data_set_comes_back_as_its_kind(lowrank, name):
    output = lowrank("decompress", GOLDEN / f"{name}.lrk", "-o", ".", "--json").record["output"]
    assert Path(output).suffix == Path(name).suffix
    variables = load_data_set(Path(output)).variables
    with np.load(GOLDEN / f"{name}.npz") as expected:
        assert set(variables) == set(expected)
        for key, variable in variables.items():
            values = variable.read(tuple(slice(0, side) for side in variable.shape))
            values = values.toarray() if variable.sparse else values
            np.testing.assert_array_equal(values.astype(expected[key].dtype), expected[key])
    if name in FILES[:4]:
        assert variables["rain"].metadata.attributes["units"] == "mm"


def test_the_golden_files_cover_every_coder_and_stage():
    parts = [
        Parts.read(Fields.of(tile), 65)
        for name in NAMES
        if name not in ("sparse", "a.mat")
        for tile in taken_apart((GOLDEN / f"{name}.lrk").read_bytes())[1]
    ]
    assert ({each.coder for each in parts}, {each.stage for each in parts}) == (set(Coder), set(Stage))
    assert any(each.bfloat16 for each in parts)
    assert any(each.coder == Coder.TRANSFORM and all(each.held) for each in parts)


def compressed_arrays():
    smooth = field((12, 30, 40), np.float32, noise=1e-4)
    signed = np.where(abs(smooth) < 0.2, 0, smooth * 10 ** (3 * smooth))
    signed[:, 2:5, 3:9] = np.nan
    files = {
        "ends": compress(np.clip(smooth, -0.8, 0.8), 0.03),
        "corrected": compress(np.clip(np.outer(*2 * [field((90,), noise=1)]), -0.6, 0.6), max_error=0.01),
        "relative": compress(signed[:4], relative_error=0.01),
        "complex": compress(field((20, 24), np.complex64), relative_error=0.05, fast=True),
        "sparse": compress(sparse.csr_array(field((30, 30)) * (field((30, 30), noise=9) > 0.7)), 0.05),
        "masked": compress(np.ma.masked_greater(field((20, 30), np.uint8), 200), max_error=2),
        "lossless": compress(np.round(field((20, 30), noise=1), 2), max_error=0),
    }
    with pytest.MonkeyPatch.context() as patch:
        in_tiles(patch, 600)
        return files | {"tiles": compress(signed[:9, :12, :20], range_error=0.01, fast=True)}


def save_originals(folder):
    import ml_dtypes
    import xarray as xr
    from safetensors.numpy import save_file

    values = field((4, 10, 12), np.float32)
    axes, names = ("time", "y", "x"), np.array(["north", "south", "east", "west"], object)
    data = xr.Dataset(
        {
            "rain": (axes, np.maximum(values, 0), {"units": "mm"}),
            "heat": (axes, 290 + values),
            "site": ("time", names),
        },
        {"time": ("time", np.arange(4.0), {"units": "days since 2001-01-01"})},
        {"title": "made up"},
    )
    packing = {"heat": {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 290.0, "_FillValue": -9999}}
    data.to_netcdf(folder / "4.nc", unlimited_dims=["time"], encoding=packing | {"rain": {"zlib": True}})
    data.to_netcdf(folder / "3.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"], encoding=packing)
    data.to_zarr(folder / "a.zarr")
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("rain", data=values, compression="gzip").attrs["units"] = "mm"
        file["group/records"] = np.array([(1, 2.5)], [("id", "i4"), ("weight", "f8")])
        file["link"] = h5py.SoftLink("/rain")
    np.savez_compressed(folder / "a.npz", u=values, v=-values, day=np.arange(3).astype("M8[D]"))
    scipy.io.savemat(folder / "a.mat", {"u": values, "s": {"eye": sparse.eye_array(5, format="csc")}})
    save_file({"w": field((20, 30)).astype(ml_dtypes.bfloat16), "b": values[0, 0]}, folder / "a.safetensors")
    scale_and_gap = [(33550, "d", 3, (30, 30, 0), True), (42113, "s", 0, "-9999", True)]
    tifffile.imwrite(folder / "a.tif", np.where(values[0] > 0.9, -9999, values[0]), extratags=scale_and_gap)
    signal = field((200,), noise=0.1)
    table = np.column_stack([7 * np.arange(200), 1e5 + 700 * signal, 0.01 * signal, np.maximum(signal, 0)])
    np.savetxt(folder / "a.csv", table, "%.7g", ",", header="count,pressure,humidity,rain", comments="")


def write_golden_files():
    GOLDEN.mkdir(exist_ok=True)
    files = compressed_arrays()
    with tempfile.TemporaryDirectory() as folder:
        save_originals(Path(folder))
        for name in FILES:
            assert not run(
                ["compress", f"{folder}/{name}", "--range-error", "1%", "-q", "-o", f"{folder}/out.lrk"]
            )
            files[name] = Path(folder, "out.lrk").read_bytes()
    for name, data in files.items():
        if not (path := GOLDEN / f"{name}.lrk").exists():
            path.write_bytes(data)
            np.savez_compressed(GOLDEN / f"{name}.npz", **entries(path))


if __name__ == "__main__":
    write_golden_files()
