"""From image files to .lrk files, or straight to their reconstructions."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from lowrank_cli.codec.fields import holds_array
from lowrank_cli.codec.image import lrk
from lowrank_cli.codec.image.compress import Compressed, compress
from lowrank_cli.codec.image.quality import contrast, measure
from lowrank_cli.codec.image.target import DEFAULT, TILE, Distortion, Target
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import InputError, UsageError
from lowrank_cli.formats.io.atomic import write_bytes
from lowrank_cli.formats.io.source import peek
from lowrank_cli.formats.picture.reader import load_picture
from lowrank_cli.formats.picture.samples import SUFFIXES, Metadata, Picture, is_picture_name
from lowrank_cli.formats.picture.writer import render
from lowrank_cli.formats.suffixes import check_suffix
from lowrank_cli.results.base import announcing_compilation, is_lrk
from lowrank_cli.results.records import PictureCompressed, Record
from lowrank_cli.runtime.threads import limit_threads
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import format_size
from lowrank_cli.tasks.destination import Destination, default_output, partial_name
from lowrank_cli.tasks.inputs import Inputs
from lowrank_cli.tasks.origin import check_same_origin, has_input, record_input
from lowrank_cli.tasks.outputs import Outputs, check_not_original, check_partial, remove_partial

_FAR_BELOW = 6  # decibels: twice the error
_ALL_BUT_EXACT = 80  # decibels
_RETRIES = 4
_RETRY_MARGIN = 1.3  # times the excess, since a lossy format errs more on a finer picture


@dataclass
class ImageCompressor:
    """Compresses the pictures of one command line, which must not replace each other's files."""

    inputs: Inputs
    target: Target
    layout: str
    options: Options
    destination: Destination
    preview: Path | None
    watcher: Watcher
    strip: bool = False

    def __post_init__(self) -> None:
        self._preview_file = Destination(self.preview).file
        output, preview = self.destination.file, self._preview_file
        if self.inputs.is_batch and (output or preview):
            raise UsageError(
                f"{'-o' if output else '--preview'} {output or preview} is one file, and there are several "
                "images. Name a folder, with a slash at its end."
            )
        if output:
            check_suffix(output, "a picture", (".lrk", *SUFFIXES), has_default=True)
        if preview:
            check_suffix(preview, "a preview", SUFFIXES)
        if output and is_picture_name(output) and self.target.kind == "size":
            raise UsageError(
                f"--size is that of a .lrk file. To see the picture too, use --preview {output}."
            )
        self.outputs = Outputs(self.inputs.files)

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
        output = named or self._default(source, ".lrk", self.destination.path)
        self._check(output, source, bool(named) or force)
        check_same_origin(output, source, None, self.destination, self.options)
        if shown := self.preview and (self._preview_file or self._default(source, ".png", self.preview)):
            if not (self._preview_file or force):
                check_not_original(shown, "another folder with --preview")
            if shown.resolve() == output.resolve():
                raise UsageError(f"-o and --preview both lead to {output}. Give each a name of its own.")
            self.outputs.check(shown, source, replaceable=True)
        picture, input_bytes = loaded or load_picture(source, self.watcher)
        if self.strip:
            picture = replace(picture, metadata=Metadata())
        if others := picture.metadata.others:
            self.watcher.note(f"{source} has metadata that is not kept: {', '.join(others)}.")
        result, is_miss = self._result(picture, output), partial(_is_miss_of, picture, self.options)
        if not (met := result.meets(self.target)):
            output = partial_name(output)
            self._check(output, source, force)
            check_partial(output, lambda old: has_input(old, source) or is_miss(old), self.destination)
        preview = _as_image(picture, result, shown) if shown else None
        write_bytes(output, result.data)
        self.outputs.claim(output, source)
        if not is_picture_name(output):
            record_input(output, source)
        if shown and preview:
            write_bytes(shown, preview.data)
            self.outputs.claim(shown, source)
        if met:
            remove_partial(output, self.inputs.files, is_miss, self.watcher)
        json = {"input": str(source), "output": str(output), "converged": met, "input_bytes": input_bytes}
        json |= {"seconds": time.perf_counter() - start, **_figures(result)}
        warnings = [*result.picture.warnings]
        if preview:
            json |= {"preview": str(shown), "preview_error": preview.error.relative}
            json |= {"preview_psnr": preview.error.psnr}
            warnings += preview.picture.warnings
        warnings += _larger(output, len(result.data), input_bytes)
        warnings += (
            _washed_out(source, picture, result.error) if self.target.kind in ("psnr", "tiles") else []
        )
        warnings += _uneven(source, result.error) if self.target.kind != "tiles" else []
        missed = (
            None if met else f"{source} {self._why_missed(result, output)} The best result is in {output}."
        )
        return PictureCompressed(
            json,
            result.picture.depth,
            result.error,
            self.target,
            preview.error if preview else None,
            warnings=warnings,
            missed=missed,
        )

    def _check(self, output: Path, source: Path, asked: bool) -> None:
        """Unless the user has `asked` for it, only a .lrk file is replaced."""
        self.outputs.check(output, source, replaceable=asked or is_lrk(output))

    def _default(self, source: Path, suffix: str, folder: Path | None) -> Path:
        return default_output(source, suffix, self.inputs.folder_for(source, folder))

    def _result(self, picture: Picture, output: Path) -> Compressed:
        target = self.target
        for _ in range(_RETRIES):
            result = compress(picture, target, self.layout, self.options, self.watcher)
            if not is_picture_name(output):
                return result
            written = _as_image(picture, result, output)
            # A lossy format adds an error of its own. Leave it room for that, and try again.
            excess = written.error.judged(self.target) - written.error.allowed(self.target)
            if excess <= 0 or (room := result.error.judged(self.target) - _RETRY_MARGIN * excess) < 1:
                break
            target = Target(
                "tiles" if target.kind == "tiles" else "psnr", replace(result.error, squares=room).psnr
            )
        return written

    def _why_missed(self, result: Compressed, output: Path) -> str:
        if self.target.kind == "size":
            return f"takes at least {len(result.data)} bytes, with any metadata and alpha. Raise --size."
        remedy = "Name a .png with -o, or accept" if is_picture_name(output) else "Accept"
        tile = f", and {result.error.worst_psnr:.2f} dB in the worst tile" * (self.target.kind == "tiles")
        return f"misses {self.target}: the error is {result.error}{tile}. {remedy} more."


