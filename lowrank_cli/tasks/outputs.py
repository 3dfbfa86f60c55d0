"""Where an output goes, and what it may take the place of."""

import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from lowrank_cli.errors import OutputError, import_extra
from lowrank_cli.formats import manifest
from lowrank_cli.formats.io.atomic import NO_FOLDER_REMEDY, is_device, link_target, translate_write_errors
from lowrank_cli.formats.suffixes import check_suffix
from lowrank_cli.plots.figure import PLOT_SUFFIXES

_WRAPPINGS = (".gz", ".bz2", ".xz", ".zip")


def default_output(source: Path, suffix: str, folder: Path | None = None) -> Path:
    """The input's stem with this suffix, beside it or in `folder`. A pipe has no name of its own."""
    if str(source) == "-" or source.is_fifo() or source.parent == Path("/dev"):
        source = Path("stdin")
    elif source.name in ("", ".."):
        source = source.resolve()
    elif source.suffix.lower() in _WRAPPINGS:
        source = source.with_suffix("")
    return (folder or source.parent) / f"{source.stem}{suffix}"


def check_plot(path: Path, inputs: Sequence[Path]) -> None:
    check_suffix(path, "a plot", PLOT_SUFFIXES)
    import_extra("matplotlib", "plot", "--plot")
    check_output(path, inputs=inputs, replaceable=True)


def check_not_original(path: Path, remedy: str) -> None:
    """What has a reconstruction's default name is most likely the original, which must not give way to it."""
    if os.path.lexists(path):
        raise OutputError(
            f"{path} exists, and may be the original. Choose {remedy}; --force would replace it."
        )


def partial_name(path: Path) -> Path:
    """Where a result that missed its target goes, so that Make does not take it for done."""
    if is_device(path):
        return path
    path = path if path.name not in ("", "..") else path.resolve()
    return path.with_name(f"{path.stem}.partial{path.suffix}")


def check_output(path: Path, *, inputs: Sequence[Path], replaceable: bool, folder: bool = False) -> None:
    """Refuse, before any work is done, an output that cannot or must not be written."""
    with translate_write_errors(path):
        if not folder and is_device(path):
            if path.is_file():  # a descriptor that the shell has pointed at a file
                _check_not_input(path, inputs)
            return
        for source in filter(os.path.isdir, inputs):
            _check_outside(path, source)
        _check_kind(path, folder)
        replaced = [path / name for name in manifest.owned_names(path)] if folder else [path]
        for old in filter(Path.exists, replaced):
            _check_replacement(old, inputs, replaceable)
        if folder:
            from lowrank_cli.results.folder import check_foreign  # which loads all the readers

            check_foreign(path, manifest.RESERVED_NAMES)
        target = link_target(path)
        with tempfile.TemporaryFile(dir=target if target.is_dir() else target.parent):
            pass


def _check_kind(path: Path, folder: bool) -> None:
    if path.exists() and path.is_dir() != folder:
        found, wanted = ("file", "folder") if folder else ("folder", "file")
        raise OutputError(f"Cannot write {path}: it is a {found}. Name a {wanted} with -o.")
    if not link_target(path).parent.is_dir():
        raise OutputError(f"Cannot write {path}: there is no folder {path.parent}. {NO_FOLDER_REMEDY}")


def _check_outside(path: Path, source: Path) -> None:
    """An input folder stays as it is. Only a result may get new files beside its own."""
    home, owned = link_target(source), manifest.owned_names(source)
    for place in (link_target(path), Path(os.path.normpath(link_target(path.parent) / path.name))):
        if place in [home / name for name in owned] if owned else place.is_relative_to(home):
            raise OutputError(
                f"{path} is inside {source}, which is the input and is never changed. "
                "Choose a place outside it."
            )


def _check_not_input(old: Path, inputs: Sequence[Path]) -> None:
    for source in inputs:
        with suppress(OSError):  # a missing input is the reader's to report
            if os.path.samestat(old.stat(), os.fstat(0) if source == Path("-") else source.stat()):
                raise OutputError(
                    f"{old} is the input, which is never replaced. Choose another name with -o."
                )


def _check_replacement(old: Path, inputs: Sequence[Path], replaceable: bool) -> None:
    _check_not_input(old, inputs)
    if not replaceable:
        raise OutputError(
            f"{old} exists, and lowrank did not write it. Choose another name with -o, "
            "or replace it with --force."
        )
    if not os.access(old, os.W_OK):
        raise OutputError(f"{old} is write-protected. Make it writable, or choose another name with -o.")


class Outputs:
    """The outputs of several inputs. a.png and a.jpg both lead to a.lrk, and must not share it."""

    def __init__(self, sources: Sequence[Path]) -> None:
        self._taken = {_identity(source): "an input" for source in sources}

    def check(self, path: Path, source: Path, *, replaceable: bool) -> None:
        check_output(path, inputs=[source], replaceable=replaceable)
        if path.is_file() and (owner := self._taken.get(_identity(path))):
            raise OutputError(f"{source} would replace {path}, which is {owner}. Give it alone, with -o.")

    def claim(self, path: Path, source: Path) -> None:
        self._taken[_identity(path)] = f"the result for {source}"


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
