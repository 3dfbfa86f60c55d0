"""Cutting lines into cells, and finding the separator to cut them at."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.text import numbers

WHITE_SPACE = " "
SAMPLE_ROWS = 200  # by which a layout is judged
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", WHITE_SPACE: "spaces"}
_QUOTED = re.compile(r'"(?:[^"\\]|\\.|"")*"')
_WORD = re.compile(rf"{_QUOTED.pattern}(?!\S)|\S+")
_DECLARED = re.compile(r'"?sep=([\t;|,])"?[\t;|, ]*', re.IGNORECASE)  # Excel's hint on the first line
_TOO_NARROW = re.compile(r"\s*(##+ *[,;|\t]|####+ [-+.,\deE# ]*\d\s*$)")  # for its number, in a spreadsheet
_INNER_COMMA = re.compile(r",[-+.]?\d")
_MOST_CHARACTERS = 2000  # of a line, when trying separators on it


@dataclass
class Row:
    line: int
    cells: list[str]
    text: str

    @property
    def is_comment(self) -> bool:
        """Whether the line begins like a comment. A spreadsheet's #N/A or #### is a missing value."""
        if _TOO_NARROW.match(self.text) and self.length > 1:
            return not (self.has_number or all(map(numbers.is_missing, self.cells)))
        start = self.text.lstrip()[:3]
        marked = start.startswith(("#", "%", "```", "//"))
        return marked and not (len(self.cells[0].strip("#")) > 1 and numbers.is_missing(self.cells[0]))

    @property
    def has_number(self) -> bool:
        return any(map(numbers.is_number, self.cells))

    @property
    def length(self) -> int:
        """The number of cells up to the last that is filled."""
        return next((len(self.cells) - gap for gap, cell in enumerate(reversed(self.cells)) if cell), 0)

    @property
    def quoted_numbers(self) -> list[str]:
        """The numbers that are written as text, if the row has others that are not."""
        quoted = list(filter(numbers.is_number, map(unquote, _QUOTED.findall(self.text))))
        bare = bool(quoted) and sum(map(numbers.is_number, self.cells)) > len(quoted)
        return [cell for cell in quoted if bare and "," not in cell]  # a comma forces quotes on any cell

    def pick(self, columns: Sequence[int]) -> list[str]:
        if isinstance(columns, range):
            return self.cells[columns.start : columns.stop]
        return [self.cells[index] for index in columns if index < len(self.cells)]


def column(rows: list[Row], index: int) -> list[str]:
    return [row.cells[index] for row in rows if index < len(row.cells)]


