"""Images as people have them, in and out."""

import io
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageCms
from PIL.PngImagePlugin import PngInfo

from lowrank_cli.errors import InputError, OutputError
from lowrank_cli.formats.load import load
from lowrank_cli.formats.picture.reader import read_picture
from lowrank_cli.formats.picture.samples import Picture, from_stacked, is_picture
from lowrank_cli.formats.picture.writer import render

NOISE = np.random.default_rng(0).integers(0, 1 << 16, (6, 9, 4), np.uint16)
RGBA = NOISE.astype(np.uint8)
RGB = Image.fromarray(RGBA[..., :3])
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def saved(image, kind="PNG", **settings):
    image.save(file := io.BytesIO(), kind, **settings)
    return file.getvalue()


def read(data):
    return read_picture(io.BytesIO(data), "x")


def png(width, height, bits, colour_type, rows, *more):
    header = b"IHDR" + struct.pack(">2I5B", width, height, bits, colour_type, 0, 0, 0)
    chunks = header, *more, b"IDAT" + zlib.compress(b"".join(b"\0" + row for row in rows)), b"IEND"
    framed = (
        struct.pack(">I", len(each) - 4) + each + struct.pack(">I", zlib.crc32(each)) for each in chunks
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "GIF", "BMP", "PPM", "TIFF", "WEBP", "AVIF"])
def test_images_are_known_by_their_first_bytes(kind):
    assert is_picture(saved(RGB, kind)[:4096])
    assert read(saved(RGB, kind)).pixels.shape == (6, 9, 3)


@pytest.mark.parametrize(
    "text",
    [b"", b"P1 2 3\nP2 4 5\n", b"P5\t1\t2\n", b"P1\n3\n4\n", b"BMI,age,height,weight\n", b"%%MatrixMarket"],
)
def test_text_is_not_taken_for_an_image(text):
    assert not is_picture(text)


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(kind, orientation):
    stored = np.asarray(RGB)
    mirrored = stored[:, ::-1] if orientation in (2, 4, 5, 7) else stored
    upright = np.rot90(mirrored, {1: 0, 2: 0, 3: 2, 4: 2, 5: 1, 6: 3, 7: 3, 8: 1}[orientation])
    exif = Image.Exif()
    exif[0x112] = orientation
    assert np.array_equal(read(saved(RGB, kind, exif=exif, lossless=True)).pixels, upright)


@pytest.mark.parametrize(("colour_type", "channels"), [(0, 1), (4, 2), (2, 3), (6, 4)])
def test_16_bit_png_is_read_and_written_in_full(colour_type, channels):
    samples = NOISE[..., :channels]
    first = read(png(9, 6, 16, colour_type, [row.astype(">u2").tobytes() for row in samples]))
    again = read(render(Picture(first.pixels, 16, first.alpha, SRGB), Path("x.png"))[0])
    for picture in first, again:
        assert np.array_equal(np.dstack([picture.pixels, *[picture.alpha] * (1 - channels % 2)]), samples)
        assert (picture.depth, picture.warnings) == (16, [])
    assert again.profile == SRGB


def test_deep_colour_that_cannot_be_kept_is_announced():
    picture = read(b"P6\n9 6\n65535\n" + NOISE[..., :3].astype(">u2").tobytes())
    assert picture.depth == 8
    assert "read at 8" in picture.warnings[0]


def test_a_palette_is_expanded_with_its_transparency():
    picture = read(png(2, 1, 8, 3, [b"\1\0"], b"PLTE\1\2\3\4\5\6", b"tRNS\x07"))
    assert (picture.pixels.tolist(), picture.alpha.tolist()) == ([[[4, 5, 6], [1, 2, 3]]], [[255, 7]])


@pytest.mark.parametrize(
    ("bits", "row", "key", "alpha"),
    [
        (1, b"\x80", 1, [0, 1]),
        (2, b"\x60", 2, [255, 0]),
        (8, b"\5\6", 5, [0, 255]),
        (16, b"\1\0\1\1", 257, [65535, 0]),
    ],
)
def test_a_transparent_grey_becomes_alpha(bits, row, key, alpha):
    assert read(png(2, 1, bits, 0, [row], b"tRNS" + struct.pack(">H", key))).alpha.tolist() == [alpha]


