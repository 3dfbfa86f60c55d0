"""Text formats that would pass for a table and mean something else."""

import re
from collections.abc import Iterator

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.text.lines import Chunk
from lowrank_cli.formats.text.table.cells import SAMPLE_ROWS, WHITE_SPACE, Row

_HARWELL_BOEING = re.compile(r"[rcpiq][suhzr][ae](\s+\d+){3,4}\s*\n\s*\(", re.IGNORECASE)
_LIBSVM = re.compile(r"([-+.,\de]+\s+)?(qid:\d+\s+)?(\d+:[-+.\de]+\s+)*", re.IGNORECASE)
_CLOCK = re.compile(r"\S+\s+\d\d?:\d\d\s+")
_OCTAVE = re.compile(
    rb"# type: (.*(?:matrix|scalar|string|cell|struct|range|bool|handle).*)\n(?:# ndims: (\d+))?"
)


def refuse_other_formats(lines: list[str], context: ReadContext) -> None:
    if _HARWELL_BOEING.match("\n".join(lines[2:4])):
        raise context.error(
            "this is Harwell-Boeing or Rutherford-Boeing, which lowrank does not read. Use the matrix's "
            "Matrix Market file, or convert it: scipy.io.mmwrite('A.mtx', scipy.io.hb_read(FILE))."
        )
    content = [f"{text} " for line in lines if (text := line.partition("#")[0].strip())]
    if all(map(_LIBSVM.fullmatch, content)) and any(
        ":" in line and not _CLOCK.fullmatch(line) for line in content
    ):
        raise context.error(
            "this is the libsvm (svmlight) format, which lowrank does not read. Convert it: "
            "scipy.sparse.save_npz('A.npz', sklearn.datasets.load_svmlight_file(FILE)[0])."
        )


def one_octave_matrix(chunks: Iterator[Chunk], context: ReadContext) -> Iterator[Chunk]:
    """The same chunks. Octave parts its variables by comments alone, so every chunk is searched."""
    seen = False
    for chunk in chunks:
        for match in _OCTAVE.finditer(chunk.text) if b"#" in chunk.text else ():
            kind = match[1].decode("latin-1").strip()
            if seen or kind not in ("matrix", "bool matrix") or match[2]:
                what = "an array of more than two axes" if match[2] not in (None, b"2") else repr(kind)
                raise context.error(
                    f"this is Octave's text format, with {'several variables' if seen else what}. "
                    "Only one plain matrix is read from it. Save it with `save -v7` instead.",
                    chunk.first_line + chunk.text.count(b"\n", 0, match.start()),
                )
            seen = True
        yield chunk


def refuse_market(sample: list[Row], separator: str, context: ReadContext) -> None:
    if separator not in (WHITE_SPACE, "\t") or context.labels != "auto":
        return
    if banner := next((row for row in sample if "%matrixmarket" in row.text.lower()), None):
        raise context.error(
            "this is Matrix Market with other text before its '%%MatrixMarket'. Remove that text.",
            banner.line,
        )
    rows = [Row(row.line, row.text.split(), row.text) for row in sample if not row.is_comment]
    named = ".mtx" in context.name.lower() or any("coordinate" in row.text.split() for row in sample[:1])
    if len(rows) > 1 and _is_size_line(rows[0], rows[1:], named):
        kind = "coordinate" if len(rows[0].cells) == 3 else "array"
        raise context.error(
            "this looks like Matrix Market without its first line, the banner, such as "
            f"'%%MatrixMarket matrix {kind} real general'. Add that, "
            "or read it as a table with --labels none.",
            rows[0].line,
        )


def _is_size_line(first: Row, below: list[Row], named: bool) -> bool:
    if len(first.cells) not in (2, 3) or not all(cell.isdecimal() and len(cell) < 19 for cell in first.cells):
        return False
    sizes = list(map(int, first.cells))
    count = sizes[2] if len(sizes) == 3 else sizes[0] * sizes[1]
    counted = count > 2 and (count == len(below) or count > len(below) >= SAMPLE_ROWS - 1)
    if len(sizes) == 2:
        return counted and all(len(row.cells) == 1 for row in below)
    within = all(
        cell.isdecimal() and len(cell) < 19 and 1 <= int(cell) <= side
        for row in below
        for cell, side in zip(row.cells, sizes[:2], strict=False)
    )
    return named or (within and counted)
