"""The one way in: peel off the archives, and hand what is left to the reader that recognises it."""

from dataclasses import replace
from pathlib import Path

from lowrank_cli.engine.options import Options
from lowrank_cli.errors import UsageError
from lowrank_cli.formats import manifest
from lowrank_cli.formats.binary.flat import read_raw
from lowrank_cli.formats.choose import result_error
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.datasets.model import LONE, DataSet
from lowrank_cli.formats.io import archives
from lowrank_cli.formats.io.source import Progress, Source, open_source, peek, translate_errors
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.readers import FOLDER_READERS, READERS, read_hdf5, read_npz, read_spreadsheet
from lowrank_cli.formats.signatures import has_user_block
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.memory import LEAST_BUDGET, working_memory
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import format_size

_MOST_WRAPPINGS = 4
_MATRIX_SHARE = 0.6  # of the budget; the rest is for the factors


def load(
    path: Path,
    options: ReadOptions | None = None,
    *,
    memory: int | None = None,
    one_pass: bool = False,
    keep_gaps: bool = False,
    progress: Progress | None = None,
) -> Variable:
    """Read the array in `path`, or on standard input if that is "-".

    Values that need more than `memory` bytes come back as a RowSource. With `one_pass`, a pipe is
    not copied to disk, and can be read only once. Without `keep_gaps`, a table's missing cells must
    make up whole rows and columns. `progress` is told the bytes read and their total.
    """
    context = ReadContext.of(path, options, memory, one_pass, keep_gaps)
    variable = _load(path, context, progress)
    assert isinstance(variable, Variable)
    return variable


def load_data_set(
    path: Path,
    options: ReadOptions | None = None,
    memory: int | None = None,
    progress: Progress | None = None,
) -> DataSet:
    """All that the file holds, as stored. A lone array is called "data". `options.key` may be left unused."""
    context = replace(ReadContext.of(path, options, memory, keep_gaps=True), whole=True)
    found = _load(path, context, progress)
    return found if isinstance(found, DataSet) else DataSet("", found.format, {LONE: found}, context=context)


def _load(path: Path, context: ReadContext, progress: Progress | None) -> Variable | DataSet:
    with translate_errors(context):
        if path != Path("-") and path.is_dir() and not context.options.raw:
            variable = _read_folder(path, context)
        else:
            source = open_source(path, context, progress)
            variable = read_raw(source, context) if context.options.raw else _read(source, context)
    if context.key is not None and isinstance(variable, Variable):
        context.warn("--key was not used: the file holds a single matrix.")
    if context.labels != "auto" and "labels" not in context.log.used:
        context.warn("--labels was not used: the file is not a table.")
    for flag in ("drop", "triplets"):
        if getattr(context.options, flag) and flag not in context.log.used:
            raise UsageError(
                f"--{flag} is for tables, and {context.name} is {variable.format.name}. Leave it out."
            )
    return replace(variable, context=context)


def load_for_engine(
    path: Path, reading: ReadOptions, options: Options, watcher: Watcher, keep_gaps: bool = False
) -> Variable:
    """The input of a run with these options: streamed if it leaves too little room for the factors."""
    if options.scheduler and (path.exists() or path == Path("-")) and not _is_shareable(path, reading):
        raise UsageError(
            f"Workers cannot read {path} in parts. With --scheduler, give a .npy, HDF5, NetCDF or Zarr input."
        )
    if options.memory and options.memory < LEAST_BUDGET:
        watcher.warn(f"--memory cannot be kept to: any run takes up to about {format_size(LEAST_BUDGET)}.")
    memory = 0 if options.scheduler else int(_MATRIX_SHARE * working_memory(options.memory))
    one_pass = options.one_pass and not keep_gaps  # filling them takes another
    return load_watched(path, reading, watcher, memory=memory, one_pass=one_pass, keep_gaps=keep_gaps)


def load_watched(
    path: Path,
    reading: ReadOptions,
    watcher: Watcher,
    *,
    memory: int,
    keep_gaps: bool,
    one_pass: bool = False,
) -> Variable:
    """Tells the watcher of the progress, and of what the reader chose."""
    with watcher.working(f"reading {path.name}"):
        variable = load(
            path, reading, memory=memory, one_pass=one_pass, keep_gaps=keep_gaps, progress=watcher.transferred
        )
    variable.log.forward(watcher)
    return variable


def _is_shareable(path: Path, reading: ReadOptions) -> bool:
    if not path.is_file():
        return path.is_dir()
    head = peek(path)
    recognised = any(reader.shareable and reader.recognises(head) for reader in READERS)
    return recognised or bool(reading.raw) or has_user_block(path)


def _read_folder(folder: Path, context: ReadContext) -> Variable | DataSet:
    for reader in FOLDER_READERS:
        if reader.recognises(folder):
            context.log.input_bytes = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
            return reader.read(folder, context)
    if manifest.owned_names(folder):
        raise result_error(context, "name the file of one factor")
    raise context.error("this is a folder, and neither a Zarr store nor Cell Ranger's. Name a file in it.")


def _read(source: Source, context: ReadContext) -> Variable | DataSet:
    for _ in range(1 + _MOST_WRAPPINGS):
        if inner := archives.decompressed(source):
            source = inner
            continue
        if archives.is_tar(source.head):
            members = archives.tar_members(source)
        elif archives.is_zip(source.head):
            archive = archives.Zip(source)
            if archive.is_npz:
                return read_npz(archive, context)
            if archive.is_document:
                return read_spreadsheet(archive.source, context)
            members = archive.members
        elif source.path and not source.offset and has_user_block(source.path):
            return read_hdf5(source, context)
        elif reader := next((reader for reader in READERS if reader.recognises(source.head)), None):
            return reader.read(source, context)
        else:
            raise context.error(
                "this is not a format that lowrank reads, and not text, since it holds NUL bytes. "
                "If it is bare numbers, give --raw TYPE:SHAPE. Else save it as .npy, HDF5, NetCDF or CSV."
            )
        from lowrank_cli.formats.trees.cell_ranger_folder import is_cell_ranger_archive, read_cell_ranger

        if is_cell_ranger_archive(members, context):
            return read_cell_ranger(members, context)
        source = members[archives.choose_member(members, context)]()
    raise context.error(
        f"it is wrapped in more than the limit of {_MOST_WRAPPINGS} archives. Unpack it first."
    )