def test_cmyk_without_a_profile_is_converted_and_announced():
    picture = read(saved(Image.new("CMYK", (2, 2), (255, 0, 0, 0)), "TIFF"))
    assert picture.pixels[0, 0].tolist() == [0, 255, 255]
    assert "plain formula" in picture.warnings[0]


def test_cmyk_goes_through_its_profile():
    # A printer whose cyan is a middle grey, L* = 50, with a Lab colour for each of the 16 corners.
    corners = b"".join(bytes([{0: 255, 8: 128}.get(corner, 0), 128, 128]) for corner in range(16))
    ramp, identity = bytes(range(256)), struct.pack(">9i", *(65536 * np.eye(3, dtype=int)).ravel())
    table = b"mft1" + bytes(4) + bytes([4, 3, 2, 0]) + identity + 4 * ramp + corners + 3 * ramp
    header = (
        struct.pack(">I4xI", 144 + len(table), 0x02100000) + b"prtrCMYKLab " + bytes(12) + b"acsp"
    ).ljust(128, b"\0")
    profile = header + struct.pack(">I4s2I", 1, b"A2B0", 144, len(table)) + table
    picture = read(saved(Image.new("CMYK", (2, 2), (255, 0, 0, 0)), "TIFF", icc_profile=profile))
    assert np.abs(picture.pixels - 119.0).max() <= 2
    assert picture.profile == b""
    assert "through its profile" in picture.warnings[0]


def test_a_camera_jpeg_with_a_second_frame_is_one_picture():
    picture = read(saved(RGB, "MPO", save_all=True, append_images=[RGB.resize((3, 2))]))
    assert (picture.pixels.shape, picture.warnings) == ((6, 9, 3), [])


@pytest.mark.parametrize("kind", ["TIFF", "GIF", "PNG", "WEBP"])
def test_several_pages_are_refused(kind):
    with pytest.raises(InputError, match="x has 2 pages"):
        read(saved(RGB, kind, save_all=True, append_images=[RGB.rotate(180)]))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (png(20000, 20000, 8, 0, []), "20000 × 20000 pixels, and the limit"),
        (png(16320, 12240, 8, 0, [])[:-20], "damaged or cut short"),  # 200 megapixels are within the limit
        (saved(RGB)[:-60], "damaged or cut short"),
        (saved(RGB, "JPEG")[:-20], "damaged or cut short"),
        (saved(Image.new("F", (2, 2), 0.5), "TIFF"), "floating-point"),
        (b"1,2\n3,4\n", "not an image"),
        (b"\x89LRK\1", "already compressed"),
    ],
    ids=range(7),
)
def test_bad_files_are_explained(data, message):
    with pytest.raises(InputError, match=message):
        read(data)


@pytest.mark.parametrize(("pixels", "shape"), [(RGBA[..., :3], (18, 9)), (RGBA[:, :5, :3], (6, 15))])
def test_planes_stack_along_the_shorter_side_and_back(pixels, shape):
    picture = Picture(pixels, profile=SRGB)
    assert picture.stacked().shape == shape
    back = from_stacked(np.split(picture.stacked() + 0.3, 2), picture.layout())
    assert np.array_equal(back.pixels, pixels)
    assert back.profile == SRGB


@pytest.mark.parametrize("name", ["x.png", "x.TIF", "x.webp"])
def test_lossless_formats_keep_colour_alpha_and_profile(name):
    back = read(render(Picture(RGBA[..., :3], 8, RGBA[..., 3], SRGB), Path(name))[0])
    assert np.array_equal(np.dstack([back.pixels, back.alpha]), RGBA)
    assert back.profile == SRGB


def test_a_bilevel_picture_is_written_at_its_depth():
    back = read(render(Picture(RGBA[..., :1] % 2, 1), Path("x.png"))[0])
    assert back.depth == 1
    assert np.array_equal(back.pixels, RGBA[..., :1] % 2)


@pytest.mark.parametrize("name", ["x.jpg", "x.gif", "x.ppm"])
@pytest.mark.parametrize("picture", [Picture(RGBA[..., :3], 8, RGBA[..., 3]), Picture(NOISE[..., :3], 16)])
def test_a_format_that_would_lose_alpha_or_depth_is_refused(name, picture):
    with pytest.raises(OutputError, match=r"cannot hold .* Name a \.png"):
        render(picture, Path(name))


def test_a_lost_profile_is_announced():
    assert "colour profile" in render(Picture(RGBA[..., :3], profile=SRGB), Path("x.bmp"))[1].warnings[0]


