"""`compress-image`, and the other commands on its files, as a user runs them."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lowrank_cli.__main__ import run
from lowrank_cli.bench.matrices import landscape
from lowrank_cli.formats.picture.reader import read_picture

HILLS = landscape(72, 100)


@pytest.fixture
def lowrank(tmp_path, monkeypatch, capsys):
    """Runs a command line beside a.png, for its status, JSON records and standard error."""
    monkeypatch.chdir(tmp_path)
    Image.fromarray(HILLS).save("a.png")

    def command(line):
        status = run([*line.split(), "--json"])
        out, err = capsys.readouterr()
        return status, [json.loads(record) for record in out.splitlines()], err

    return command


def psnr_of(name):
    with Image.open(name) as image:
        return 10 * np.log10(255**2 / np.mean((np.asarray(image.convert("RGB"), float) - HILLS) ** 2))


def files():
    return {path.name for path in Path().iterdir()}


def test_every_command_tells_the_same_story(lowrank):
    status, [made], err = lowrank("compress-image a.png")
    assert (status, err, made["output"], made["layout"]) == (0, "", "a.lrk", "patches")
    assert [made["input_bytes"], made["output_bytes"]] == [
        Path(name).stat().st_size for name in ("a.png", "a.lrk")
    ]
    assert lowrank("reconstruct a.lrk -o b.png")[0] == 0
    assert 35 <= psnr_of("b.png") == pytest.approx(made["psnr"])
    status, [found], _ = lowrank("evaluate a.png a.lrk --optimal")
    assert (status, found["converged"], found["error"], found["rank"]) == (
        0,
        True,
        made["error"],
        made["rank"],
    )
    assert found["error"] <= found["tol"] < 1.03 * found["error"]
    assert 0.8 < found["ssim"] < 1
    assert found["bits_per_pixel"] == 8 * made["output_bytes"] / 7200
    assert 0 < found["optimal_rank"] < 100
    _, [info], _ = lowrank("info a.lrk")
    assert (info["shape"], info["target"], info["rank"]) == ([72, 100, 3], {"psnr": 35}, made["rank"])


def test_the_summary_gives_real_bytes_and_warns_of_growth(lowrank, capsys):
    Image.fromarray(HILLS).save("small.jpg", quality=5, optimize=True)
    assert run(["compress-image", "small.jpg", "--psnr", "45"]) == 0
    out, err = capsys.readouterr()
    assert f"{Path('small.jpg').stat().st_size} B in" in out
    assert "is larger than the input" in err


def test_evaluate_fails_a_tighter_tolerance_and_another_picture(lowrank):
    lowrank("compress-image a.png --tol 0.05")
    Image.fromarray(HILLS[::-1]).save("other.png")
    Image.fromarray(HILLS[1:]).save("cut.png")
    assert lowrank("evaluate a.png a.lrk --tol 0.01")[0] == 3
    assert lowrank("evaluate other.png a.lrk")[0] == 3
    status, _, err = lowrank("evaluate cut.png a.lrk")
    assert (status, "differ in size" in err) == (1, True)


def test_the_plot_is_three_pictures_wide(lowrank):
    lowrank("compress-image a.png")
    assert lowrank("evaluate a.png a.lrk --plot p.png")[0] == 0
    with Image.open("p.png") as plot:
        assert plot.width > 3 * plot.height
        original, copy, difference = np.array_split(np.asarray(plot.convert("RGB"), float), 3, axis=1)
    middle = np.s_[len(copy) // 4 : -len(copy) // 4, 150:-150]
    for panel in (original, copy):
        np.testing.assert_allclose(panel[middle].mean((0, 1)), HILLS[18:-18, 23:-23].mean((0, 1)), atol=15)
    assert 10 < difference[middle].std() < 80


def test_factoring_a_compressed_file_points_to_reconstruct(lowrank):
    lowrank("compress-image a.png")
    status, _, err = lowrank("factor a.lrk")
    assert (status, "lowrank reconstruct" in err) == (1, True)


@pytest.mark.parametrize("name", ["b.png", "b.jpg", "b.webp"])
def test_an_image_output_is_all_that_is_written_and_meets_the_target(lowrank, name):
    status, [record], _ = lowrank(f"compress-image a.png --psnr 33 -o {name}")
    assert (status, files()) == (0, {"a.png", name})
    assert 33 <= psnr_of(name) == pytest.approx(record["psnr"])


def test_a_lossy_format_that_cannot_reach_the_target_is_a_miss(lowrank):
    status, [record], _ = lowrank("compress-image a.png --psnr 55 -o b.jpg")
    assert (status, files()) == (3, {"a.png", "b.partial.jpg"})
    assert record["psnr"] == pytest.approx(psnr_of("b.partial.jpg"))


def test_a_lossy_preview_or_reconstruction_reports_its_own_error(lowrank):
    _, [record], _ = lowrank("compress-image a.png --psnr 45 --preview b.jpg")
    assert record["psnr"] > record["preview_psnr"] == pytest.approx(psnr_of("b.jpg"))
    _, [record], err = lowrank("reconstruct a.lrk -o c.jpg")
    assert record["added_error"] > 0
    assert "lossy" in err


def test_an_impossible_size_leaves_a_partial_file(lowrank):
    status, [record], err = lowrank("compress-image a.png --size 10")
    assert (status, record["converged"], files()) == (3, False, {"a.png", "a.partial.lrk"})
    assert "Raise --size" in err


def test_rank_and_method_reach_the_engine(lowrank):
    errors = []
    for flags in "--method exact", "--method ei --power 0 --block-size 2":
        _, [record], _ = lowrank(f"compress-image a.png --rank 6 {flags}")
        assert (record["layout"], record["rank"]) == ("whole", 6)
        errors.append(record["error"])
    assert errors[0] < errors[1]


def test_one_bad_file_does_not_stop_the_rest(lowrank):
    Path("bad.png").write_text("no picture")
    Path("out").mkdir()
    status, records, err = lowrank("compress-image bad.png missing.png a.png -o out")
    assert (status, [record["output"] for record in records]) == (1, [str(Path("out/a.lrk"))])
    assert all(text in err for text in ("bad.png is not an image", "Cannot read missing.png", "2 of 3"))


def test_two_images_never_share_one_output(lowrank):
    Image.fromarray(HILLS[::-1]).save("a.jpg")
    status, [record], err = lowrank("compress-image a.png a.jpg --force")
    assert (status, record["input"], "the result for a.png" in err) == (1, "a.png", True)
    assert lowrank("evaluate a.png a.lrk")[0] == 0


def test_only_lowranks_own_file_is_replaced_unasked(lowrank):
    original = Path("a.png").read_bytes()
    Path("a.lrk").write_text("notes")
    assert lowrank("compress-image a.png")[0] == 1
    assert Path("a.lrk").read_text() == "notes"
    assert [lowrank(f"compress-image a.png {flag}")[0] for flag in ("-f", "")] == [0, 0]
    assert [lowrank(f"compress-image a.png -f {flag} a.png")[0] for flag in ("-o", "--preview")] == [1, 1]
    assert Path("a.png").read_bytes() == original


@pytest.mark.parametrize(
    "flags",
    [
        "--psnr 30 --tol 0.1",
        "--psnr nan",
        "--psnr 0",
        "--tol 5",
        "--size 0",
        "--rank 0",
        "--rank 101",
        "--rank 5 --layout patches",
        "--size 1k -o b.png",
        "--preview b.txt",
        "-o b.png --preview b.png",
        "a.png -o b.lrk",
    ],
)
def test_bad_usage_writes_nothing(lowrank, flags):
    assert (lowrank(f"compress-image a.png {flags}")[0], files()) == (2, {"a.png"})


def test_awkward_files_keep_their_depth_and_alpha(lowrank, real_data):
    for name in "basn0g01", "basn4a16", "basn6a08", "tbbn3p08", "tbwn0g16":
        source = real_data / f"images/awkward/{name}.png"
        assert lowrank(f"compress-image {source} --layout patches -o x.lrk")[0] == 0
        assert lowrank("reconstruct x.lrk -o x.png")[0] == 0
        before, after = (read_picture(path, name) for path in (source, Path("x.png")))
        assert (before.depth, before.pixels.shape) == (after.depth, after.pixels.shape)
        assert np.array_equal(before.alpha, after.alpha)


def test_factors_of_an_image_come_back_as_an_image(lowrank):
    assert lowrank("factor a.png --tol 0.001")[0] == 0
    assert lowrank("reconstruct a.qb.npz -o b.png")[0] == 0
    assert psnr_of("b.png") > 55


@pytest.mark.parametrize("name", ["x.jp2", "x.JXL", "x.pdf", "x.npz", "x.nc", "x.parquet"])
def test_another_formats_name_is_refused(lowrank, name):
    status, _, err = lowrank(f"compress-image a.png -o {name}")
    assert (status, files()) == (2, {"a.png"})
    assert "does not write" in err


def test_a_psnr_that_washes_out_a_dim_picture_gets_a_warning_and_a_remedy(lowrank):
    Image.fromarray(HILLS[..., 1].astype(np.uint16) * 16).save("dim.png")
    status, _, err = lowrank("compress-image dim.png")
    assert status == 0
    assert "Much of dim.png is lost" in err
    status, [made], err = lowrank(f"compress-image dim.png --psnr {err.split()[-1].rstrip('.')}")
    assert (status, err) == (0, "")
    assert made["error"] < 0.05
