"""One run of `compress-image`: for each picture, check the outputs, read, compress, write and report."""

import math
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lowrank_cli.codec.image.compress import Compressed, compress
from lowrank_cli.codec.image.quality import contrast, measure
from lowrank_cli.codec.image.target import Error, Target
from lowrank_cli.commands import pictures
from lowrank_cli.engine.options import Options
from lowrank_cli.engine.threads import limit_threads
from lowrank_cli.errors import InputError, LowrankError, OutputError, ToleranceNotMet, UsageError
from lowrank_cli.formats.io.atomic import check_output, namesake, partial_name
from lowrank_cli.formats.picture.samples import SUFFIXES, Picture
from lowrank_cli.formats.picture.writer import render
from lowrank_cli.report import wording
from lowrank_cli.report.reporter import Reporter
from lowrank_cli.sizes import format_size

_RETRIES = 4
_FOREIGN_SUFFIX = re.compile(
    r"\.(jp[2cefx]|j2[ck]|jx[lr]|jfif|hei[cf]|apng|svgz?|pdf|e?ps|psd|xcf|ico|icns|tga|pcx|dds|dib|qoi|exr|hdr"
    r"|p[afn]m|dng|cr[23]|nef|arw|raw|dcm|fits?|mp4|np[yz]|mat|mtx|h5|hdf5|zarr|[ct]sv|txt|json|html?"
    r"|docx?|xlsx?|zip|tar|gz|bz2|xz|zst|7z)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Request:
    target: Target
    layout: str
    options: Options
    output: Path | None
    preview: Path | None
    force: bool

    @property
    def named_output(self) -> Path | None:
        return None if self.output is None or self.output.is_dir() else self.output

    def check(self, count: int) -> None:
        output, preview = self.named_output, self.preview
        if count > 1 and (output or preview):
            raise UsageError(
                "-o FILE and --preview are for one image. For several, give -o a folder that exists."
            )
        if str(output) == "-":
            raise UsageError("Standard output is for the report. Name a file with -o.")
        if output and _FOREIGN_SUFFIX.fullmatch(output.suffix):
            raise UsageError(
                f"-o {output}: compress-image does not write {output.suffix} files. "
                f"End the name in .lrk, or for the reconstruction in one of {', '.join(SUFFIXES)}."
            )
        if preview and not pictures.is_picture_name(preview):
            raise UsageError(f"--preview {preview}: the name must end in one of {', '.join(SUFFIXES)}.")
        if output and pictures.is_picture_name(output) and self.target.kind == "size":
            raise UsageError(
                f"--size is that of a .lrk file. To see the picture too, use --preview {output}."
            )
        if output and preview and output.resolve() == preview.resolve():
            raise UsageError(f"-o and --preview both name {output}. Give each a name of its own.")


def run(sources: Sequence[Path], request: Request, reporter: Reporter) -> None:
    request.check(len(sources))
    batch = _Batch(sources, request, reporter)
    with limit_threads(request.options.threads):
        if len(sources) == 1:
            batch.compress(sources[0])
        else:
            batch.compress_all()


class _Batch:
    def __init__(self, sources: Sequence[Path], request: Request, reporter: Reporter) -> None:
        self._sources, self._request, self._reporter = sources, request, reporter
        self._records: list[dict[str, Any]] = []
        # a.png and a.jpg both lead to a.lrk, and one result must not silently replace the other.
        self._taken = {_identity(source): "an input" for source in sources}

    def compress_all(self) -> None:
        failures, count = [], len(self._sources)
        with self._reporter.working("compressing"):
            for done, source in enumerate(self._sources):
                self._reporter.advance(done, count, f"{done + 1} of {count}: {source.name}")
                try:
                    self.compress(source)
                except LowrankError as error:
                    self._reporter.error(str(error))
                    failures.append(type(error))
        if self._records and not self._reporter.as_json:
            sizes = (sum(record[key] for record in self._records) for key in ("input_bytes", "output_bytes"))
            facts = [("size", wording.bytes_in_and_out(*sizes))]
            self._reporter.result({}, f"{len(self._records)} of {count} images written", facts)
        if set(failures) == {ToleranceNotMet}:
            raise ToleranceNotMet(f"{len(failures)} of {count} images missed {self._request.target}.")
        if failures:
            raise LowrankError(f"{len(failures)} of {count} images failed, for the reasons above.")

    def compress(self, source: Path) -> None:
        try:
            with self._reporter.working("compressing"):
                self._compress(source)
        except MemoryError as error:
            raise InputError(
                f"{source} does not fit in memory. Free some, or scale the image down."
            ) from error
        except UsageError as error:
            raise UsageError(f"{source}: {error}") from error

    def _compress(self, source: Path) -> None:
        start, request = time.perf_counter(), self._request
        output = request.named_output or _default_output(source, request.output)
        self._check(output, source, named=bool(request.named_output))
        if request.preview:
            self._check(request.preview, source, named=True)
        picture, input_bytes = pictures.load_picture(source, self._reporter)
        result = self._result(picture, output)
        met = result.meets(request.target)
        if not met:
            output = partial_name(output)
            self._check(output, source, named=False)
        preview = _as_image(picture, result, request.preview) if request.preview else None
        pictures.write_file(output, result.data)
        self._taken[_identity(output)] = f"the result for {source}"
        if request.preview and preview:
            pictures.write_file(request.preview, preview.data)
        record = {"input": str(source), "output": str(output), "converged": met, "input_bytes": input_bytes}
        self._report(record | {"seconds": time.perf_counter() - start}, result, preview)
        if request.target.kind == "psnr" and (warning := _washed_out(source, picture, result.error)):
            self._reporter.warn(warning)
        if not met:
            raise ToleranceNotMet(
                f"{source} {_why_missed(result, request, output)} The best result is in {output}."
            )

    def _check(self, path: Path, source: Path, named: bool) -> None:
        check_output(path, inputs=[source], replaceable=named or self._request.force or pictures.is_lrk(path))
        if path.is_file() and (owner := self._taken.get(_identity(path))):
            raise OutputError(f"{source} would replace {path}, which is {owner}. Compress it alone, with -o.")

    def _result(self, picture: Picture, output: Path) -> Compressed:
        request = self._request
        target = request.target
        for _ in range(_RETRIES):
            result = compress(picture, target, request.layout, request.options, self._reporter)
            if not pictures.is_picture_name(output):
                return result
            written = _as_image(picture, result, output)
            # A lossy format adds an error of its own. Leave it room for that, and try again.
            excess = written.error.squares - written.error.allowed(request.target)
            if excess <= 0 or (room := result.error.squares - 1.3 * excess) < 1:
                break
            target = Target("psnr", replace(result.error, squares=room).psnr)
        return written

    def _report(self, record: dict[str, Any], result: Compressed, preview: Compressed | None) -> None:
        picture, size, request = result.picture, len(result.data), self._request
        rate = pictures.bits_per_pixel(size, picture)
        record |= {"shape": picture.pixels.shape, "layout": result.layout, "rank": result.rank}
        record |= {"error": result.error.relative, "psnr": result.error.psnr}
        record |= {"output_bytes": size, "bits_per_pixel": rate}
        facts = [
            ("picture", pictures.describe(picture.pixels.shape, picture.depth)),
            ("layout", f"{result.layout}, rank {result.rank}, {wording.duration(record['seconds'])}"),
            ("error", pictures.quality(result.error, request.target)),
            ("size", f"{wording.bytes_in_and_out(record['input_bytes'], size)}, {rate:.3g} bits a pixel"),
        ]
        if preview:
            record |= {"preview": str(request.preview), "preview_error": preview.error.relative}
            record |= {"preview_psnr": preview.error.psnr}
            facts.append(("preview", f"{request.preview}: error {pictures.quality(preview.error, None)}"))
        self._reporter.result(record, f"{record['input']} → {record['output']}", facts)
        self._records.append(record)
        for warning in picture.warnings + (preview.picture.warnings if preview else []):
            self._reporter.warn(warning)
        if size > record["input_bytes"]:
            self._reporter.warn(_larger(record))


def _as_image(original: Picture, result: Compressed, path: Path) -> Compressed:
    data, written = render(result.picture, path)
    return replace(result, data=data, picture=written, error=measure(original, written))


def _default_output(source: Path, folder: Path | None) -> Path:
    source = namesake(source)
    return (folder or source.parent) / f"{source.stem}.lrk"


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _larger(record: dict[str, Any]) -> str:
    reconstruction = pictures.is_picture_name(Path(record["output"]))
    return (
        f"{record['output']} ({format_size(record['output_bytes'])}) is larger than the input "
        f"({format_size(record['input_bytes'])}). "
        + (
            "The compressed form is a .lrk file."
            if reconstruction
            else "Keep the input, or accept more error."
        )
    )


def _washed_out(source: Path, picture: Picture, error: Error) -> str | None:
    """PSNR is measured against the largest possible sample, which a dim picture comes nowhere near."""
    spread, noise = contrast(picture), math.sqrt(error.squares / error.samples)
    if not 0 < spread < 3 * noise:
        return None
    enough = math.ceil(20 * math.log10(10 * picture.peak / spread))  # for a tenth of the contrast
    return (
        f"Much of {source} is lost: its samples vary by only {spread:.4g} on a scale of {picture.peak}, "
        f"against which PSNR is measured, and the error is {noise:.4g}. To keep it, use --psnr {enough}."
    )


def _why_missed(result: Compressed, request: Request, output: Path) -> str:
    if request.target.kind == "size":
        return f"takes at least {len(result.data)} bytes, with any profile and alpha. Raise --size."
    remedy = "Name a .png with -o, or accept" if pictures.is_picture_name(output) else "Accept"
    return f"misses {request.target}: the error is {pictures.quality(result.error, None)}. {remedy} more."
