"""`compress-image`, and the other commands on its files, as a user runs them."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from PIL.ExifTags import IFD
from PIL.ExifTags import Base as Tag
from PIL.PngImagePlugin import PngInfo

from lowrank_cli.__main__ import run
from lowrank_cli.bench.matrices import landscape
from lowrank_cli.formats.picture.reader import read_picture
from lowrank_cli.runtime.threads import thread_count

pytestmark = pytest.mark.slow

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
    status, [made], err = lowrank("compress-image a.png --psnr 35")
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
    status, _, err = lowrank("compress-image dim.png --psnr 35")
    assert status == 0
    assert "Much of dim.png is lost" in err
    status, [made], err = lowrank(f"compress-image dim.png --psnr {err.split()[-1].rstrip('.')}")
    assert (status, err) == (0, "")
    assert made["error"] < 0.05


def test_a_mean_that_hides_a_poor_tile_gets_a_warning(lowrank, capsys):
    pixels = np.full((256, 256, 3), 128, np.uint8)
    pixels[:64, :64] = np.random.default_rng(0).integers(0, 256, (64, 64, 3))
    Image.fromarray(pixels).save("corner.png")
    _, [record], err = lowrank("compress-image corner.png --psnr 35")
    assert f"{record['worst_tile_psnr']:.1f} dB in its worst 64 × 64 tile" in err
    assert run(["compress-image", "corner.png"]) == 0
    out, err = capsys.readouterr()
    assert ("worst tile  PSNR 35." in out, "tile" in err) == (True, False)


def test_evaluate_holds_a_default_file_to_every_tile(lowrank):
    spoilt = np.pad(HILLS, ((0, 60), (0, 32), (0, 0)))
    Image.fromarray(spoilt).save("a.png")
    assert lowrank("compress-image a.png")[0] == 0
    spoilt[128:, 128:] = 9
    Image.fromarray(spoilt).save("spoilt.png")
    status, [record], _ = lowrank("evaluate spoilt.png a.lrk")
    assert (status, record["psnr"] > 35 > record["worst_tile_psnr"]) == (3, True)


def test_the_default_holds_for_a_lossy_output(lowrank):
    status, [record], _ = lowrank("compress-image a.png -o b.jpg")
    assert (status, record["worst_tile_psnr"] >= 35) == (0, True)


XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="%d" dc:title="Hills"/></x:xmpmeta>'


def save_tagged(name, **more):
    """As a camera on its side would."""
    exif = Image.Exif()
    exif.update({Tag.Orientation: 6, Tag.Model: "Box", IFD.GPSInfo: {1: "N"}})
    exif[IFD.Exif] = {Tag.ExifImageWidth: 72, Tag.ExifImageHeight: 100}
    text = PngInfo()
    text.add_itxt("XML:com.adobe.xmp", XMP % 6)
    Image.fromarray(np.rot90(HILLS)).save(
        name, exif=exif.tobytes(), xmp=XMP % 6, pnginfo=text, quality=95, **more
    )


@pytest.mark.parametrize(
    ("source", "output"), [("jpg", "png"), ("png", "jpg"), ("webp", "tif"), ("avif", "webp"), ("jpg", "avif")]
)
def test_exif_and_xmp_come_back_upright(lowrank, source, output):
    save_tagged(f"t.{source}")
    assert lowrank(f"compress-image t.{source}")[1][0]["metadata"] == ["EXIF", "XMP"]
    status, _, err = lowrank(f"decompress t.lrk -o back.{output}")
    assert (status, "cannot hold" in err) == (0, False)
    with Image.open(f"back.{output}") as image:
        exif = image.getexif()
        assert (exif.get(Tag.Orientation, 1), exif[Tag.Model], exif.get_ifd(IFD.GPSInfo)) == (
            1,
            "Box",
            {1: "N"},
        )
        assert (exif.get_ifd(IFD.Exif)[Tag.ExifImageWidth], image.info["xmp"]) == (100, XMP % 1)
    assert psnr_of(f"back.{output}") > 30


def test_a_tiffs_tags_and_those_of_a_16_bit_picture_are_kept(lowrank):
    exif = Image.Exif()
    exif.update({Tag.Orientation: 6, Tag.Artist: "Ada", Tag.XMLPacket: XMP % 6, IFD.GPSInfo: {1: "N"}})
    Image.fromarray(np.rot90(HILLS[..., 0]) * np.uint16(257)).save("t.tif", exif=exif.tobytes())
    assert [lowrank(line)[0] for line in ("compress-image t.tif", "decompress t.lrk")] == [0, 0]
    with Image.open("t.png") as image:
        exif = image.getexif()
        assert (image.size, exif[Tag.Artist], exif.get_ifd(IFD.GPSInfo)) == ((100, 72), "Ada", {1: "N"})
        assert Tag.Orientation not in exif
        assert b"Hills" in image.info["xmp"]
        assert b'Orientation="6"' not in image.info["xmp"]


def test_metadata_is_lost_only_on_request_or_with_a_word(lowrank):
    save_tagged("t.jpg", comment="Dawn")
    assert "not kept: comment" in lowrank("compress-image t.jpg")[2]
    assert "cannot hold the EXIF or the XMP" in lowrank("decompress t.lrk -o t.bmp")[2]
    assert lowrank("compress-image t.jpg --strip --preview p.png")[2] == ""
    assert lowrank("info t.lrk")[1][0]["metadata"] == []
    assert b"Box" not in Path("p.png").read_bytes()
    Path("u.jpg.gz").write_bytes(gzip.compress(Path("t.jpg").read_bytes()))
    lowrank("compress u.jpg.gz")
    assert lowrank("info u.lrk")[1][0]["metadata"] == ["EXIF", "XMP"]


def test_xmp_too_long_for_a_jpeg_leaves_the_exif(lowrank):
    exif = Image.Exif()
    exif[Tag.Model] = "Box"
    Image.fromarray(HILLS).save("t.webp", exif=exif, xmp=b" " * 70_000)
    status, _, err = lowrank("compress-image t.webp --psnr 30 -o t.jpg")
    assert (status, "cannot hold the XMP" in err, b"Box" in Path("t.jpg").read_bytes()) == (0, True, True)


def tree(folder):
    return {path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def photos(lowrank):
    Path("photos/trip").mkdir(parents=True)
    for turn, name in enumerate(["one.png", "two.JPG", "trip/one.tif"]):
        Image.fromarray(np.rot90(HILLS, turn)).save(f"photos/{name}")
    Path("photos/film.mov").touch()
    Path("photos/._one.png").touch()


@pytest.mark.parametrize("threads", [1, 3])
def test_a_folder_goes_there_and_back(lowrank, photos, threads, capsys):
    status, records, err = lowrank(f"compress-image photos -o new/out --preview seen/ --threads {threads}")
    assert (status, len(records), "left out: 1 .mov." in err) == (0, 3, True)
    assert tree("new/out") == {"one.lrk", "two.lrk", "trip/one.lrk"}
    assert run(["decompress", "new/out/", "-o", "back/", "--threads", str(threads)]) == 0
    assert capsys.readouterr().out.startswith("3 of 3 files written")
    assert tree("back") == tree("seen") == {"one.png", "two.png", "trip/one.png"}
    assert all(Path("back", name).read_bytes() == Path("seen", name).read_bytes() for name in tree("back"))
    assert psnr_of("back/one.png") >= 35


def test_a_folder_loses_no_file_and_survives_a_bad_one(lowrank, photos):
    Image.fromarray(HILLS[::-1]).save("photos/one.webp")
    Path("photos/bad.jpg").write_text("no picture")
    before = {name: Path("photos", name).read_bytes() for name in tree("photos")}
    usual_threads = thread_count()
    status, records, err = lowrank("compress-image photos --threads 4")
    assert thread_count() == usual_threads
    assert (status, len(records), "the result for" in err, "2 of 5" in err) == (1, 3, True, True)
    assert lowrank("evaluate photos/one.png photos/one.lrk")[0] == 0
    assert "may be the original" in lowrank("decompress photos")[2]
    assert "may be the original" in lowrank("compress-image photos/one.webp -o x.lrk --preview photos")[2]
    assert all(Path("photos", name).read_bytes() == data for name, data in before.items())


def test_previews_inside_the_folder_are_not_taken_for_inputs(lowrank, photos):
    assert [len(lowrank("compress-image photos --preview photos/seen -f")[1]) for _ in range(2)] == [3, 3]


@pytest.mark.parametrize(
    ("line", "status", "text"),
    [
        ("compress-image photos -o x.lrk", 2, "Name a folder"),
        ("compress-image photos --preview x.png", 2, "Name a folder"),
        ("compress-image photos -o a.png/", 1, "it is a file"),
        ("decompress photos", 1, "photos"),
        ("compress-image empty", 1, "no pictures in it"),
        ("compress-image *.gif", 1, "Cannot read *.gif"),
    ],
)
def test_a_slip_with_folders_writes_nothing(lowrank, photos, line, status, text):
    Path("empty").mkdir()
    before = tree(".")
    ended, _, err = lowrank(line)
    assert (ended, text in err, tree(".")) == (status, True, before)


def test_wildcards_that_no_shell_expanded_are_matched(lowrank):
    Path("[old]").mkdir()
    for name in "b.png", "c.png":
        Image.fromarray(HILLS).save(f"[old]/{name}")
    assert [lowrank(line)[0] for line in ("compress-image [old]/*.png -o out/", "decompress out/?.lrk")] == [
        0,
        0,
    ]
    assert lowrank("compress *.png -o out/")[0] == 0
    assert tree("out") == {"a.lrk", "b.lrk", "c.lrk", "b.png", "c.png"}
