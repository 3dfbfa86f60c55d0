"""Image files against JPEG, WebP and AVIF at equal PSNR, and the time and memory that they take.

A case such as "a.png 28 dB" compares sizes. The other codecs have a whole-number quality setting, so
their size at the exact PSNR is interpolated between the two nearest. AVIF is left out above
8 megapixels. A case "a.png process" times whole processes, start-up and reading included.
"""

import io
import json
import sys
import tempfile
import time
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, features

from lowrank_cli.bench.matrices import landscape
from lowrank_cli.bench.measure import LOWRANK, Plan, Row, race, run_process
from lowrank_cli.codec.image.compress import compress
from lowrank_cli.codec.image.quality import measure
from lowrank_cli.codec.image.target import Distortion, Target
from lowrank_cli.errors import InputError
from lowrank_cli.formats.picture.reader import read_picture
from lowrank_cli.formats.picture.samples import Picture

_DECIBELS = (28, 34)
_PEERS: dict[str, list[dict[str, Any]]] = {
    "jpeg": [{"optimize": True, "subsampling": "4:2:0"}, {"optimize": True, "subsampling": "4:4:4"}],
    "webp": [{}],
    "avif": [{}],
}
_WEBP_SIDE = 16383
_SLOW_AVIF = 8e6  # pixels, beyond which its search takes minutes
_SAVE_WEBP = "import sys, PIL.Image; PIL.Image.open(sys.argv[1]).save(sys.argv[2])"


class _Point(NamedTuple):
    size: float
    error: Distortion
    seconds: float


def run(plan: Plan) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for path in plan.files or [_generated(Path(folder), plan.quick)]:
            picture = read_picture(path, str(path))
            if picture.depth != 8 or max(picture.pixels.shape) > _WEBP_SIDE:
                raise InputError(
                    f"{path} is beyond WebP. Give 8-bit pictures of at most {_WEBP_SIDE} a side."
                )
            for decibels in _DECIBELS:
                # Bare pixels, since the other codecs are given no profile or alpha either.
                yield from _sizes(f"{path.name} {decibels} dB", Picture(picture.pixels), decibels)
            yield from _processes(path, picture.pixels[..., 0].size, Path(folder), plan.repeats)


def _generated(folder: Path, quick: bool) -> Path:
    Image.fromarray(landscape(*((192, 256) if quick else (1024, 1536)))).save(
        path := folder / "landscape.png"
    )
    return path


def _sizes(case: str, picture: Picture, decibels: float) -> Iterator[Row]:
    start = time.perf_counter()
    ours = compress(picture, Target("psnr", decibels))
    points = {"lowrank": _Point(len(ours.data), ours.error, time.perf_counter() - start)}
    for codec, variants in _PEERS.items():
        if codec == "jpeg" or (
            features.check(codec) and (codec != "avif" or picture.pixels.size < 3 * _SLOW_AVIF)
        ):
            reached = [point for each in variants if (point := _at_psnr(picture, codec, each, decibels))]
            points |= {codec: min(reached, key=lambda point: point.size)} if reached else {}
    for method, (size, error, seconds) in points.items():
        row: Row = {"case": case, "method": method, "rank": ours.rank if method == "lowrank" else None}
        row |= {"error": error.relative, "seconds": seconds, "psnr": error.psnr, "bytes": round(size)}
        yield row | {"of_jpeg": size / points["jpeg"].size if "jpeg" in points else None}


def _at_psnr(picture: Picture, codec: str, settings: dict[str, Any], decibels: float) -> _Point | None:
    """None if the best quality falls short. If the worst is already better, that one."""
    image = Image.fromarray(picture.pixels if picture.pixels.shape[2] == 3 else picture.pixels[..., 0])

    @cache
    def at(quality: int) -> _Point:
        start = time.perf_counter()
        image.save(file := io.BytesIO(), codec, quality=quality, **settings)
        seconds, data = time.perf_counter() - start, file.getvalue()
        return _Point(len(data), measure(picture, read_picture(io.BytesIO(data), codec)), seconds)

    quality = bisect_left(range(101), decibels, key=lambda quality: at(quality).error.psnr)
    if not 0 < quality <= 100:
        return None if quality else at(0)
    below, above = at(quality - 1), at(quality)
    log_size = np.interp(decibels, [below.error.psnr, above.error.psnr], np.log([below.size, above.size]))
    error = replace(above.error, squares=above.error.allowed(Target("psnr", decibels)))
    return _Point(float(np.exp(log_size)), error, above.seconds)


def _processes(path: Path, pixels: int, folder: Path, repeats: int) -> Iterator[Row]:
    """Each codec at its default quality."""
    commands: dict[str, list[str | Path]] = {
        "webp": [sys.executable, "-c", _SAVE_WEBP, path, folder / "out.webp"],
        "lowrank": [*LOWRANK, "compress-image", path.absolute(), "-o", folder / "out.lrk", "--json"],
        "lowrank decode": [*LOWRANK, "reconstruct", folder / "out.lrk", "-o", folder / "out.png", "--json"],
    }
    timings = race({method: partial(run_process, command) for method, command in commands.items()}, repeats)
    for method, timing in timings.items():
        record = json.loads(timing.value.output or "{}")
        yield {
            "case": f"{path.name} process",
            "method": method,
            "rank": record.get("rank"),
            "error": record.get("error"),
            "seconds": timing.seconds,
            "of_webp_time": timing.seconds / timings["webp"].seconds,
            "memory_per_pixel": timing.value.peak_bytes / pixels,
        }
