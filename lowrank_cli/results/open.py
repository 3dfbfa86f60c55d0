"""Telling lowrank's own files by their content, and opening them."""

from pathlib import Path

from lowrank_cli.codec.fields import holds_array
from lowrank_cli.formats import manifest
from lowrank_cli.formats.io.source import peek
from lowrank_cli.formats.picture.samples import is_picture_name
from lowrank_cli.formats.signatures import LRK_MAGIC
from lowrank_cli.results.base import Result, is_lrk
from lowrank_cli.results.single_file import factors_meta


def open_result(path: Path, memory: int | None = None, *, any_picture: bool = False) -> Result:
    """With `any_picture`, an image file such as a reconstruction may stand in for a result."""
    # Each kind is slow to import, so only the one that is needed is.
    if holds_array(head := peek(path)):
        from lowrank_cli.results.array import ArrayFile

        return ArrayFile(path, memory)
    if head.startswith(LRK_MAGIC) or (any_picture and is_picture_name(path)):
        from lowrank_cli.results.picture import PictureFile

        return PictureFile(path)
    from lowrank_cli.results.factors import FactorFile

    return FactorFile.read(path)


def written_by_lowrank(path: Path) -> bool:
    """Whether this is a result file or folder, of any version. The factors themselves are not read."""
    return is_lrk(path) or bool(factors_meta(path) or manifest.owned_names(path))
