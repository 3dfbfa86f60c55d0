"""Inputs that would spoil an analysis unannounced: other units, unlike rows, markers and many labels."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import sparse

from lowrank_cli.bench.measure import LOWRANK, run_process
from tests.support import planted


def save_field(name, units):
    values = 285 + planted(0.5 ** np.arange(6), (30, 12))
    xr.Dataset({"t": (("time", "x"), values, {"units": units} if units else {})}).to_netcdf(name)


@pytest.mark.parametrize(
    ("ours", "theirs", "same"),
    [
        ("K", "degC", False),
        ("hPa", "Pa", False),
        ("mPa", "MPa", False),
        ("m/s", "m s", False),
        ("m2 s-2", "m s-2", False),
        ("1", "%", False),
        ("1e-3", "1", False),
        ("0.001 kg", "kg", False),
        ("kg m-2 s-1", "mm/day", False),
        ("days since 2000-01-01", "days since 2001-01-01", False),
        ("K", "Kelvin", True),
        ("degrees Celsius", "°C", True),
        ("m s**-1", "metres per second", True),
        ("kg/m^2/s", "kg.m-2.s-1", True),
        ("W m⁻²", "W/m2", True),
        ("1/s", "s-1", True),
        ("K", None, True),
    ],
)
def test_project_refuses_other_units_but_not_other_spellings(lowrank, ours, theirs, same):
    save_field("model.nc", ours)
    save_field("new.nc", theirs)
    lowrank("pca", "model.nc")
    run = lowrank("project", "model.pca", "new.nc", status=0 if same else 1)
    assert (f"its units are {theirs}, and the model's are {ours}" in run.err) != same


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize(("tol", "dtype"), [(1e-2, "f8"), (1e-5, "f4"), (1e-11, "f8")])
def test_project_gives_the_error_and_warns_far_outside_the_tolerance(lowrank, tol, dtype, storage):
    A, noise = planted(np.ones(3), (40, 30)), np.random.default_rng(1).standard_normal((40, 30))
    V = np.linalg.svd(A)[2][:3].T
    noise -= noise @ V @ V.T
    new = A + noise * (20 * tol * np.linalg.norm(A) / np.linalg.norm(noise))
    np.save("A.npy", A.astype(dtype))
    np.savez("new.npz", new) if storage == "dense" else sparse.save_npz("new.npz", sparse.csr_array(new))
    lowrank("svd", "A.npy", "--tol", tol)
    run = lowrank("project", "A.svd.npz", "new.npz", "--json")
    assert run.record["error"] == pytest.approx(np.linalg.norm(new - A) / np.linalg.norm(new), rel=1e-3)
    assert "poorly" in run.err
    assert "100.0" not in lowrank("project", "A.svd.npz", "new.npz", "-f").out.partition("of these")[0]
    assert "poorly" not in lowrank("project", "A.svd.npz", "A.npy").err


def test_a_row_near_the_mean_is_no_misfit(lowrank):
    np.save("A.npy", A := planted(0.3 ** np.arange(8), (40, 8)))
    np.save("new.npy", A.mean(axis=0) + 1e-6 * np.eye(8)[:2])
    lowrank("pca", "A.npy", "--variance", 0.99)
    run = lowrank("project", "A.pca", "new.npy", "--json")
    assert run.record["error"] > 0.5
    assert "poorly" not in run.err


@pytest.mark.parametrize("command", ["svd", "pca", "factor", "cur"])
@pytest.mark.parametrize(("marker", "spelt"), [(-9e33, "-9e+33"), (-9999, "-9999")])
def test_an_undeclared_marker_is_named(lowrank, command, marker, spelt):
    values = np.random.default_rng(0).random((48, 64), np.float32)
    np.save("clean.npy", values)
    values[5, 7] = marker
    xr.Dataset({"albedo": (("y", "x"), values)}).to_netcdf("a.nc")
    assert f"warning: a.nc holds {spelt}, " in lowrank(command, "a.nc", "--rank", 2).err
    assert "marker" not in lowrank(command, "clean.npy", "--rank", 2).err


@pytest.mark.slow
def test_a_million_row_labels_count_against_the_budget(lowrank):
    rows = np.random.default_rng(0).integers(100, size=(10**6, 3)).tolist()
    Path("t.csv").write_text(
        "id,a,b,c\n" + "".join(f"sample{i},{a},{b},{c}\n" for i, (a, b, c) in enumerate(rows))
    )
    assert "row labels" in lowrank("pca", "t.csv", "--memory", "150M", status=1).err
    assert run_process([*LOWRANK, "pca", "t.csv", "--memory", "220M"]).peak_bytes < 220e6
    assert np.load("t.pca/model.npz")["row_labels"][[0, -1]].tolist() == ["sample0", "sample999999"]