@pytest.mark.slow
def test_turned_photographs_agree_once_upright(real_data):
    first, *others = (
        read_picture(real_data / f"images/awkward/Landscape_{number}.jpg", "x").pixels[::8, ::8]
        for number in (1, 5, 6)
    )
    assert all(np.abs(other - first.astype(float)).mean() < 5 for other in others)


def tiff(samples, tags, child=None):
    """One row of two grey bytes, unless `tags` say otherwise. A `child` has the tags of a SubIFD."""

    def directory(changes):
        entries = {256: 2, 257: 1, 258: 8, 262: 1, 273: 8, 279: len(samples)} | changes
        packed = (struct.pack("<2H2I", tag, 4, 1, value) for tag, value in sorted(entries.items()))
        return struct.pack("<H", len(entries)) + b"".join(packed) + bytes(4)

    below = b"" if child is None else directory(child)
    link = {330: 8 + len(samples)} if below else {}
    return b"II*\0" + struct.pack("<I", 8 + len(samples + below)) + samples + below + directory(tags | link)


@pytest.mark.parametrize(
    ("data", "pixels"),
    [
        (tiff(b"\1\2", {262: 0}), [254, 253]),
        (tiff(b"\1\0\2\0", {258: 16, 262: 0}), [65534, 65533]),
        (tiff(b"\1\2", {}, child={254: 1}), [1, 2]),
        (saved(Image.new("L", (2, 1), 7), "TIFF", description="ImageJ=1.53\nimages=1\n"), [7, 7]),
        (b"P5\n4 1\n255\nP5\n1\n", list(b"P5\n1")),
    ],
    ids=range(5),
)
def test_unusual_layouts_that_are_read_rightly(data, pixels):
    picture = read(data)
    assert (picture.pixels.ravel().tolist(), picture.warnings) == (pixels, [])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (tiff(b"\1\2", {254: 1}), "behind a preview"),
        (tiff(b"\1\2", {}, child={}), "behind a preview"),
        (tiff(bytes(12), {258: 16, 262: 2, 277: 3, 284: 2}), "16-bit samples in separate planes"),
        (tiff(b"\xff\2", {339: 2}), "signed 8-bit"),
        (tiff(bytes(8), {262: 2, 277: 4, 338: 0}), "extra bands"),
        (tiff(bytes(4), {32997: 2}), "stack"),
        (saved(RGB, "TIFF", description="ImageJ=1.53\nimages=15\n"), "stack"),
        (2 * saved(RGB, "PPM"), "several images"),
        (2 * saved(RGB.convert("1"), "PPM"), "several images"),
        (2 * b"P2\n2 1\n255\n1 2\n", "several images"),
    ],
    ids=range(10),
)
def test_what_would_be_read_wrongly_or_in_part_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_libtiff_prints_nothing_of_its_own(capfd):
    data = saved(RGB, "TIFF", compression="tiff_lzw")
    with pytest.raises(InputError, match="damaged"):
        read(data[:20] + 40 * b"\xff" + data[60:])
    assert capfd.readouterr().err == ""


def test_stretched_netpbm_samples_are_announced():
    picture = read(b"P5\n2 1\n4095\n\0\0\x0f\xff")
    assert picture.pixels.ravel().tolist() == [0, 65535]
    assert "from 0 to 4095" in picture.warnings[0]


def test_an_image_beyond_the_budget_is_refused_from_its_header(tmp_path):
    (tmp_path / "x").write_bytes(png(5000, 4000, 8, 2, []))
    with pytest.raises(InputError, match="needs 540 MB"):
        load(tmp_path / "x", memory=10**7)


def test_xmp_in_a_plain_text_chunk_and_exif_cut_short_are_kept():
    exif, text = Image.Exif(), PngInfo()
    exif.update({0x0112: 3, 0x010F: "A maker with a long name"})
    text.add_text("XML:com.adobe.xmp", "<tiff:Orientation>3</tiff:Orientation>")
    Image.new("L", (3, 2)).save(file := io.BytesIO(), "png", exif=exif.tobytes()[:-20], pnginfo=text)
    metadata = read_picture(io.BytesIO(file.getvalue()), "a.png").metadata
    exif[0x0112] = 1
    assert (metadata.exif, metadata.xmp) == (exif.tobytes()[6:-20], b"<tiff:Orientation>1</tiff:Orientation>")
