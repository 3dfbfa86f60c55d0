"""The file format: what is written today decodes for good, and damage is named."""

import hashlib
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowrank_cli.codec.fields import numbers
from lowrank_cli.codec.image import lrk
from lowrank_cli.codec.image.target import DEFAULT, Target
from lowrank_cli.errors import InputError
from lowrank_cli.formats.picture.samples import Metadata, Picture

GOLDEN = Path(__file__).parent / "golden"
# Files of version 1, and of later ones as "2-" or "3-", from generated pictures. They never change.
PIXELS = {
    "colour": ((150, 210, 3), "63e5484d297a871c"),
    "smooth": ((300, 420, 3), "ffad06b2adf939e2"),
    "turned": ((70, 100, 1), "6a9d2cca5c44d8d6"),
    "whole": ((90, 50, 3), "2d046c98f9db494d"),
    "deep": ((23, 19, 1), "9a564e2b1b942f26"),
    "bilevel": ((40, 70, 1), "69327a91aae90cf3"),
    "2-default": ((103, 140, 3), "f46a5b96ffea83de"),
    "2-smooth": ((91, 1050, 1), "f5ff4ab01b7f0c25"),
    "2-deep": ((23, 19, 1), "e0b2e46c7d7fe7b2"),
    "2-whole": ((40, 30, 3), "1c802011fdf0ec13"),
    "3-linear": ((20, 28, 3), "3ca4125331537554"),
}
SMALL = st.sampled_from(["turned", "whole", "deep", "bilevel", "2-default", "2-deep", "3-linear"])


def golden(name):
    return (GOLDEN / f"{name}.lrk").read_bytes()


def sealed(body):
    return bytes(body) + zlib.crc32(body).to_bytes(4, "little")


@pytest.mark.parametrize("name", PIXELS)
def test_golden_files_decode_to_the_same_pixels(name):
    pixels = lrk.decode(golden(name), name).picture().pixels
    assert (pixels.shape, hashlib.sha256(pixels.astype("<u2").tobytes()).hexdigest()[:16]) == PIXELS[name]


@pytest.mark.parametrize("name", ["2-smooth", "2-deep", "2-whole", "3-linear"])
def test_golden_factors_encode_to_the_same_bytes(name):
    contents = lrk.decode(golden(name), name)
    assert lrk.encode(lrk.preamble(contents.picture(), contents.target), contents.factors) == golden(name)


def test_golden_alpha_profile_and_target_are_read():
    contents = lrk.decode(golden("deep"), "deep")
    assert np.array_equal(contents.alpha, 97 * np.outer(range(23), range(19)))
    assert (contents.depth, contents.profile, contents.target) == (
        16,
        b"not a real profile",
        Target("psnr", 90),
    )


def test_golden_metadata_and_the_default_target_are_read():
    contents = lrk.decode(golden("2-default"), "default")
    assert (contents.metadata, contents.target) == (Metadata(b"II*\0not real", b"<xmp/>"), DEFAULT)


def test_golden_colour_chunks_are_read():
    contents = lrk.decode(golden("3-linear"), "linear")
    assert (contents.version, contents.colour_chunks) == (3, {"gAMA": b"\0\1\x86\xa0", "cICP": b"\1\x08\0\1"})


@pytest.mark.parametrize("other", [b"IDAT", b"gAMA", b"cHRM"])
def test_an_unknown_repeated_or_short_colour_chunk_is_refused(other):
    with pytest.raises(InputError, match="colour chunks are not valid"):
        lrk.decode(sealed(golden("3-linear")[:-4].replace(b"cICP", other)), "x.lrk")


def forged(rng):
    """Any valid header of blocks, before a stream of noise."""
    planes, shape = rng.choice([1, 3]), rng.choice([1, 3, 5, 8, 9, 33, 70], 2).tolist()
    picture = Picture(np.zeros((*shape, planes), np.uint16), rng.choice([1, 8, 16]))
    flags = int(rng.integers(4 << planes))
    fields = [b"\0", rng.bytes(planes**2), numbers(flags, 1 << int(rng.integers(41)))]
    fields.append(rng.bytes(9 * planes * (flags >> 1 & 1) + 12 * (flags >> 2).bit_count()))
    noise = rng.choice(
        np.uint8([0, 255, *rng.integers(256, size=rng.choice([1, 99]))]), 4 * rng.integers(999)
    )
    fields += [numbers(*rng.integers(1 << 26, size=planes).tolist(), 1), noise.tobytes()]
    return sealed(lrk.preamble(picture, DEFAULT) + b"".join(fields))


def test_any_stream_gives_a_picture_or_a_message():
    rng, decoded = np.random.default_rng(0), 0
    for _ in range(200):
        with suppress(InputError):
            picture = lrk.decode(forged(rng), "x.lrk").picture()
            assert picture.pixels.max() <= picture.peak
            decoded += 1
    assert decoded > 100  # or the kernels would hardly have been tried


def test_every_truncation_is_refused():
    data = golden("bilevel")
    for length in range(len(data)):
        with pytest.raises(InputError, match=r"x\.lrk is (damaged or cut short|not a \.lrk)"):
            lrk.decode(data[:length], "x.lrk")


def test_every_altered_byte_is_refused():
    data = golden("bilevel")
    for place in range(len(data)):
        with pytest.raises(InputError, match=r"x\.lrk is"):
            lrk.decode(data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1 :], "x.lrk")


def test_a_newer_version_asks_for_an_upgrade():
    with pytest.raises(InputError, match=r"format version 4.*Upgrade"):
        lrk.decode(sealed(b"\x89LRK\x04" + golden("bilevel")[5:-4]), "x.lrk")


@pytest.mark.parametrize("shape", [(10**5, 10**5), (1, 1 << 40), (0, 5)])
def test_absurd_dimensions_are_refused_from_the_header(shape):
    picture = Picture(np.broadcast_to(np.uint8(0), (*shape, 1)))
    with pytest.raises(InputError, match=r"promises|cannot be"):
        lrk.decode(sealed(lrk.preamble(picture, Target("psnr", 35))), "x.lrk")


@pytest.mark.slow
@settings(max_examples=150)
@given(
    SMALL,
    st.lists(
        st.tuples(st.integers(7, 40) | st.integers(7, 3000), st.integers(0, 255)), min_size=1, max_size=3
    ),
)
def test_damage_under_a_valid_checksum_gives_a_picture_or_a_message(name, changes):
    body = bytearray(golden(name)[:-4])
    for place, byte in changes:
        body[min(place, len(body) - 1)] = byte
    try:
        contents = lrk.decode(sealed(body), "x.lrk")
    except InputError as error:
        assert str(error).startswith("x.lrk is damaged")
    else:
        picture = contents.picture()
        assert picture.pixels.shape == contents.shape
        assert picture.pixels.max() <= picture.peak
