"""Which existing files an output may replace or remove. An input is never among them."""

import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from lowrank_cli.errors import InputError, LowrankError, OutputError, import_extra
from lowrank_cli.formats import manifest
from lowrank_cli.formats.io.atomic import NO_FOLDER_REMEDY, is_device, link_target, translate_write_errors
from lowrank_cli.formats.suffixes import check_suffix
from lowrank_cli.plots.figure import PLOT_SUFFIXES
from lowrank_cli.results.open import written_by_lowrank
from lowrank_cli.results.single_file import stored_meta
from lowrank_cli.runtime.interruption import uninterrupted
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.tasks.destination import Destination, partial_name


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


def checked_result(
    path: Path, source: Path, destination: Destination, *, folder: bool, partial: bool, pca: bool = False
) -> Path:
    """The path for factors or a PCA. Only a name that the user gave may replace another program's file."""
    asked = destination.force or (destination.path is not None and not partial)
    path = partial_name(path) if partial else path
    check_output(path, inputs=[source], replaceable=asked or written_by_lowrank(path), folder=folder)
    # A PCA and a folder of factors share no file, so neither is taken to replace the other.
    if (owned := manifest.owned_names(path)) and (manifest.PCA_MODEL in owned) != pca:
        raise OutputError(
            f"{path} holds {'factors' if pca else 'a PCA'} already. Choose another folder with -o."
        )
    if partial:
        check_partial(path, missed_factors, destination)
    if folder and pca:
        manifest.check_foreign(path, manifest.PCA_NAMES)
    return path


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
            manifest.check_foreign(path, manifest.RESERVED_NAMES)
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


def check_partial(path: Path, is_miss: Callable[[Path], bool], destination: Destination) -> None:
    """A miss replaces only an earlier miss, and not a result that the user gave such a name."""
    with suppress(InputError):  # a damaged file is no loss
        if not (destination.force or is_device(path)) and written_by_lowrank(path) and not is_miss(path):
            raise OutputError(
                f"{path} is where a result that misses its target goes, and it holds another result. "
                "Choose another name with -o, or replace it with --force."
            )


def remove_partial(
    output: Path, inputs: Sequence[Path], is_miss: Callable[[Path], bool], watcher: Watcher
) -> None:
    """Remove the result of an earlier miss, once `output` has been written. In doubt it stays.

    The name is no proof: a.partial.lrk may be the only copy of a user's a.partial.npy. The file must show
    that it missed its target. Other programs' formats cannot, so a .partial image, .nc or .h5ad stays.
    """
    with suppress(LowrankError, OSError):
        stale = partial_name(output)
        if stale == output or stale.is_symlink() or not stale.exists() or not is_miss(stale):
            return
        # What could not be replaced, as an input or as write-protected, is not removed either.
        check_output(stale, inputs=inputs, replaceable=True, folder=stale.is_dir())
        with uninterrupted():
            if stale.is_dir():
                for name in manifest.owned_names(stale):
                    (stale / name).unlink()
                if not any(stale.iterdir()):
                    stale.rmdir()
            else:
                stale.unlink()
        watcher.note(f"Removed {stale}, the result of an earlier run that missed its target.")


def missed_factors(path: Path) -> bool:
    return (stored_meta(path) or {}).get("converged") is False
