"""An array's metadata document, fitted to the values that are to be written under it."""

from typing import Any

import numpy as np

from lowrank_cli.formats.variable import Variable

_SHARDS = "sharding_indexed"
_SERIALIZERS = {"bytes", "vlen-utf8", "vlen-bytes", "pcodec", _SHARDS}
_CHECKSUMS = {"crc32", "crc32c", "adler32", "fletcher32", "jenkins_lookup3"}
_COMPRESSORS = {"blosc", "zstd", "gzip", "zlib", "bz2", "lzma", "lz4", "shuffle", "base64"} | _CHECKSUMS
_LOSSLESS = _SERIALIZERS | _COMPRESSORS | {"transpose", "packbits"}


def fit(document: dict[str, Any], variable: Variable) -> None:
    """Give it the shape and the axes that a slice has left."""
    shape, before = variable.shape, document["shape"]
    if list(shape) == before:
        return
    cuts = variable.metadata.storage.get("slice")
    kept = [axis for axis, (_, step) in enumerate(cuts) if step] if cuts else range(-len(shape), 0)

    def clipped(chunks: list[int], grain: list[int]) -> list[int]:
        sides = zip(kept, shape, grain, strict=True)
        return [min(chunks[axis], max(1, -(-side // step)) * step) for axis, side, step in sides]

    def fit_codecs(codecs: list[Any]) -> list[int]:
        """Returns the sides of which those of a chunk must be multiples."""
        if len(shape) != len(before):
            codecs[:] = [each for each in codecs if _name(each) != "transpose"]
        for shards in (each["configuration"] for each in codecs if _name(each) == _SHARDS):
            if shape:
                shards["chunk_shape"] = grain = clipped(shards["chunk_shape"], fit_codecs(shards["codecs"]))
                return grain
            codecs[:] = shards["codecs"]  # a single value is not sharded
            return fit_codecs(codecs)
        return [1] * len(shape)

    document["shape"] = list(shape)
    if document["zarr_format"] == 2:
        document["chunks"] = clipped(document["chunks"], [1] * len(shape))
        return
    grid = document["chunk_grid"]["configuration"]
    grid["chunk_shape"] = clipped(grid["chunk_shape"], fit_codecs(document["codecs"]))
    if document.get("dimension_names"):
        document["dimension_names"] = [axis.name for axis in variable.metadata.axes] or [None] * len(shape)


def make_lossless(document: dict[str, Any], dtype: np.dtype[Any]) -> list[str]:
    """Take out the codecs that could add to the error, and return their names."""
    removed: list[str] = []

    def lossless(codecs: list[Any]) -> list[Any]:
        removed.extend(_name(each) for each in codecs if not _is_lossless(each, dtype))
        return [each for each in codecs if _is_lossless(each, dtype)]

    def mend(holder: dict[str, Any]) -> None:
        holder["codecs"] = codecs = lossless(holder["codecs"])
        if not _SERIALIZERS.intersection(names := list(map(_name, codecs))):
            place = sum(name not in _COMPRESSORS for name in names)
            codecs[place:place] = [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "zstd", "configuration": {"level": 0, "checksum": False}},
            ]
        for shards in (each["configuration"] for each in codecs if _name(each) == _SHARDS):
            shards["index_codecs"] = lossless(shards["index_codecs"])
            mend(shards)

    if document["zarr_format"] == 3:
        mend(document)
        return removed
    if document.get("filters"):
        document["filters"] = lossless(document["filters"]) or None
    if document.get("compressor") and not lossless([document["compressor"]]):
        document["compressor"] = {"id": "zstd", "level": 0}
    return removed


def _name(codec: Any) -> str:
    name: str = codec if isinstance(codec, str) else codec.get("id") or codec["name"]
    return name.removeprefix("numcodecs.")


def _is_lossless(codec: Any, dtype: np.dtype[Any]) -> bool:
    if _name(codec) != "delta":
        return _name(codec) in _LOSSLESS
    settings = codec.get("configuration", codec)  # differences of floats are rounded, and narrow ones wrap
    types = (np.dtype(settings.get(key) or dtype).newbyteorder("=") for key in ("dtype", "astype"))
    return dtype.kind in "iu" and all(each == dtype for each in types)
