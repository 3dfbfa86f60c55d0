"""The files that a command line names: wildcards matched, and folders searched. Loads no NumPy."""

import glob
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lowrank_cli.errors import InputError, OutputError, UsageError
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import first_few


@dataclass(frozen=True)
class Inputs:
    files: Sequence[Path]
    # Of each file that was found in a folder, where it lies below that. Its output lies likewise.
    subfolders: dict[Path, Path] = field(default_factory=dict)

    @property
    def is_batch(self) -> bool:
        return len(self.files) > 1 or bool(self.subfolders)

    def folder_for(self, file: Path, root: Path | None) -> Path | None:
        """Where below `root` a file's output goes. The folder is made."""
        if root is None or file not in self.subfolders:
            return root
        return make_folder(root / self.subfolders[file])


def match_wildcards(names: Sequence[Path]) -> list[Path]:
    """Windows leaves this to the program. A name that exists, or matches nothing, stands for itself."""
    paths: list[Path] = []
    for name in names:
        is_pattern = any(mark in str(name) for mark in "*?") and not os.path.lexists(name)
        matches = glob.glob(str(name).replace("[", "[[]")) if is_pattern else []  # noqa: PTH207
        paths += map(Path, sorted(matches)) if matches else [name]
    return paths


def find_inputs(
    names: Sequence[Path],
    suffixes: Collection[str],
    noun: str,
    outputs: Sequence[str | None],
    watcher: Watcher,
    is_one_input: Callable[[Path], bool] = lambda _: False,
) -> Inputs:
    """A folder stands for the files in and below it that have one of the suffixes, `outputs` aside."""
    files, subfolders = list[Path](), dict[Path, Path]()
    apart = {Path(output).resolve() for output in outputs if output}
    for name in match_wildcards(names):
        if name == Path("-") or not name.is_dir() or is_one_input(name):
            files.append(name)
            continue
        inside = list(_walk(name, apart))
        if not (found := [path for path in inside if path.suffix.lower() in suffixes]):
            raise InputError(
                f"{name} is a folder with no {noun} in it. Name another, or the files themselves."
            )
        _note_others(name, [path for path in inside if path.suffix.lower() not in suffixes], watcher)
        subfolders |= {path: path.parent.relative_to(name) for path in found}
        files += found
    return Inputs(list(dict.fromkeys(files)) if subfolders else files, subfolders)


def _walk(folder: Path, apart: set[Path]) -> Iterator[Path]:
    """All but what is hidden. A link to a folder is not followed, and counts as a file."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_symlink() or not path.is_dir():
            yield path
        elif path.resolve() not in apart:
            yield from _walk(path, apart)


def _note_others(folder: Path, others: list[Path], watcher: Watcher) -> None:
    kinds = Counter(path.suffix.lower() or "without a suffix" for path in others)
    if counts := [f"{count} {kind}" for kind, count in kinds.most_common() if kind != ".lrk"]:
        watcher.note(f"Other files in {folder} are left out: {first_few(counts)}.")


def place_for(text: str | None, flag: str, inputs: Inputs, file_suffixes: Collection[str]) -> Path | None:
    """What a flag names. A folder is meant, and made, if the name ends in a slash or an input is a folder."""
    if text is None:
        return None
    path, slashed = Path(text), text.endswith(("/", os.sep))
    if slashed or path.is_dir():
        return make_folder(path)
    if not inputs.subfolders:
        return path
    if text == "-" or path.suffix.lower() in file_suffixes:
        raise UsageError(
            f"{flag} {text} is one file, and the input is a folder. Name a folder, such as out/."
        )
    return make_folder(path)


def make_folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        why = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OutputError(f"Cannot make the folder {path}: {why}. Choose another place.") from error
    return path
