"""A success removes the .partial result of an earlier miss, and nothing else of that name."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lowrank_cli.results import pca

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def inputs(lowrank):
    rng = np.random.default_rng(0)
    for stem in ("a", "a.partial"):
        np.save(f"{stem}.npy", rng.standard_normal((20, 12)))
        Image.fromarray(rng.integers(0, 256, (24, 24, 3), np.uint8)).save(f"{stem}.png")


@pytest.mark.parametrize(
    ("line", "miss", "stale"),
    [
        ("factor a.npy", "--max-rank 1", "a.qb.partial.npz"),
        ("svd a.npy -o r.mat", "--max-rank 1", "r.partial.mat"),
        ("cur a.npy --format csv", "--max-rank 1", "a.partial.cur"),
        ("compress a.npy", "--size 5", "a.partial.lrk"),
        ("compress a.png", "--size 5", "a.partial.lrk"),
        ("compress-image a.png --layout whole", "--size 5", "a.partial.lrk"),
    ],
)
def test_a_success_removes_the_earlier_miss(lowrank, line, miss, stale):
    for _ in range(2):
        lowrank(*line.split(), *miss.split(), status=3)
    assert Path(stale).exists()
    assert f"Removed {stale}," in lowrank(*line.split()).err
    assert not Path(stale).exists()


def test_a_pca_removes_its_own_files_and_leaves_the_users(lowrank, monkeypatch):
    def as_missed(analysis, path, write=pca.Analysis.write_folder):
        analysis.model.meta["converged"] = False
        return write(analysis, path)

    with monkeypatch.context() as patch:  # only rounding makes a PCA miss
        patch.setattr(pca.Analysis, "write_folder", as_missed)
        lowrank("pca", "a.npy", "-o", "a.partial.pca")
    Path("a.partial.pca/notes.txt").touch()
    lowrank("pca", "a.npy")
    assert [path.name for path in Path("a.partial.pca").iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("first", "second", "kept"),
    [
        ("factor a.npy -o r.partial.npz", "factor a.npy -o r.npz", "r.partial.npz"),
        ("compress a.partial.npy --size 900", "compress a.npy", "a.partial.lrk"),
        ("compress a.partial.npy", "compress a.png", "a.partial.lrk"),
        ("compress a.partial.png", "compress a.png", "a.partial.lrk"),
        ("compress a.partial.png --size 600", "compress a.png", "a.partial.lrk"),
        ("info a.npy", "compress-image a.png -o ./b.png", "b.partial.png"),
        ("info a.npy", "factor a.npy -o b.npz", "b.partial.npz"),
    ],
)
def test_a_file_that_only_has_the_name_stays(lowrank, first, second, kept):
    shutil.copy("a.png", "b.partial.png")
    np.savez("b.partial.npz", Q=np.eye(2), B=np.eye(2))
    lowrank(*first.split())
    before = Path(kept).read_bytes()
    lowrank(*second.split())
    assert Path(kept).read_bytes() == before


def test_a_miss_stays_if_it_is_the_input_or_behind_a_link(lowrank):
    lowrank("factor", "a.npy", "--max-rank", 2, "-o", "r.npz", status=3)
    lowrank("factor", "r.partial.npz", "--key", "B", "-o", "r.npz")
    Path("s.partial.npz").symlink_to("r.partial.npz")
    lowrank("factor", "a.npy", "-o", "s.npz")
    assert Path("s.partial.npz").is_file()


@pytest.mark.parametrize("shade", [0, 128, 255])
@pytest.mark.parametrize("layout", ["auto", "whole"])
def test_a_users_blank_picture_is_no_miss(lowrank, shade, layout):
    Image.new("RGB", (24, 24), (shade,) * 3).save("a.partial.png")
    lowrank("compress-image", "a.partial.png", "--size", 600, "--layout", layout)
    lowrank("compress", "a.png")
    assert Path("a.partial.lrk").exists()


@pytest.mark.parametrize(
    ("first", "miss", "kept"),
    [
        ("compress a.partial.npy", "compress a.npy --size 5", "a.partial.lrk"),
        ("compress a.partial.png", "compress a.png --size 5", "a.partial.lrk"),
        ("compress a.partial.npy", "compress a.png --size 5", "a.partial.lrk"),
        ("factor a.npy -o r.partial.npz", "factor a.npy -o r.npz --max-rank 1", "r.partial.npz"),
    ],
)
def test_a_miss_does_not_replace_a_result_that_only_has_the_name(lowrank, first, miss, kept):
    lowrank(*first.split())
    before = Path(kept).read_bytes()
    assert "holds another result" in lowrank(*miss.split(), status=1).err
    assert Path(kept).read_bytes() == before
    lowrank(*miss.split(), "--force", status=3)
