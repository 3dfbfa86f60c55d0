"""A default output replaces only a result of the same input, and a file of several arrays is told apart."""

import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

from lowrank_cli import decompress


def save(name, seed):
    Path(name).parent.mkdir(exist_ok=True)
    values = np.random.default_rng(seed).integers(0, 256, (24, 24, 3), np.uint8)
    np.save(name, values) if name.endswith(".npy") else Image.fromarray(values).save(name)


@pytest.fixture(params=["recorded", "unrecorded"])
def recorded(request, lowrank, monkeypatch):
    if request.param == "unrecorded":
        monkeypatch.delattr(os, "setxattr", raising=False)
        return False
    try:
        os.setxattr(".", "user.test", b"")
    except (AttributeError, OSError):
        pytest.skip("the file system has no extended attributes")
    return True


@pytest.mark.slow
@pytest.mark.parametrize("target", [["--tol", 0.02], ["--size", "1k"]])
@pytest.mark.parametrize("name", ["x.npy", "x.png"])
def test_a_namesake_from_another_folder_is_refused(lowrank, recorded, name, target):
    for seed in (1, 2):
        save(f"d{seed}/{name}", seed)
    lowrank("compress", f"d1/{name}", "-o", "out/", *target)
    before = Path("out/x.lrk").read_bytes()
    assert "another file" in lowrank("compress", f"d2/{name}", "-o", "out/", status=1).err
    assert Path("out/x.lrk").read_bytes() == before
    lowrank("compress", f"d2/{name}", "-o", "out/", "--force")
    lowrank("compress", f"d1/../d2/{name}", "-o", "out/", "--tol", 0.1)


def test_a_changed_input_replaces_its_own_result(lowrank, recorded):
    for seed in (1, 2):
        save("d/x.npy", seed)
        lowrank("compress", "d/x.npy")
        lowrank("compress", "d/x.npy", "-o", "out/", status=0 if recorded or seed == 1 else 1)


@pytest.fixture
def winds(lowrank):
    rng = np.random.default_rng(0)
    variables = {name: (("t", "x"), rng.random((40, 30))) for name in ("u", "v", *"abcdefghijklm")}
    xr.Dataset(variables, {"x": np.arange(30)}).to_netcdf("w.nc")
    np.savez("w.npz", **{name: values for name, (_, values) in variables.items()})
    return variables


@pytest.mark.slow
@pytest.mark.parametrize("name", ["w.nc", "w.npz"])
@pytest.mark.parametrize("command", ["factor", "svd --format csv", "cur", "pca", "compress"])
def test_each_variable_has_its_own_result_and_size(lowrank, winds, command, name):
    line = [*command.split(), name, "--key"]
    coordinate = 30 * 8 if (command, name) == ("compress", "w.nc") else 0  # which is compressed with it
    for _ in range(2):
        assert lowrank(*line, "u", "--json").record["input_bytes"] == 40 * 30 * 8 + coordinate
    assert "another" in lowrank(*line, "v", status=1).err
    lowrank(*line, "v", "--force")


def test_naming_the_default_variable_is_no_other_variable(lowrank):
    xr.Dataset({"u": (("t", "x"), np.eye(4))}).to_netcdf("u.nc")
    for key in ([], ["--key", "u"], ["--key", "/u"], []):
        assert lowrank("svd", "u.nc", *key, "--json").record["input_bytes"] == Path("u.nc").stat().st_size


@pytest.mark.parametrize("command", ["svd", "pca", "info", "evaluate w.nc", "project w.nc", "bench --input"])
def test_a_second_key_is_refused(lowrank, winds, command):
    assert "u, v" in lowrank(*command.split(), "w.nc", "--key", "u", "--key=v", status=2).err


@pytest.mark.parametrize("name", ["w.nc", "w.npz"])
def test_info_lists_every_variable(lowrank, winds, name):
    for key in ([], ["--key", "u"]):
        lines = [line.split() for line in lowrank("info", name, *key).out.splitlines()]
        assert all(["--key", each, "40", "×", "30"] in lines for each in winds)
    assert lowrank("info", name, "--json").record["variables"]["m"] == {"shape": [40, 30]}
    lowrank("info", name, "--key", "absent", status=1)


@pytest.mark.parametrize("suffix", ["safetensors", "pt", "PTH", "onnx", "gguf", "jld2", "feather", "nc4"])
@pytest.mark.parametrize("command", ["svd", "pca", "compress"])
def test_no_output_takes_the_suffix_of_another_format(lowrank, command, suffix):
    np.save("A.npy", np.eye(3))
    assert "End the name in" in lowrank(command, "A.npy", "-o", f"f.{suffix}", status=2).err


@pytest.mark.parametrize("wrapping", ["pipe", "zip"])
def test_a_picture_from_a_pipe_or_an_archive_keeps_its_alpha_and_metadata(lowrank, monkeypatch, wrapping):
    samples, exif = np.random.default_rng(0).integers(0, 256, (24, 20, 4), np.uint8), Image.Exif()
    exif[0x010F] = "a camera"
    Image.fromarray(samples).save("a.png", exif=exif)
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("a.png")
    reading, writing = os.pipe()
    with os.fdopen(writing, "wb") as pipe:
        pipe.write(Path("a.png").read_bytes())
    with os.fdopen(reading) as pipe:
        monkeypatch.setattr("sys.stdin", pipe)
        lowrank("compress", "-" if wrapping == "pipe" else "a.zip", "-o", "b.lrk")
    lowrank("compress", "a.png")
    assert Path("b.lrk").read_bytes() == Path("a.lrk").read_bytes()
    np.testing.assert_array_equal(decompress(Path("b.lrk").read_bytes())[..., 3], samples[..., 3])
