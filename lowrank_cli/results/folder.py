"""A result as a folder: one file for each factor and each list of labels, and a manifest."""

import csv
import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from lowrank_cli.engine.memory import CHUNK_BYTES, release
from lowrank_cli.engine.types import Array, RowSource
from lowrank_cli.formats.binary import npy
from lowrank_cli.formats.context import Job
from lowrank_cli.formats.io.atomic import atomic_folder
from lowrank_cli.formats.io.source import explained, open_source
from lowrank_cli.formats.load import load
from lowrank_cli.formats.writers import arrays as writers
from lowrank_cli.formats.writers.arrays import Dense
from lowrank_cli.results import manifest
from lowrank_cli.results.factors import LARGEST_IN_MEMORY, Factors, allocate, as_matrix, check_version


def write_folder(path: Path, factors: Factors, suffix: str) -> int:
    # Text keeps neither a precision nor the shape of an empty matrix, so the manifest does.
    files: dict[str, Any] = {}
    with atomic_folder(path) as folder:
        for name, array in factors.arrays.items():
            files[f"{name}.{suffix}"] = {"shape": array.shape, "dtype": array.dtype.name}
            with _durable(folder / f"{name}.{suffix}") as file:
                _write_array(file, name, array, suffix)
        for name, texts in factors.labels.items():
            files[f"{name}.csv"] = {"shape": [len(texts)], "dtype": "str"}
            with _durable(folder / f"{name}.csv") as file:
                file.writelines(f"{writers.label_cell(text)}\n".encode() for text in texts)
        with _durable(folder / manifest.NAME) as file:
            file.write(json.dumps({**factors.meta, "files": files}, indent=2).encode() + b"\n")
        return sum(file.stat().st_size for file in folder.iterdir())


def read_folder(folder: Path, job: Job) -> Factors:
    if (meta := manifest.read(folder)) is None:
        raise job.error(f"this folder has no {manifest.NAME} of lowrank's. Name the output of factor or svd.")
    check_version(meta, job)
    arrays, labels = {}, {}
    for file, entry in meta.pop("files").items():
        name = Path(file).stem
        if file not in manifest.RESERVED_NAMES:
            raise job.damaged(f"its manifest lists {file!r}")
        if name in manifest.LABEL_NAMES:
            labels[name] = _read_labels(folder / file)
            continue
        with explained(job, KeyError, TypeError, ValueError, SyntaxError):
            shape, dtype = tuple(map(int, entry["shape"])), np.dtype(entry["dtype"])
            npy.require_numbers(dtype, job)
            arrays[name] = _read_array(folder / file, shape, dtype)
    return Factors(arrays, meta, **labels)


@contextmanager
def _durable(path: Path) -> Iterator[BinaryIO]:
    with path.open("xb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _write_array(file: BinaryIO, name: str, array: Array, suffix: str) -> None:
    if suffix == "npy":
        writers.write_npy(file, Dense.of(array))
    elif suffix == "mtx":
        writers.write_market(file, Dense.of(as_matrix(name, array)))
    elif array.size:
        writers.write_table(file, Dense.of(as_matrix(name, array)), ",")


def _read_array(path: Path, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    job = Job(str(path))
    if path.suffix == ".npy":
        source = open_source(path, job)
        header = npy.read_header(source, job)
        npy.require_numbers(header.dtype, job)
        return npy.read_values(source, header, job, partial(allocate, path.stem, job))
    array = allocate(path.stem, job, shape, dtype)
    if array.size:
        _fill(as_matrix(path.stem, array), load(path, labels="none", memory=LARGEST_IN_MEMORY).matrix, job)
    return array


def _fill(target: Array, matrix: Any, job: Job) -> None:
    streamed = isinstance(matrix, RowSource)
    shape = (matrix.rows, matrix.columns) if streamed else matrix.shape
    if shape != target.shape or (matrix.dtype.kind == "c") > (target.dtype.kind == "c"):
        raise job.damaged(f"it does not hold the {target.shape} {target.dtype} of {manifest.NAME}")
    start = 0
    for block in matrix.blocks(CHUNK_BYTES) if streamed else [matrix]:
        with np.errstate(all="ignore"):
            target[start : start + block.shape[0]] = block
        start += block.shape[0]
        release(target)


def _read_labels(path: Path) -> list[str]:
    with explained(Job(str(path)), csv.Error, UnicodeError):
        rows = csv.reader(io.StringIO(path.read_bytes().decode("utf-8-sig"), newline=""))
        return [row[0].removeprefix("'") for row in rows if row]
