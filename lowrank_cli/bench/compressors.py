"""The error-bounded compressors that `bench arrays` runs, each driven to the same error and timed alike."""

import lzma
import math
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from lowrank_cli.bench.measure import race
from lowrank_cli.codec.search import Guess, search
from lowrank_cli.runtime.threads import limit_threads
from lowrank_cli.runtime.types import Array

_UNIT = 1 << 20  # steps of the search to a first guess at a setting
_SLACK = 0.005


@dataclass(frozen=True)
class Outcome:
    size: int
    error: float
    max_error: float
    max_relative_error: float
    seconds: float  # of CPU time for one encoding, at the setting that was found
    decode_seconds: float


class Peer(NamedTuple):
    module: str
    most_axes: int
    encode: Callable[[Any, Array, float, bool], bytes]  # library, values, setting, whether pointwise
    decode: Callable[[Any, bytes, Array], Array]  # library, data, an array like the result


def _sz3(pysz: Any, values: Array, setting: float, pointwise: bool) -> bytes:
    config = pysz.szConfig()
    config.errorBoundMode, config.absErrorBound = pysz.szErrorBoundMode.ABS, setting
    return bytes(pysz.sz.compress(values, config)[0])


def _sz3_decode(pysz: Any, data: bytes, like: Array) -> Any:
    return pysz.sz.decompress(np.frombuffer(data, np.uint8).copy(), like.dtype, like.shape)[0]


def _sz3_log(pysz: Any, values: Array, share: float, pointwise: bool) -> bytes:
    """SZ3 has no relative error, so it takes log |x|, after a packed mask of the zeros and the signs."""
    sizes = np.abs(values)
    logarithms = np.log(np.maximum(sizes, sizes.min(where=sizes > 0, initial=1)))
    masks = lzma.compress(np.packbits([values == 0, values < 0]).tobytes(), lzma.FORMAT_ALONE)
    return masks + _sz3(pysz, logarithms, math.log1p(share), pointwise)


def _sz3_log_decode(pysz: Any, data: bytes, like: Array) -> Any:
    masks = np.frombuffer((unpacker := lzma.LZMADecompressor()).decompress(data), np.uint8)
    zeros, signs = np.unpackbits(masks, count=2 * like.size).reshape(2, *like.shape)
    return np.exp(_sz3_decode(pysz, unpacker.unused_data, like)) * np.where(signs, -1, 1 - zeros.astype(int))


def _sperr(imagecodecs: Any, values: Array, setting: float, pointwise: bool) -> bytes:
    if values.ndim < 2:
        raise ValueError("it takes two or three axes")
    # For a norm, its fixed rate gives the smallest files. The setting is then the entries to a bit.
    level, mode = (setting, "pwe") if pointwise else (min(1 / setting, 64), "bpp")
    return bytes(imagecodecs.sperr_encode(values, level, mode))


PEERS = {
    "sz3": Peer("pysz", 4, _sz3, _sz3_decode),
    "sz3_log": Peer("pysz", 4, _sz3_log, _sz3_log_decode),
    "zfp": Peer(
        "zfpy",
        4,
        lambda zfpy, values, setting, _: zfpy.compress_numpy(values, tolerance=setting),
        lambda zfpy, data, _: zfpy.decompress_numpy(data),
    ),
    "sperr": Peer("imagecodecs", 3, _sperr, lambda imagecodecs, data, _: imagecodecs.sperr_decode(data)),
    "pcodec": Peer(
        "pcodec",
        1,
        lambda pcodec, values, *_: pcodec.standalone.simple_compress(
            values, pcodec.ChunkConfig(enable_8_bit=True)
        ),
        lambda pcodec, data, _: pcodec.standalone.simple_decompress(data),
    ),
}


def errors(values: Array, copy: Array) -> tuple[float, float, float]:
    """The errors of an Outcome, over the finite entries, with none of the codec's own code."""
    finite = np.isfinite(values)
    original = values[finite].astype(complex if values.dtype.kind == "c" else float)
    apart = np.abs(original - copy.reshape(values.shape)[finite])
    with np.errstate(all="ignore"):
        relative = float(np.max(apart / np.abs(original), where=apart > 0, initial=0))
    return (
        float(np.linalg.norm(apart) / (np.linalg.norm(original) or 1)),
        float(apart.max(initial=0)),
        relative,
    )


def typical_size(values: Array) -> float:
    """The root mean square of the finite entries."""
    finite = np.abs(values[np.isfinite(values)].astype(complex if values.dtype.kind == "c" else float))
    return float(np.linalg.norm(finite)) / math.sqrt(max(1, len(finite)))


def timed(
    values: Array, encode: Callable[[], bytes], decode: Callable[[bytes], Array], repeats: int
) -> Outcome:
    # The thread's own clock, since BLAS's idle threads spin, and the process's clock counts them by ticks.
    with limit_threads(1):
        encoding = race({"": encode}, repeats, time.thread_time)[""]
        decoding = race({"": lambda: decode(encoding.value)}, repeats, time.thread_time)[""]
        found = errors(values, _like(values, decoding.value))
    return Outcome(len(encoding.value), *found, encoding.seconds, decoding.seconds)


class Peers:
    """Runs them in a process apart, since they are C++ and may crash."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    def run(self, name: str, values: Array, limit: float, pointwise: bool, repeats: int) -> Outcome | str:
        """`limit` is a tolerance, or the largest error if `pointwise`. Text says why there is no outcome."""
        if not find_spec(PEERS[name].module):
            return f"not installed; it comes with the 'peers' extra ({PEERS[name].module})"
        self._pool = self._pool or ProcessPoolExecutor(1, get_context("spawn"))
        try:
            return self._pool.submit(_run, name, values, limit, pointwise, repeats).result()
        except BrokenExecutor:
            self.close()
            return "it crashed"
        except Exception as error:  # each library has failures of its own
            return f"it cannot take this array: {error}"

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
        self._pool = None


def _run(name: str, values: Array, limit: float, pointwise: bool, repeats: int) -> Outcome:
    peer = PEERS[name]
    library = import_module(peer.module)
    given = values.ravel() if name == "pcodec" else _prepared(values, peer.most_axes)
    unit = (0.5 if name == "sperr" else limit * typical_size(values)) / _UNIT

    def attempt(step: int) -> tuple[float, float]:
        copy = peer.decode(library, peer.encode(library, given, step * unit, False), given)
        return errors(values, _like(values, copy))[0] / limit, step * unit

    setting = limit if pointwise else search(attempt, Guess(2 * _UNIT, 0.8), _SLACK)
    return timed(
        values,
        lambda: peer.encode(library, given, setting, pointwise),
        lambda data: peer.decode(library, data, given),
        repeats,
    )


def _prepared(values: Array, most_axes: int) -> Array:
    """As floats with few enough axes. Gaps take the nearest value, and their places are free."""
    if values.dtype.kind == "c":
        raise ValueError("it is complex")
    floats = np.array(values.squeeze(), np.promote_types(values.dtype, np.float32), order="C", ndmin=1)
    if not (finite := np.isfinite(floats)).all():
        floats = floats[tuple(distance_transform_edt(~finite, return_distances=False, return_indices=True))]
    return floats.reshape(-1, *floats.shape[1 - most_axes :]) if floats.ndim > most_axes else floats


def _like(values: Array, copy: Array) -> Array:
    """In the original's own type, as a user would have it."""
    if values.dtype.kind in "iu" and copy.dtype.kind == "f":
        copy = np.clip(np.rint(copy), np.iinfo(values.dtype).min, np.iinfo(values.dtype).max)
    return copy.astype(values.dtype, copy=False)
