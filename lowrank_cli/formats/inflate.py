"""Decompression with a limit, since a few bytes of a damaged file can stand for gigabytes."""

import bz2
import lzma
import zlib
from typing import Any, Literal

LZMA_WINDOW = 8 << 20  # as xz has by default


def inflate(
    packed: bytes,
    method: Literal["zlib", "bzip2", "LZMA"],
    most: int,
    failure: type[Exception] = ValueError,
    preset: bytes = b"",
) -> bytes:
    """One whole stream of at most `most` bytes. Anything else raises `failure`.

    LZMA is raw LZMA2. With a `preset` dictionary, zlib is raw Deflate.
    """
    unpacker: Any
    if method == "LZMA":
        filters = [{"id": lzma.FILTER_LZMA2, "dict_size": LZMA_WINDOW}]
        unpacker = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=filters)
    elif preset:
        unpacker = zlib.decompressobj(-15, preset)
    else:
        unpacker = zlib.decompressobj() if method == "zlib" else bz2.BZ2Decompressor()
    try:
        data: bytes = unpacker.decompress(packed, most + 1)
    except (OSError, zlib.error, lzma.LZMAError) as error:
        raise failure(f"a part of it is not {method} data") from error
    if len(data) > most or not unpacker.eof:
        raise failure("a part of it has the wrong length")
    return data
