"""What Windows lacks, taken away on any system: names for descriptors, and NetCDF by any name."""

import gc
import gzip
import tempfile
from pathlib import Path

import numpy as np
import pytest

from lowrank_cli import load_matrix
from lowrank_cli.formats.io import source
from lowrank_cli.formats.trees import netcdf

netCDF4 = pytest.importorskip("netCDF4")
A = np.arange(12.0).reshape(3, 4)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(source, "_DESCRIPTORS", tmp_path / "absent")
    monkeypatch.setattr(netcdf, "_ONLY_ASCII", True)
    yield
    gc.collect()
    assert list(folder.iterdir()) == []


def write_netcdf(path):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as root:
        root.createDimension("y", 3)
        root.createDimension("x", 4)
        root.createVariable("A", "f8", ("y", "x"))[:] = A


def write_safetensors(path):
    pytest.importorskip("safetensors.numpy").save_file({"A": A}, path)


@pytest.mark.parametrize("write", [write_netcdf, write_safetensors])
def test_a_stream_reaches_a_library_that_wants_a_name(tmp_path, write):
    write(tmp_path / "A")
    (tmp_path / "A.gz").write_bytes(gzip.compress((tmp_path / "A").read_bytes()))
    assert np.array_equal(load_matrix(tmp_path / "A.gz"), A)


def test_netcdf_is_read_and_written_in_a_folder_that_the_library_cannot_name(lowrank):
    Path("Plön").mkdir()
    write_netcdf("A.nc")
    Path("A.nc").rename("Plön/A.nc")
    lowrank("svd", "Plön/A.nc", "--rank", 2, "-o", "A.npz")
    lowrank("reconstruct", "A.npz", "-o", "Plön/B.nc")
    assert np.allclose(load_matrix("Plön/B.nc"), A)


def test_a_temporary_folder_that_it_cannot_name_either_is_explained(lowrank, tmp_path, monkeypatch):
    Path("Plön").mkdir()
    write_netcdf("A.nc")
    Path("A.nc").rename("Plön/A.nc")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "Plön"))
    assert "Set TMPDIR" in lowrank("info", "Plön/A.nc", status=1).err
