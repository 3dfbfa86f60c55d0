"""A figure on its way to a file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lowrank_cli.errors import import_extra
from lowrank_cli.formats.io.atomic import atomic_file

PLOT_SUFFIXES = (".png", ".svg", ".pdf", ".jpg")


@contextmanager
def drawing(path: Path, width: float, height: float) -> Iterator[Any]:
    """A figure, in inches, that is saved when the block ends."""
    figure = import_extra("matplotlib.figure", "plot", "--plot").Figure((width, height), layout="constrained")
    yield figure
    with atomic_file(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
