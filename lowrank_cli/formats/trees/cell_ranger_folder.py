"""Cell Ranger's folder: a Matrix Market file of genes × cells, and the names of each."""

from pathlib import Path

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.dataset import Dataset


def is_cell_ranger_folder(folder: Path) -> bool:
    return any(folder.glob("matrix.mtx*"))


def read_cell_ranger_folder(folder: Path, context: ReadContext) -> Dataset:
    raise context.error("this is a folder. Name a file in it.")
