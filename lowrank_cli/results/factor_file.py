"""Result files: factors with the figures of their run, as .npz, .mat or a folder."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.errors import InputError, UsageError
from lowrank_cli.formats.binary import matlab
from lowrank_cli.formats.binary.npz import Npz
from lowrank_cli.formats.choose import is_result
from lowrank_cli.formats.context import Job
from lowrank_cli.formats.io import archives
from lowrank_cli.formats.io.atomic import atomic_file, check_room
from lowrank_cli.formats.io.source import Source, explained, open_source
from lowrank_cli.formats.writers import arrays as writers
from lowrank_cli.formats.writers import matlab as matlab_writer
from lowrank_cli.formats.writers.arrays import Dense
from lowrank_cli.results import manifest
from lowrank_cli.results.factors import (
    FORMAT_VERSION,
    VECTORS,
    Factors,
    allocate,
    as_matrix,
    parse_meta,
    validate,
)
from lowrank_cli.results.folder import read_folder, write_folder
from lowrank_cli.results.manifest import ARRAY_NAMES, FOLDER_FORMATS, LABEL_NAMES

__all__ = [
    "FOLDER_FORMATS",
    "FORMAT_VERSION",
    "Factors",
    "read_factors",
    "write_factors",
    "written_by_lowrank",
]


def write_factors(path: Path, factors: Factors, folder_format: str | None = None) -> int:
    """Write a folder if a format is given, else .mat by its suffix, else .npz. Returns the bytes written."""
    if folder_format not in (None, *FOLDER_FORMATS):
        raise UsageError(f"--format must be one of {', '.join(FOLDER_FORMATS)}, not {folder_format!r}.")
    meta = json.dumps(
        {**factors.meta, "format_version": FORMAT_VERSION}, default=lambda value: value.tolist()
    )
    check_room(path, sum(array.nbytes for array in factors.arrays.values()))
    if folder_format:
        return write_folder(path, replace(factors, meta=json.loads(meta)), folder_format)
    with atomic_file(path) as file:
        if path.suffix.lower() == ".mat":
            matlab_writer.write_mat(file, {**_matlab_matrices(path, factors), "meta": meta, **factors.labels})
        else:
            texts = {name: np.array(text, str) for name, text in {"meta": meta, **factors.labels}.items()}
            writers.write_npz(
                file, {name: Dense.of(array) for name, array in (factors.arrays | texts).items()}
            )
        return file.tell()


def read_factors(path: Path) -> Factors:
    job = Job(str(path))
    with explained(job):
        factors = read_folder(path, job) if path.is_dir() else _read_file(open_source(path, job), job)
    validate(factors, job)
    return factors


def written_by_lowrank(path: Path) -> bool:
    """Whether this is a result file or folder, of any version. The factors themselves are not read."""
    try:
        if not path.is_file():
            return manifest.read(path) is not None
        contents = _contents(open_source(path, Job(str(path))), ("meta",))
        return is_result(contents) and "format_version" in json.loads(contents["meta"])
    except (InputError, OSError, ValueError, TypeError):
        return False


def _matlab_matrices(path: Path, factors: Factors) -> dict[str, Dense]:
    matrices = {}
    for name, array in factors.arrays.items():
        matrices[name] = Dense.of(as_matrix(name, array + 1 if name == "columns" else array))
        matlab_writer.check_size(path, name, matrices[name])
    return matrices


def _read_file(source: Source, job: Job) -> Factors:
    contents = _contents(source, ("meta", *ARRAY_NAMES, *LABEL_NAMES))
    if not is_result(contents) or not isinstance(contents["meta"], str):
        raise job.error(
            "this is not a result of lowrank. Name a file that factor, svd or compress-image wrote."
        )
    meta = parse_meta(contents["meta"], job)
    arrays = {name: array for name, array in contents.items() if name in ARRAY_NAMES and array is not None}
    return Factors(arrays, meta, *map(contents.get, LABEL_NAMES))


def _contents(source: Source, wanted: tuple[str, ...]) -> dict[str, Any]:
    """Every name in the file, with the value of those that are wanted and of the right kind."""
    if matlab.is_mat(source.head):
        found = matlab.variables(source.with_random_access())
        return {item.name: _from_mat(item, source.job) if item.name in wanted else None for item in found}
    if not archives.is_zip(source.head):
        return {}
    arrays = Npz(archives.Zip(source))
    if not is_result(arrays.headers):
        return {}
    return {name: _from_npz(arrays, name, source.job) if name in wanted else None for name in arrays.headers}


def _from_npz(arrays: Npz, name: str, job: Job) -> Any:
    array = arrays.read(name, partial(allocate, name, job))
    if name in ARRAY_NAMES:
        return array
    with explained(job, ValueError, SystemError):  # what is not a code point
        return array.tolist() if array.dtype.kind == "U" and array.ndim == (name != "meta") else None


def _from_mat(variable: matlab.Variable, job: Job) -> Any:
    if variable.name == "meta":
        return variable.read_text() if variable.kind == matlab.CHAR else None
    if variable.name in LABEL_NAMES:
        return variable.read_texts() if variable.kind == matlab.CELL else None
    if variable.kind not in matlab.CLASSES:
        return None
    array = variable.read_dense(partial(allocate, variable.name, job))
    if variable.name == "columns":
        array -= 1  # MATLAB counts from 1
    return array.reshape(-1) if variable.name in VECTORS else array
