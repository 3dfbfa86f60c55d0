"""What says which colours the samples mean: an ICC profile, or the chunks of a PNG."""

import io
import struct
import zlib
from collections.abc import Mapping
from typing import BinaryIO, TypeAlias

Chunks: TypeAlias = Mapping[str, bytes]  # their data, by name
CHUNK_LENGTHS = {"cICP": 4, "mDCV": 24, "cLLI": 8, "sRGB": 1, "gAMA": 4, "cHRM": 32}
_SIGNATURE_BYTES, _HEADER_END = 8, 33
_SRGB_CODE_POINTS = bytes([1, 13, 0, 1])
_SRGB_FIGURES = {"gAMA": (45455,), "cHRM": (31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000)}
_SRGB_SLACK = 100  # in the same hundred-thousandths, since writers round them differently


def fitting_profile(profile: bytes, channels: int) -> bytes:
    """The profile, or nothing if it is for other samples. Viewers expand grey to suit one for RGB."""
    spaces = (b"RGB ", b"GRAY") if channels == 1 else (b"RGB ",)
    return b"" if profile[36:40] == b"acsp" and profile[16:20] not in spaces else profile


def read_chunks(png: BinaryIO) -> Chunks:
    """Viewers heed only the first of a kind, before the pixels, and of the right length."""
    chunks: dict[str, bytes] = {}
    png.seek(_SIGNATURE_BYTES)
    while len(head := png.read(8)) == 8 and head[4:] != b"IDAT":
        length, name = int.from_bytes(head[:4]), head[4:].decode("latin-1")
        if CHUNK_LENGTHS.get(name) == length and name not in chunks:
            chunks[name], length = png.read(length), 0
        png.seek(length + 4, io.SEEK_CUR)
    return chunks


def with_chunks(png: bytes, chunks: Chunks) -> bytes:
    added = b"".join(framed(name.encode() + data) for name, data in chunks.items())
    return png[:_HEADER_END] + added + png[_HEADER_END:] if added else png


def framed(chunk: bytes) -> bytes:
    """A chunk's name and data, between their length and their checksum."""
    return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))


def changes_look(chunks: Chunks, profile: bytes) -> bool:
    """Whether a viewer shows other colours without the chunks. The order is that of PNG's precedence."""
    if "cICP" in chunks:
        return chunks["cICP"] != _SRGB_CODE_POINTS
    if profile or "sRGB" in chunks:
        return False
    return any(
        abs(figure - usual) > _SRGB_SLACK
        for name in _SRGB_FIGURES.keys() & chunks.keys()
        for (figure,), usual in zip(struct.iter_unpack(">I", chunks[name]), _SRGB_FIGURES[name], strict=True)
    )


def pack_chunks(chunks: Chunks) -> bytes:
    return b"".join(name.encode() + data for name, data in chunks.items())


def unpack_chunks(packed: bytes) -> Chunks:
    """Raises ValueError for what `pack_chunks` did not make."""
    chunks: dict[str, bytes] = {}
    file = io.BytesIO(packed)
    while name := file.read(4).decode("latin-1"):
        length = CHUNK_LENGTHS.get(name)
        if length is None or name in chunks or len(data := file.read(length)) < length:
            raise ValueError("its colour chunks are not valid")
        chunks[name] = data
    return chunks
