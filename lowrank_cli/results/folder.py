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

from lowrank_cli.formats import manifest
from lowrank_cli.formats.binary import flat, npy
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.atomic import link_target, translate_write_errors
from lowrank_cli.formats.io.source import open_source, translate_errors
from lowrank_cli.formats.io.temporary import REPLACED, temporary_folder
from lowrank_cli.formats.load import load
from lowrank_cli.formats.metadata import LABEL_NAMES
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.origin import Origin
from lowrank_cli.formats.variable import Variable
from lowrank_cli.formats.writers.arrays import BlockArray, label_cell, write_market, write_npy, write_table
from lowrank_cli.results.contents import LARGEST_IN_MEMORY, Contents, allocate, as_matrix, check_meta
from lowrank_cli.runtime.chunks import CHUNK_BYTES
from lowrank_cli.runtime.interruption import uninterrupted
from lowrank_cli.runtime.scratch import release
from lowrank_cli.runtime.types import Array


def write_folder(path: Path, contents: Contents, suffix: str) -> int:
    # Text keeps neither a precision nor the shape of an empty matrix, so the manifest does.
    files: dict[str, Any] = {}
    with atomic_folder(path) as folder:
        for name, array in contents.arrays.items():
            files[f"{name}.{suffix}"] = {"shape": array.shape, "dtype": array.dtype.name}
            with durable(folder / f"{name}.{suffix}") as file:
                _write_array(file, name, array, suffix)
        for name, texts in contents.labels.items():
            files[f"{name}.csv"] = {"shape": [len(texts)], "dtype": "str"}
            with durable(folder / f"{name}.csv") as file:
                file.writelines(f"{label_cell(text)}\n".encode() for text in texts)
        with durable(folder / manifest.NAME) as file:
            file.write(json.dumps({**contents.meta, "files": files}, indent=2).encode() + b"\n")
        return sum(file.stat().st_size for file in folder.iterdir())


def read_folder(folder: Path, context: ReadContext) -> Contents:
    if (meta := manifest.read(folder)) is None:
        raise context.error(
            f"this folder has no {manifest.NAME} of lowrank's. Name the output of one of its commands."
        )
    names = [Path(file).stem for file in meta["files"]]
    check_meta(meta, [name for name in names if name not in LABEL_NAMES], context)
    arrays, labels = {}, {}
    for file, entry in meta.pop("files").items():
        name = Path(file).stem
        if file not in manifest.POSSIBLE_NAMES:
            raise context.damaged(f"its manifest lists {file!r}")
        if name in LABEL_NAMES:
            labels[name] = _read_labels(folder / file)
            continue
        with translate_errors(context, KeyError, TypeError, ValueError, SyntaxError):
            shape, dtype = tuple(map(int, entry["shape"])), np.dtype(entry["dtype"])
            npy.require_numbers(dtype, context)
            arrays[name] = _read_array(folder / file, shape, dtype)
    return Contents(arrays, meta, labels)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """An empty folder whose files take the place of the result in `path`. Other files there stay."""
    with translate_write_errors(path):
        target = link_target(path)
        exists = target.is_dir()
        with temporary_folder(target if exists else target.parent) as stage:
            yield stage
            with uninterrupted():
                if exists:
                    _exchange(stage, target)
                else:
                    stage.rename(target)


def _exchange(stage: Path, folder: Path) -> None:
    """Move every old file out before any new one moves in, and undo it all on failure."""
    # The manifest leaves first and arrives last, so that even a power cut leaves no readable mix.
    new = sorted(
        (file.name for file in stage.iterdir()), key=lambda name: name in (manifest.NAME, manifest.PCA_MODEL)
    )
    manifest.check_foreign(folder, new)
    backup = stage / REPLACED
    backup.mkdir()
    moves = [(folder / name, backup / name) for name in manifest.owned_names(folder)]
    moves += [(stage / name, folder / name) for name in new]
    try:
        for origin, destination in moves:
            origin.rename(destination)
    except BaseException:
        for origin, destination in reversed(moves):
            if not os.path.lexists(origin):
                destination.rename(origin)
        raise


@contextmanager
def durable(path: Path) -> Iterator[BinaryIO]:
    with path.open("xb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _write_array(file: BinaryIO, name: str, array: Array, suffix: str) -> None:
    if suffix == "npy":
        write_npy(file, BlockArray.of(array))
    elif suffix == "mtx":
        write_market(file, BlockArray.of(as_matrix(name, array)))
    elif array.size:
        write_table(file, BlockArray.of(as_matrix(name, array)), ",")


def _read_array(path: Path, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    context = ReadContext.of(path)
    if path.suffix == ".npy":
        source = open_source(path, context)
        header = npy.read_header(source, context)
        npy.require_numbers(header.dtype, context)
        return flat.read_values(source, header, context, partial(allocate, path.stem, context.budget))
    array = allocate(path.stem, context.budget, shape, dtype)
    if array.size:
        _fill(
            as_matrix(path.stem, array),
            load(path, ReadOptions(labels="none"), memory=LARGEST_IN_MEMORY),
            context,
        )
    return array


def _fill(target: Array, variable: Variable, context: ReadContext) -> None:
    matrix = variable.values
    if variable.shape != target.shape or (matrix.dtype.kind == "c" and target.dtype.kind != "c"):
        raise context.damaged(f"it does not hold the {target.shape} {target.dtype} of {manifest.NAME}")
    start = 0
    for block in matrix.blocks(CHUNK_BYTES) if variable.streamed else [matrix]:
        with np.errstate(all="ignore"):
            target[start : start + block.shape[0]] = block
        start += block.shape[0]
        release(target)


def _read_labels(path: Path) -> list[str]:
    with translate_errors(Origin(str(path)), csv.Error, UnicodeError):
        rows = csv.reader(io.StringIO(path.read_bytes().decode("utf-8-sig"), newline=""))
        return [row[0].removeprefix("'") for row in rows if row]
