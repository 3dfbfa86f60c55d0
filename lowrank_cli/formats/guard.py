"""The apostrophe that keeps a spreadsheet from running a label as a formula."""

import re
from collections.abc import Iterable, Sequence

from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import first_few

_FORMULA = re.compile(r"\s*[-+=@]|['\t\r]")
_PLAIN_NUMBER = re.compile(r"[-+]?\d+\.?\d*")


def guarded(label: str) -> str:
    return "'" + label if _FORMULA.match(label) and not _PLAIN_NUMBER.fullmatch(label) else label


def unguarded(label: str) -> str:
    """Any other apostrophe, as in 's-Hertogenbosch, is part of the label."""
    return label[1:] if label[:1] == "'" and guarded(label[1:]) == label else label


def note_guarded(lists: Iterable[Sequence[str]], watcher: Watcher) -> None:
    if changed := [label for labels in lists for label in labels if guarded(label) != label]:
        watcher.note(
            f"Wrote an apostrophe before {first_few(list(dict.fromkeys(changed)))}, so that a spreadsheet "
            "sees text and not a formula. lowrank takes it off on reading; pandas and R keep it."
        )
