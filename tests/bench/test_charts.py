import numpy as np
import pytest
from PIL import Image

from lowrank_cli.bench.suites import arrays
from tests.support import planted


def test_the_figure_of_sizes_takes_each_compressors_best_within_the_tolerance():
    rows = [
        {"case": "a.npy --tol 0.1", "method": "lowrank", "bytes": 10, "converged": True},
        {"case": "a.npy --tol 0.1", "method": "sz3", "bytes": 40, "converged": True},
        {"case": "a.npy --tol 0.1", "method": "zfp", "bytes": 5, "converged": False},
        {"case": "a.npy --tol 0.1", "method": "sperr", "skipped": "it crashed"},
        {"case": "a.npy --tol 0.1", "method": "sz3, recorded", "bytes": 30},
        {"case": "a.npy --max-error 2", "method": "lowrank", "bytes": 7, "converged": True},
        {"case": "a.npy --tol 2e-05", "method": "lowrank", "bytes": 90, "converged": True},
        {"case": "ten times the plume", "method": "lowrank, 2 × 3", "bytes": 1, "converged": True},
    ]
    assert arrays.sizes_by_array(rows) == {"a.npy": {"lowrank": {0.1: 10, 2e-5: 90}, "SZ3": {0.1: 30}}}


@pytest.mark.slow
def test_a_list_of_cases_is_drawn(lowrank, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_growth", lambda plan: ())
    monkeypatch.setattr(arrays.Peers, "run", lambda *_: "not installed")
    np.save("A.npy", planted(1 / np.arange(1, 21), (30, 20)))
    (tmp_path / "cases.csv").write_text("file,tol,rival\nA.npy,0.1,900\n")
    lowrank("bench", "arrays", "cases.csv", "--quick", "--plot", "sizes.png")
    with Image.open("sizes.png") as picture:
        assert picture.mode == "P"
        pixels = np.asarray(picture.convert("RGB"), int)
    blue, orange, green = (31, 119, 180), (255, 127, 14), (44, 160, 44)  # Matplotlib's first three
    assert [np.abs(pixels - colour).max(2).min() < 30 for colour in (blue, orange, green)] == [
        True,
        True,
        False,
    ]
