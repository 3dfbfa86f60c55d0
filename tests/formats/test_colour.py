"""What says which colours a picture's samples mean goes with them, and only with them."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageCms
from PIL.PngImagePlugin import PngInfo

from lowrank_cli.__main__ import run
from lowrank_cli.formats.picture.reader import read_picture
from lowrank_cli.formats.picture.samples import Picture
from lowrank_cli.formats.picture.writer import render

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 9, 3), np.uint8)
SRGB, LAB = (ImageCms.ImageCmsProfile(ImageCms.createProfile(name)).tobytes() for name in ("sRGB", "LAB"))
GREY = SRGB[:16] + b"GRAY" + SRGB[20:]
LINEAR, USUAL = ({"gAMA": struct.pack(">I", gamma)} for gamma in (100_000, 45_454))
WIDE = {"cHRM": struct.pack(">8I", 31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000)}
HDR = {"cICP": bytes([9, 16, 0, 1]), "cLLI": bytes(8)}
ALL = LINEAR | WIDE | HDR | {"sRGB": b"\1"}


def saved(image, chunks=(), kind="PNG", **settings):
    info = PngInfo()
    for name, data in dict(chunks).items():
        info.add(name.encode(), data)
    image.save(file := io.BytesIO(), kind, pnginfo=info, **settings)
    return file.getvalue()


def read(data):
    return read_picture(io.BytesIO(data), "x")


def before_the_pixels(png):
    chunks, at = {}, 8
    while (name := png[at + 4 : at + 8].decode()) != "IDAT":
        length = int.from_bytes(png[at : at + 4])
        chunks[name], at = png[at + 8 : at + 8 + length], at + 12 + length
    return {name: data for name, data in chunks.items() if name != "IHDR"}


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "P", "1"])
def test_colour_chunks_are_read_and_written(mode):
    chunks = LINEAR | WIDE | {"cICP": HDR["cICP"], "sRGB": b"\1"}
    picture = read(saved(Image.fromarray(PIXELS).convert(mode), chunks))
    assert before_the_pixels(render(picture, Path("x.png"))[0]) == chunks


def test_a_16_bit_png_keeps_them_too():
    data, _ = render(Picture(PIXELS * np.uint16(200), 16, colour_chunks=ALL), Path("x.png"))
    assert before_the_pixels(data) == read(data).colour_chunks == ALL


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "chunks", "version"),
    [
        (["compress", "-o", "a.lrk"], LINEAR | WIDE, 3),
        (["compress-image", "--strip", "-o", "a.lrk"], LINEAR, 3),
        (["compress", "-o", "a.lrk"], {}, 2),
        (["svd", "--rank", "2", "-o", "a.npz"], LINEAR, None),
    ],
)
def test_they_come_back_from_a_result(tmp_path, monkeypatch, command, chunks, version):
    monkeypatch.chdir(tmp_path)
    Path("a.png").write_bytes(saved(Image.fromarray(PIXELS), chunks))
    assert run([*command, "a.png"]) == run(["reconstruct", command[-1], "-o", "b.png"]) == 0
    assert before_the_pixels(Path("b.png").read_bytes()) == chunks
    assert version in (None, Path(command[-1]).read_bytes()[4])


@pytest.mark.parametrize(
    ("chunks", "profile", "warned"),
    [
        (LINEAR, b"", True),
        (USUAL | WIDE, b"", True),
        (HDR, SRGB, True),
        (USUAL, b"", False),
        (LINEAR, SRGB, False),
        (LINEAR | {"sRGB": b"\0"}, b"", False),
        (LINEAR | {"cICP": bytes([1, 13, 0, 1])}, b"", False),
    ],
    ids=range(7),
)
def test_a_format_without_them_gets_a_warning_if_it_would_look_different(chunks, profile, warned):
    _, written = render(Picture(PIXELS, profile=profile, colour_chunks=chunks), Path("x.webp"))
    assert ["gamma" in warning for warning in written.warnings] == [True] * warned


@pytest.mark.parametrize(
    ("mode", "kind", "profile"),
    [("LAB", "TIFF", LAB), ("P", "PNG", GREY), ("RGB", "JPEG", GREY)],
    ids=range(3),
)
def test_a_profile_for_other_samples_is_dropped_on_reading(mode, kind, profile):
    picture = read(saved(Image.new(mode, (4, 4)), kind=kind, icc_profile=profile))
    assert (picture.pixels.shape[2], picture.profile, len(picture.warnings)) == (3, b"", 1)


@pytest.mark.parametrize("name", ["x.png", "x.tif", "x.jpg", "x.webp", "x.avif"])
@pytest.mark.parametrize(("channels", "profile"), [(1, GREY), (3, GREY), (3, LAB)], ids=range(3))
def test_a_grey_or_lab_profile_is_never_attached_to_rgb(name, channels, profile):
    data, written = render(Picture(PIXELS[..., :channels], profile=profile), Path(name))
    with Image.open(io.BytesIO(data)) as image:
        assert (image.info.get("icc_profile") or b"") == (GREY if image.mode == "L" else b"")
        assert bool(written.warnings) == (channels == 1 and image.mode != "L")
