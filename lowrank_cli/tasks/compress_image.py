"""From image files to .lrk files, or straight to their reconstructions."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lowrank_cli.codec.image.compress import Compressed, compress
from lowrank_cli.codec.image.quality import contrast, measure
from lowrank_cli.codec.image.target import Distortion, Target
from lowrank_cli.engine.options import Options
from lowrank_cli.engine.threads import limit_threads
from lowrank_cli.engine.watcher import Watcher
from lowrank_cli.errors import InputError, UsageError
from lowrank_cli.formats.io.atomic import write_bytes
from lowrank_cli.formats.picture.reader import load_picture
from lowrank_cli.formats.picture.samples import SUFFIXES, Picture, is_picture_name
from lowrank_cli.formats.picture.writer import render
from lowrank_cli.formats.suffixes import check_suffix
from lowrank_cli.results.base import announcing_compilation
from lowrank_cli.results.open import is_lrk
from lowrank_cli.results.records import PictureCompressed, Record
from lowrank_cli.sizes import format_size
from lowrank_cli.tasks.origin import check_same_origin
from lowrank_cli.tasks.outputs import Outputs, default_output, partial_name
from lowrank_cli.tasks.requests import Destination

_RETRIES = 4
_RETRY_MARGIN = 1.3  # times the excess, since a lossy format errs more on a finer picture


@dataclass
class ImageCompressor:
    """Compresses the pictures of one command line, which must not replace each other's files."""

    sources: Sequence[Path]
    target: Target
    layout: str
    options: Options
    destination: Destination
    preview: Path | None
    watcher: Watcher

    def __post_init__(self) -> None:
        output, preview = self.destination.file, self.preview
        if len(self.sources) > 1 and (output or preview):
            raise UsageError(
                "-o FILE and --preview are for one image. For several, give -o a folder that exists."
            )
        if output:
            check_suffix(output, "a picture", (".lrk", *SUFFIXES), has_default=True)
        if preview:
            check_suffix(preview, "a preview", SUFFIXES)
        if output and is_picture_name(output) and self.target.kind == "size":
            raise UsageError(
                f"--size is that of a .lrk file. To see the picture too, use --preview {output}."
            )
        if output and preview and output.resolve() == preview.resolve():
            raise UsageError(f"-o and --preview both name {output}. Give each a name of its own.")
        self.outputs = Outputs(self.sources)

    def __call__(self, source: Path, loaded: tuple[Picture, int] | None = None) -> Record:
        """`loaded` is the picture and the size of its file, if that has been read."""
        try:
            with (
                limit_threads(self.options.threads),
                self.watcher.working("compressing"),
                announcing_compilation(self.watcher),
            ):
                return self._compress(source, loaded)
        except MemoryError as error:
            raise InputError(
                f"{source} does not fit in memory. Free some, or scale the image down."
            ) from error
        except UsageError as error:
            raise UsageError(f"{source}: {error}") from error

    def _compress(self, source: Path, loaded: tuple[Picture, int] | None) -> Record:
        start, named, force = time.perf_counter(), self.destination.file, self.destination.force
        output = named or default_output(source, ".lrk", self.destination.path)
        self.outputs.check(output, source, replaceable=bool(named) or force or is_lrk(output))
        check_same_origin(output, None, self.destination)
        if self.preview:
            self.outputs.check(self.preview, source, replaceable=True)
        picture, input_bytes = loaded or load_picture(source, self.watcher)
        result = self._result(picture, output)
        if not (met := result.meets(self.target)):
            output = partial_name(output)
            self.outputs.check(output, source, replaceable=force or is_lrk(output))
        preview = _as_image(picture, result, self.preview) if self.preview else None
        write_bytes(output, result.data)
        self.outputs.claim(output, source)
        if self.preview and preview:
            write_bytes(self.preview, preview.data)
        json = {"input": str(source), "output": str(output), "converged": met, "input_bytes": input_bytes}
        json |= {"seconds": time.perf_counter() - start, **_figures(result)}
        warnings = [*result.picture.warnings]
        if preview:
            json |= {"preview": str(self.preview), "preview_error": preview.error.relative}
            json |= {"preview_psnr": preview.error.psnr}
            warnings += preview.picture.warnings
        warnings += _larger(output, len(result.data), input_bytes)
        warnings += _washed_out(source, picture, result.error) if self.target.kind == "psnr" else []
        missed = (
            None if met else f"{source} {self._why_missed(result, output)} The best result is in {output}."
        )
        return PictureCompressed(
            json,
            result.picture,
            result.error,
            self.target,
            preview.error if preview else None,
            warnings=warnings,
            missed=missed,
        )

    def _result(self, picture: Picture, output: Path) -> Compressed:
        target = self.target
        for _ in range(_RETRIES):
            result = compress(picture, target, self.layout, self.options, self.watcher)
            if not is_picture_name(output):
                return result
            written = _as_image(picture, result, output)
            # A lossy format adds an error of its own. Leave it room for that, and try again.
            excess = written.error.squares - written.error.allowed(self.target)
            if excess <= 0 or (room := result.error.squares - _RETRY_MARGIN * excess) < 1:
                break
            target = Target("psnr", replace(result.error, squares=room).psnr)
        return written

    def _why_missed(self, result: Compressed, output: Path) -> str:
        if self.target.kind == "size":
            return f"takes at least {len(result.data)} bytes, with any profile and alpha. Raise --size."
        remedy = "Name a .png with -o, or accept" if is_picture_name(output) else "Accept"
        return f"misses {self.target}: the error is {result.error}. {remedy} more."


def _as_image(original: Picture, result: Compressed, path: Path) -> Compressed:
    data, written = render(result.picture, path)
    return replace(result, data=data, picture=written, error=measure(original, written))


def _figures(result: Compressed) -> dict[str, Any]:
    picture, size = result.picture, len(result.data)
    json = {"shape": picture.pixels.shape, "layout": result.layout, "rank": result.rank}
    json |= {"error": result.error.relative, "psnr": result.error.psnr}
    return json | {"output_bytes": size, "bits_per_pixel": picture.bits_per_pixel(size)}


def _larger(output: Path, size: int, input_bytes: int) -> list[str]:
    if size <= input_bytes:
        return []
    remedy = (
        "The compressed form is a .lrk file."
        if is_picture_name(output)
        else "Keep the input, or accept more error."
    )
    return [f"{output} ({format_size(size)}) is larger than the input ({format_size(input_bytes)}). {remedy}"]


def _washed_out(source: Path, picture: Picture, error: Distortion) -> list[str]:
    """PSNR is measured against the largest possible sample, which a dim picture comes nowhere near."""
    spread, noise = contrast(picture), math.sqrt(error.squares / error.samples)
    if not 0 < spread < 3 * noise:
        return []
    enough = math.ceil(20 * math.log10(10 * picture.peak / spread))  # for a tenth of the contrast
    return [
        f"Much of {source} is lost: its samples vary by only {spread:.4g} on a scale of {picture.peak}, "
        f"against which PSNR is measured, and the error is {noise:.4g}. To keep it, use --psnr {enough}."
    ]
