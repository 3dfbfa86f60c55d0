"""What `evaluate`, `reconstruct` and `info` do with pictures. The codec is loaded only when there is one."""

import io
import math
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lowrank_cli.codec.image.quality import measure, singular_value_errors, ssim
from lowrank_cli.codec.image.target import Error, Target
from lowrank_cli.engine.types import Array
from lowrank_cli.errors import InputError, ToleranceNotMet, UsageError
from lowrank_cli.formats.io.atomic import atomic_file
from lowrank_cli.formats.picture.samples import LRK_MAGIC, SUFFIXES, Picture, from_stacked, read_picture
from lowrank_cli.report.reporter import Reporter
from lowrank_cli.sizes import format_size

if TYPE_CHECKING:
    from lowrank_cli.codec.image.lrk import Contents


def is_lrk(path: Path) -> bool:
    try:
        if not path.is_file():  # reading from a pipe would use it up
            return False
        with path.open("rb") as file:
            return file.read(len(LRK_MAGIC)) == LRK_MAGIC
    except OSError:
        return False


def is_picture_name(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def evaluate_picture(
    original: Path, compressed: Path, tol: float | None, optimal: bool, plot: Path | None, reporter: Reporter
) -> None:
    """`compressed` is a .lrk file or any image."""
    with reporter.working("measuring"):
        contents = _read_lrk(compressed) if is_lrk(compressed) else None
        copy = contents.picture() if contents else load_picture(compressed, reporter)[0]
        picture, _ = load_picture(original, reporter)
        _check_alike(picture, copy, f"{original} and {compressed}", reporter)
        error, similarity = measure(picture, copy), ssim(picture, copy)
        least_errors = singular_value_errors(picture) if optimal else None
    target = Target("tol", tol) if tol else contents.target if contents else None
    rank, size = contents and contents.factors.rank, compressed.stat().st_size
    record: dict[str, Any] = {
        "input": str(original),
        "file": str(compressed),
        "rank": rank,
        "error": error.relative,
    }
    record |= {"tol": target and error.tolerance(target), "converged": not target or error.meets(target)}
    record |= {"psnr": error.psnr, "ssim": similarity, "bits_per_pixel": bits_per_pixel(size, picture)}
    facts = [("error", quality(error, target)), ("SSIM", f"{similarity:.4f}"), ("size", _size(size, picture))]
    if least_errors is not None:
        facts += _optimum(record, least_errors)
    if plot:
        from lowrank_cli.report.picture_plot import plot_pictures

        plot_pictures(plot, picture, copy, (original.name, f"{compressed.name}: {error.psnr:.2f} dB"))
    reporter.result(record, f"{compressed} against {original}", facts)
    if not record["converged"]:
        raise ToleranceNotMet(
            f"{compressed} misses {target} against {original}. Check the input, or compress it again."
        )


def _check_alike(picture: Picture, copy: Picture, names: str, reporter: Reporter) -> None:
    if picture.pixels.shape[:2] != copy.pixels.shape[:2]:
        raise InputError(
            f"{names} differ in size: {describe(picture.pixels.shape, picture.depth)} against "
            f"{describe(copy.pixels.shape, copy.depth)}. Give the picture that was compressed."
        )
    if not copy.has_alpha_of(picture):
        reporter.warn(f"{names} differ in transparency. The figures are for colour alone.")


def _optimum(record: dict[str, Any], least_errors: Array) -> list[tuple[str, str]]:
    rank = int((least_errors > (record["tol"] or record["error"])).sum())
    at = min(record["rank"] or rank, len(least_errors) - 1)
    record |= {"optimal_rank": rank, "optimal_error": float(least_errors[at])}
    return [
        ("optimal rank", f"{rank}, of the stacked planes"),
        ("optimal error", f"{least_errors[at]:.4g} at rank {at}"),
    ]


def reconstruct_picture(compressed: Path, output: Path, reporter: Reporter) -> None:
    if not is_picture_name(output):
        raise UsageError(
            f"{compressed} holds a picture. End the name after -o in one of {', '.join(SUFFIXES)}."
        )
    with reporter.working("decoding"):
        contents = _read_lrk(compressed)
        picture = contents.picture()
    record = {"input": str(compressed), "rank": contents.factors.rank}
    del contents
    _write_reconstruction(picture, output, record, f"{compressed} → {output}", reporter)


def reconstruct_stacked(
    matrix_row_blocks: Iterable[Array], layout: Mapping[str, Any], output: Path, reporter: Reporter
) -> None:
    """The picture whose stacked planes these rows approximate. `layout` is its `Picture.layout()`."""
    with reporter.working("multiplying"):
        picture = from_stacked(matrix_row_blocks, layout)
    if layout.get("had_alpha"):
        reporter.warn(
            f"Factors hold no transparency, so {output} is opaque. `lowrank compress-image` keeps it."
        )
    _write_reconstruction(picture, output, {}, str(output), reporter)


def _write_reconstruction(
    picture: Picture, output: Path, record: dict[str, Any], title: str, reporter: Reporter
) -> None:
    from lowrank_cli.formats.picture.writer import render

    with reporter.working(f"writing {output.name}"):
        data, written = render(picture, output)
        write_file(output, data)
    for warning in written.warnings:
        reporter.warn(warning)
    record |= {"output": str(output), "shape": picture.pixels.shape, "output_bytes": len(data)}
    facts = [("picture", describe(picture.pixels.shape, picture.depth)), ("size", format_size(len(data)))]
    if written is not picture and (added := measure(picture, written)).squares:
        record |= {"added_error": added.relative, "added_psnr": added.psnr}
        facts.append(("added error", quality(added, None)))
        reporter.warn(
            f"{output.suffix} is lossy, and adds an error of {added.relative:.3g}. A .png adds none."
        )
    reporter.result(record, title, facts)


def describe_picture(compressed: Path, reporter: Reporter) -> None:
    contents, size = _read_lrk(compressed), compressed.stat().st_size
    factors, target = contents.factors, contents.target
    extras = {"alpha": contents.alpha is not None, "profile": bool(contents.profile)}
    record = {"input": str(compressed), "kind": "picture", "format_version": contents.version} | extras
    record |= {
        "shape": contents.shape,
        "depth": contents.depth,
        "layout": factors.layout,
        "rank": factors.rank,
    }
    record |= {"target": target and {target.kind: target.value}, "input_bytes": size}
    kept = "".join(f", with {name}" for name, present in extras.items() if present)
    facts = [
        ("picture", describe(contents.shape, contents.depth) + kept),
        ("layout", f"{factors.layout}, rank {factors.rank}"),
        *([("made for", str(target))] if target else []),
        ("size", f"{format_size(size)}, format version {contents.version}"),
    ]
    reporter.result(record, str(compressed), facts)


def load_picture(source: Path, reporter: Reporter) -> tuple[Picture, int]:
    """The picture, and how many bytes its file has."""
    piped = str(source) == "-"
    if piped or source.is_fifo():
        data = sys.stdin.buffer.read() if piped else source.read_bytes()
        picture, size = read_picture(io.BytesIO(data), "Standard input" if piped else str(source)), len(data)
    else:
        picture, size = read_picture(source, str(source)), source.stat().st_size
    for warning in picture.warnings:
        reporter.warn(warning)
    return picture, size


def _read_lrk(path: Path) -> "Contents":
    from lowrank_cli.codec.image.lrk import decode

    return decode(path.read_bytes(), str(path))


def write_file(path: Path, data: bytes) -> None:
    with atomic_file(path) as file:
        file.write(data)


def describe(shape: tuple[int, ...], depth: int) -> str:
    return f"{shape[1]} × {shape[0]}, {depth}-bit {'RGB' if shape[2] == 3 else 'grey'}"


def quality(error: Error, target: Target | None) -> str:
    figures = (
        f"{error.relative:.4g}, PSNR {error.psnr:.2f} dB"
        if math.isfinite(error.psnr)
        else "0, every sample exact"
    )
    if target is None or not target.bounds_error:
        return figures
    return f"{figures} ({'meets' if error.meets(target) else 'misses'} {target})"


def bits_per_pixel(size: int, picture: Picture) -> float:
    return 8 * size / math.prod(picture.pixels.shape[:2])


def _size(size: int, picture: Picture) -> str:
    return f"{format_size(size)}, {bits_per_pixel(size, picture):.3g} bits a pixel"
