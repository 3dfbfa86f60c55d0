"""The .partial result of an earlier miss, which goes once its output has been written.

The name is no proof: a.partial.lrk may be the only copy of a user's a.partial.npy. The file must show
that it missed its target. Other programs' formats cannot, so a .partial image, .nc or .h5ad stays.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from lowrank_cli.engine.watcher import Watcher
from lowrank_cli.errors import LowrankError
from lowrank_cli.formats import manifest
from lowrank_cli.interruption import uninterrupted
from lowrank_cli.results.single_file import factors_meta
from lowrank_cli.tasks.outputs import check_output, partial_name


def remove_partial(
    output: Path, inputs: Sequence[Path], is_miss: Callable[[Path], bool], watcher: Watcher
) -> None:
    """Whatever is in doubt stays, and is no reason to fail."""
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
    """Of a file or a folder of factors, or a PCA's folder."""
    meta = manifest.read(path) or factors_meta(path / manifest.PCA_MODEL if path.is_dir() else path)
    return bool(meta and meta.get("converged") is False)
