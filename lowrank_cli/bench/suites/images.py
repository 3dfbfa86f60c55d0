"""Image files against JPEG, WebP and AVIF at equal quality, and the time and memory that they take.

A case such as "a.png 28 dB" compares sizes at equal PSNR; AVIF is left out above 8 megapixels. A case
"a.png default" compares the default with AVIF (4:4:4) at equal SSIMULACRA2. The other codecs have a
whole-number quality setting, so their size is interpolated between two. A case "a.png process" times whole
processes, start-up and reading included. If LOWRANK_BASELINE names another checkout, that competes too.
"""

import io
import json
import math
import os
import statistics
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
from lowrank_cli.bench.measure import LOWRANK, BenchPlan, Row, race, run_process, skipped
from lowrank_cli.codec.image.compress import compress
from lowrank_cli.codec.image.quality import measure
from lowrank_cli.codec.image.target import DEFAULT, Distortion, Target
from lowrank_cli.errors import InputError, LowrankError, import_extra
from lowrank_cli.formats.picture.reader import read_picture
from lowrank_cli.formats.picture.samples import Picture

_DECIBELS = (28, 34, 40)
_PEERS: dict[str, list[dict[str, Any]]] = {
    "jpeg": [{"optimize": True, "subsampling": "4:2:0"}, {"optimize": True, "subsampling": "4:4:4"}],
    "webp": [{}],
    "avif": [{}],
}
_WEBP_SIDE = 16383
_SLOW_AVIF = 8e6  # pixels, beyond which its search takes minutes
_FIRST_QUALITY, _QUALITY_STRIDE = 65, 5
_RUN_CHECKOUT = "import sys; sys.path.insert(0, sys.argv.pop(1)); import lowrank_cli.__main__ as m; m.main()"
_SAVE_WEBP = "import sys, PIL.Image; PIL.Image.open(sys.argv[1]).save(sys.argv[2])"


class _Point(NamedTuple):
    size: float
    error: Distortion
    seconds: float


def run(plan: BenchPlan) -> Iterator[Row]:
    ours = []
    with tempfile.TemporaryDirectory() as folder:
        for path in plan.files or [_generated(Path(folder), plan.quick)]:
            for row in _cases(path, Path(folder), plan):
                ours += [row] if row["method"] == "lowrank" else []
                yield row
    means = {}
    for key in ("of_avif", "of_baseline", "of_jpeg"):
        if ratios := [row[key] for row in ours if row.get(key)]:
            means[key] = statistics.geometric_mean(ratios)
    yield {
        "case": "geometric mean",
        "method": "lowrank",
        "rank": None,
        "error": None,
        "seconds": None,
    } | means


def _cases(path: Path, folder: Path, plan: BenchPlan) -> Iterator[Row]:
    picture = read_picture(path, str(path))
    if picture.depth != 8 or max(picture.pixels.shape) > _WEBP_SIDE:
        raise InputError(f"{path} is beyond WebP. Give 8-bit pictures of at most {_WEBP_SIDE} a side.")
    picture = Picture(picture.pixels)  # the other codecs are given no profile, metadata or alpha either
    for decibels in _DECIBELS[:2] if plan.quick else _DECIBELS:
        yield from _sizes(f"{path.name} {decibels} dB", picture, decibels, folder)
    yield from _default(f"{path.name} default", picture)
    yield from _processes(path, picture.pixels[..., 0].size, folder, plan.repeats)


def _baseline() -> list[str]:
    """The command that runs the other checkout, if there is one."""
    if not (checkout := os.environ.get("LOWRANK_BASELINE")):
        return []
    if not Path(checkout, "lowrank_cli").is_dir():
        raise InputError(
            f"LOWRANK_BASELINE is {checkout}, which has no lowrank_cli. Name a checkout of lowrank."
        )
    return [sys.executable, "-c", _RUN_CHECKOUT, checkout]


def _image(picture: Picture) -> Image.Image:
    return Image.fromarray(picture.pixels if picture.pixels.shape[2] == 3 else picture.pixels[..., 0])


def _bitmap(picture: Picture) -> io.BytesIO:
    _image(picture).save(file := io.BytesIO(), "bmp")
    return file


def _generated(folder: Path, quick: bool) -> Path:
    Image.fromarray(landscape(*((192, 256) if quick else (1024, 1536)))).save(
        path := folder / "landscape.png"
    )
    return path