def sample_height(width: int) -> int:
    """By how many rows of typed cells a layout is judged."""
    return max(6, min(SAMPLE_ROWS, 4000 // width))


def as_text(cell: object) -> str:
    """A typed cell as a CSV holds it. A number keeps all its digits."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return "" if cell is None else str(cell).strip()


def split_rows(lines: Sequence[str], first_line: int, separator: str, context: ReadContext) -> Iterator[Row]:
    """The rows of all lines that are not blank. A quoted cell may span lines."""
    numbered = enumerate(lines, first_line)
    for number, line in numbered:
        is_blank = not line.strip() and (separator == WHITE_SPACE or separator not in line)
        if is_blank or _DECLARED.fullmatch(line):
            continue
        if '"' not in line or separator == WHITE_SPACE or line.lstrip().startswith(("# ", "##", "% ")):
            yield Row(number, _split(line, separator), line)
            continue
        try:
            reader = csv.reader(
                _continued(line, numbered), delimiter=separator, skipinitialspace=True, strict=True
            )
            yield Row(number, [cell.strip() for cell in next(reader)], line)
        except csv.Error as error:
            raise context.error(
                f"the quotation marks do not match ({error}). Correct them.", number
            ) from error


def find_separator(lines: Sequence[str], is_list: bool = False) -> str:
    """The separator that makes the most numbers and the fewest other cells of the last lines."""
    if declared := _DECLARED.fullmatch(lines[0]):
        return declared[1]
    filled = [line for line in lines if any(map(str.isdigit, line))] or list(filter(str.strip, lines))
    content = [line for line in filled if not line.lstrip().startswith(("#", "%"))] or filled
    sample = [_QUOTED.sub(_mask, line[:_MOST_CHARACTERS]) for line in content[-20:]]
    counts = {
        separator: _count_cells(sample, separator)
        for separator in SEPARATORS
        if separator == WHITE_SPACE or 2 * sum(separator in line for line in sample) >= max(1, len(sample))
    }
    heading = _heading(lines) if "," in counts else ""
    for separator in counts if "," in counts else ():
        if separator != "," and _has_decimal_commas(sample, heading, separator, is_list):
            return separator
    spaced_numbers, spaced_others = counts.pop(WHITE_SPACE)
    usable = [separator for separator, (found, _) in counts.items() if found] or list(counts)
    if not usable:
        return WHITE_SPACE
    best = min(usable, key=lambda separator: (counts[separator][1], separator not in heading))
    # Labels have spaces in them, so white space must win on both counts.
    found, others = counts[best]
    return WHITE_SPACE if spaced_numbers > found and (spaced_others < others or not found) else best


def unquote(word: str) -> str:
    quoted = len(word) > 1 and word[0] == word[-1] == '"'
    return word[1:-1].replace('""', '"').strip() if quoted else word


def _split(line: str, separator: str) -> list[str]:
    if separator != WHITE_SPACE:
        return [cell.strip() for cell in line.split(separator)]
    return [unquote(word) for word in _WORD.findall(line)] if '"' in line else line.split()


def _continued(line: str, numbered: Iterator[tuple[int, str]]) -> Iterator[str]:
    yield line.rstrip(" ") + "\n"
    for _, following in numbered:
        yield following + "\n"


def _mask(quoted: re.Match[str]) -> str:
    return "0" if numbers.is_number(quoted[0][1:-1]) else "x"


def _heading(lines: Sequence[str]) -> str:
    """The last line of text above the first that has a comma before a number."""
    above = itertools.takewhile(lambda line: not _INNER_COMMA.search(_QUOTED.sub("x", line)), lines)
    texts = [line for line in above if line.strip() and not line.lstrip().startswith(("#", "%"))]
    return _QUOTED.sub("x", texts[-1]) if texts else ""


def _has_decimal_commas(sample: list[str], heading: str, separator: str, is_list: bool) -> bool:
    """Whether the commas lie within numbers, once the lines are cut at `separator`."""
    rows = [_split(line, separator) for line in sample if _INNER_COMMA.search(line)]
    cells = [cell for row in rows for cell in row if _INNER_COMMA.search(cell)]
    decimals = sum(not numbers.is_name(cell) for cell in cells)  # the rest are labels that have a comma
    if 2 * decimals <= len(rows) or min(map(len, rows)) < 2:
        return False
    names = _split(heading, separator)
    if separator != WHITE_SPACE:
        return len(names) > 1 or "," not in heading
    # "run 1,5" is as likely to be a label and a value, so spaces need a header or a list to speak for them.
    if "," in heading or decimals < len(cells) or len(widths := set(map(len, rows))) > 1:
        return False
    return len(names) in widths or (is_list and min(widths) > 2)


def _count_cells(lines: list[str], separator: str) -> tuple[int, int]:
    """How many cells are numbers of some kind, and how many are text."""
    cells = [cell for line in lines for cell in _split(line, separator)[: -1 if len(line) > 1000 else None]]
    counts_as_number = (
        numbers.is_number if separator == WHITE_SPACE else lambda cell: not numbers.is_name(cell)
    )
    found = sum(counts_as_number(cell) for cell in cells if not numbers.is_missing(cell))
    return found, sum(not numbers.is_missing(cell) for cell in cells) - found
