"""The one way in. A file's content says what it is; its name does not."""

import io
from pathlib import Path
from typing import Any

from lowrank_cli.errors import UsageError
from lowrank_cli.formats.binary import matlab, matlab4, npy, npz
from lowrank_cli.formats.choose import result_error
from lowrank_cli.formats.context import Job, MatrixFile
from lowrank_cli.formats.io import archives
from lowrank_cli.formats.io.source import Progress, Source, explained, open_source
from lowrank_cli.formats.picture import samples as picture
from lowrank_cli.formats.text import lines as text
from lowrank_cli.formats.text.market.header import is_market
from lowrank_cli.formats.text.market.read import read_market
from lowrank_cli.formats.text.table.read import read_table
from lowrank_cli.formats.trees import read as hierarchy
from lowrank_cli.results import manifest

__all__ = ["LABELS", "MatrixFile", "is_shareable", "load"]

LABELS = ("auto", "none", "rows", "columns", "both")
_MOST_WRAPPINGS = 4
_OTHER_FORMATS = {
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Pipe it in: zstd -dc FILE | lowrank factor - -o OUT",
    b"7z\xbc\xaf\x27\x1c": "a 7-Zip archive. Unpack it first",
    b"\xd0\xcf\x11\xe0": "an Excel workbook or office document. Save the sheet as CSV",
    b"PAR1\x15": "a Parquet file. Save the table as CSV or .npy",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a Python pickle, which is never opened. Save the matrix with numpy.save",
    ),
}


def load(
    path: Path,
    *,
    key: str | None = None,
    labels: str = "auto",
    memory: int | None = None,
    one_pass: bool = False,
    progress: Progress | None = None,
) -> MatrixFile:
    """Read the matrix in `path`, or on standard input if that is "-".

    A matrix that needs more than `memory` bytes comes back as a RowSource. With `one_pass`, a pipe is
    not copied to disk, and can be read only once. `progress` is told the bytes read and their total.
    """
    if labels not in LABELS:
        raise UsageError(f"--labels must be one of {', '.join(LABELS)}, not {labels!r}.")
    job = Job("standard input" if path == Path("-") else str(path), key, labels, memory, one_pass)
    with explained(job):
        is_folder = path != Path("-") and path.is_dir()
        job.found.matrix = (
            _read_folder(path, job) if is_folder else _read(open_source(path, job, progress), job)
        )
    if job.key is not None:
        job.warn("--key was not used: the file holds a single matrix.")
    if labels != "auto" and not job.found.format.startswith("table"):
        job.warn("--labels was not used: the file is not a table.")
    return job.found


def is_shareable(path: Path) -> bool:
    """Whether this is an uncompressed .npy, HDF5 or Zarr input, of which a cluster can read parts."""
    if not path.is_file():
        return path.is_dir()
    job = Job(str(path))
    with explained(job):
        head = open_source(path, job).head
    return head.startswith(npy.MAGIC) or hierarchy.is_hdf5(head)


def _read_folder(folder: Path, job: Job) -> Any:
    if hierarchy.is_zarr(folder):
        return hierarchy.read_zarr(folder, job)
    if manifest.read(folder):
        raise result_error(job, "name the file of one factor")
    raise job.error("this is a folder, and not a Zarr store. Name a file in it.")


def _read(source: Source, job: Job) -> Any:
    for _ in range(1 + _MOST_WRAPPINGS):
        if inner := archives.decompressed(source):
            source = inner
        elif archives.is_tar(source.head):
            source = archives.tar_member(source)
        elif archives.is_zip(source.head):
            archive = archives.Zip(source)
            if archive.is_npz:
                return npz.read_npz(archive, job)
            source = archive.open_matrix()
        else:
            return _read_unwrapped(source, job)
    raise job.error(f"it is wrapped in more than the limit of {_MOST_WRAPPINGS} archives. Unpack it first.")


def _read_unwrapped(source: Source, job: Job) -> Any:
    head = source.head
    if head.startswith(npy.MAGIC):
        return npy.read_npy(source, job)
    if hierarchy.is_hdf5(head):
        return hierarchy.read_hdf5(source, job)
    if matlab.is_mat(head):
        return matlab.read_mat(source, job)
    if matlab4.is_mat4(head):
        return matlab4.read_mat4(source, job)
    if picture.is_picture(head):
        return _read_picture(source, job)
    for magic, description in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise job.error(f"this is {description}.")
    if not text.is_text(head):
        raise job.error(
            "this is not a format that lowrank reads, and not text, since it holds NUL bytes. "
            "Save the matrix as Matrix Market, .npy, .npz, .mat, HDF5 or CSV."
        )
    chunks = text.chunks(source, job)
    return read_market(chunks, source, job) if is_market(text.preview(head)) else read_table(chunks, job)


def _read_picture(source: Source, job: Job) -> Any:
    def admit(count: int, dtype: Any) -> None:
        job.require(job.dense_bytes(count, dtype), "Scale the image down.")

    job.found.format = "image"
    image = picture.read_picture(io.BufferedReader(source.with_random_access()), job.name, admit)
    job.found.warnings += image.warnings
    matrix, job.found.picture = image.stacked(), image.layout()
    admit(matrix.size, matrix.dtype)  # the header does not show all 16-bit colour
    return matrix