def _sizes(case: str, picture: Picture, decibels: float, folder: Path) -> Iterator[Row]:
    start = time.perf_counter()
    ours = compress(picture, Target("psnr", decibels))
    points = {"lowrank": _Point(len(ours.data), ours.error, time.perf_counter() - start)}
    if command := _baseline():
        (source := folder / "bare.bmp").write_bytes(_bitmap(picture).getvalue())
        flags = ["--psnr", str(decibels), "-o", str(folder / "baseline.lrk"), "--json"]
        record = json.loads(run_process([*command, "compress-image", source, *flags]).output)
        error = replace(ours.error, squares=record["error"] ** 2 * ours.error.energy)
        points["baseline"] = _Point(record["output_bytes"], error, record["seconds"])
    for codec, variants in _PEERS.items():
        if codec == "jpeg" or (
            features.check(codec) and (codec != "avif" or picture.pixels.size < 3 * _SLOW_AVIF)
        ):
            reached = [point for each in variants if (point := _at_psnr(picture, codec, each, decibels))]
            points |= {codec: min(reached, key=lambda point: point.size)} if reached else {}
    for method, (size, error, seconds) in points.items():
        row: Row = {"case": case, "method": method, "rank": ours.rank if method == "lowrank" else None}
        row |= {"error": error.relative, "seconds": seconds, "psnr": error.psnr, "bytes": round(size)}
        yield row | {
            f"of_{peer}": size / points[peer].size if peer in points else None
            for peer in ("jpeg", "baseline")
        }


def _default(case: str, picture: Picture) -> Iterator[Row]:
    start = time.perf_counter()
    ours = compress(picture, DEFAULT)
    row: Row = {"case": case, "method": "lowrank", "rank": ours.rank, "error": ours.error.relative}
    row |= {"seconds": time.perf_counter() - start, "psnr": ours.error.psnr}
    row |= {"worst_tile_psnr": ours.error.worst_psnr, "bytes": len(ours.data)}
    try:
        score = _score(picture, ours.picture)
    except LowrankError as error:
        yield from (row, skipped(case, "avif", str(error)))
        return
    row["ssimulacra2"] = score
    if not (avif := features.check("avif") and _avif_at_score(picture, score)):
        yield from (row, skipped(case, "avif", "no quality gives this SSIMULACRA2, or Pillow lacks AVIF"))
        return
    yield row | {"of_avif": len(ours.data) / avif.size}
    row |= {"method": "avif", "rank": None, "error": avif.error.relative, "seconds": avif.seconds}
    yield row | {"psnr": avif.error.psnr, "worst_tile_psnr": avif.error.worst_psnr, "bytes": round(avif.size)}


def _score(original: Picture, copy: Picture) -> float:
    metric = import_extra("ssimulacra2", "ssimulacra2", "Comparing at equal SSIMULACRA2")
    return float(metric.compute_ssimulacra2(_bitmap(original), _bitmap(copy)))


def _avif_at_score(picture: Picture, score: float) -> _Point | None:
    """Between two qualities that enclose the score. The errors are those of the better one."""

    @cache
    def at(quality: int) -> tuple[float, _Point]:
        point, copy = _saved(picture, "avif", {"quality": quality, "subsampling": "4:4:4"})
        return _score(picture, copy), point

    quality = _FIRST_QUALITY
    stride = _QUALITY_STRIDE if at(quality)[0] < score else -_QUALITY_STRIDE
    while 0 <= quality + stride <= 100:
        (low, below), (high, above) = map(at, sorted((quality, quality + stride)))
        if low <= score <= high:
            return above._replace(
                size=math.exp(np.interp(score, [low, high], np.log([below.size, above.size])))
            )
        quality += stride
    return None


def _saved(picture: Picture, codec: str, settings: dict[str, Any]) -> tuple[_Point, Picture]:
    image, start = _image(picture), time.perf_counter()
    image.save(file := io.BytesIO(), codec, **settings)
    seconds, copy = time.perf_counter() - start, read_picture(io.BytesIO(file.getvalue()), codec)
    return _Point(len(file.getvalue()), measure(picture, copy), seconds), copy


def _at_psnr(picture: Picture, codec: str, settings: dict[str, Any], decibels: float) -> _Point | None:
    """None if the best quality falls short. If the worst is already better, that one."""

    @cache
    def at(quality: int) -> _Point:
        return _saved(picture, codec, {"quality": quality, **settings})[0]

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
    if baseline := _baseline():
        commands["baseline"] = [
            *baseline,
            "compress-image",
            path.absolute(),
            "-o",
            folder / "baseline.lrk",
            "--json",
        ]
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