def _as_image(original: Picture, result: Compressed, path: Path) -> Compressed:
    data, written = render(result.picture, path)
    return replace(result, data=data, picture=written, error=measure(original, written))


def _is_miss_of(picture: Picture, options: Options, path: Path) -> bool:
    """A .lrk file does not say so. The proof is that the same miss gives the same bytes again."""
    if not is_lrk(path) or holds_array(peek(path)):
        return False
    old = lrk.decode(data := path.read_bytes(), str(path))
    if (old.shape, old.depth) != (picture.pixels.shape, picture.depth):
        return False
    # A missed size leaves the file blank, and a missed quality all but exact. Others are not worth the trial.
    copy, target = old.picture(), old.target or Target("size", 1)
    blank = (copy.pixels == copy.pixels[0, 0]).all()
    if not (measure(picture, copy).psnr > _ALL_BUT_EXACT if old.target else blank):
        return False
    again = compress(replace(picture, metadata=old.metadata), target, old.factors.layout, options)
    return again.data == data and not again.meets(target)


def _figures(result: Compressed) -> dict[str, Any]:
    picture, size = result.picture, len(result.data)
    json = {"shape": picture.pixels.shape, "layout": result.layout, "rank": result.rank}
    json |= {"error": result.error.relative, "psnr": result.error.psnr}
    json |= {"worst_tile_psnr": result.error.worst_psnr, "metadata": picture.metadata.names}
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


def _uneven(source: Path, error: Distortion) -> list[str]:
    """A smooth sky can pay for a mean that the subject comes nowhere near."""
    if not error.worst_psnr < min(error.psnr - _FAR_BELOW, DEFAULT.value):
        return []
    return [
        f"{source} has {error.psnr:.1f} dB overall, but {error.worst_psnr:.1f} dB in its worst "
        f"{TILE} × {TILE} tile, where detail may be lost. With no target, each gets {DEFAULT.value:g} dB."
    ]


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
