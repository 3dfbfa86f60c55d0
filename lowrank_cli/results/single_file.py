"""Factors in one file: .npz or .mat."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.engine.forms import SLOTS
from lowrank_cli.errors import InputError
from lowrank_cli.formats import manifest
from lowrank_cli.formats.binary import matlab
from lowrank_cli.formats.binary.npz import Npz
from lowrank_cli.formats.choose import is_result
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io import archives
from lowrank_cli.formats.io.atomic import atomic_file
from lowrank_cli.formats.io.source import Source, open_source, translate_errors
from lowrank_cli.formats.metadata import LABEL_NAMES
from lowrank_cli.formats.signatures import is_mat
from lowrank_cli.formats.writers.arrays import BlockArray, write_npz
from lowrank_cli.formats.writers.matlab import check_size, write_mat, write_sparse
from lowrank_cli.results.contents import Contents, allocate, as_matrix, check_meta

_LABEL_BLOCK_BYTES = 1 << 20


def write_file(path: Path, contents: Contents) -> int:
    meta = json.dumps(contents.meta)
    with atomic_file(path) as file:
        if path.suffix.lower() == ".mat":
            write_mat(file, {**_matlab_matrices(path, contents), "meta": meta, **contents.labels})
            for name, array in contents.arrays.items():
                if not isinstance(array, np.ndarray):
                    write_sparse(file, name, array.tocsc())
        else:
            arrays = contents.arrays | {"meta": np.array(meta)}
            labels = {name: _label_array(texts) for name, texts in contents.labels.items()}
            write_npz(file, {name: BlockArray.of(array) for name, array in arrays.items()} | labels)
        return file.tell()


def read_file(path: Path, context: ReadContext) -> Contents:
    items = _items(open_source(path, context), ("meta", *SLOTS, *LABEL_NAMES))
    if not is_result(items) or not isinstance(items["meta"], str):
        raise context.error("this is not a result of lowrank. Name a file that one of its commands wrote.")
    try:
        meta = json.loads(items.pop("meta"))
    except ValueError as error:
        raise context.damaged("its meta is not JSON") from error
    labels = {name: texts for name in LABEL_NAMES if (texts := items.pop(name, None)) is not None}
    check_meta(meta, list(items), context)
    if unread := [name for name, array in items.items() if array is None]:
        raise context.damaged(f"{unread[0]} is not a dense array of numbers")
    return Contents(items, meta, labels)


def factors_meta(path: Path) -> dict[str, Any] | None:
    """None unless lowrank wrote the file. The factors themselves are not read."""
    try:
        items = _items(open_source(path, ReadContext.of(path)), ("meta",)) if path.is_file() else {}
        meta = json.loads(items["meta"]) if is_result(items) else None
    except (InputError, OSError, ValueError, TypeError):
        return None
    return meta if isinstance(meta, dict) and "format_version" in meta else None


def stored_meta(path: Path) -> dict[str, Any] | None:
    """Of a file or a folder of factors, or a PCA's folder."""
    return manifest.read(path) or factors_meta(path / manifest.PCA_MODEL if path.is_dir() else path)


def _label_array(texts: list[str]) -> BlockArray:
    """In blocks, since NumPy pads every label to the longest, at four bytes a character."""
    dtype = np.dtype((str, max(1, max(map(len, texts), default=0))))
    step = max(1, _LABEL_BLOCK_BYTES // dtype.itemsize)
    blocks = (np.array(texts[start : start + step], dtype) for start in range(0, len(texts), step))
    return BlockArray((len(texts),), dtype, blocks)


def _matlab_matrices(path: Path, contents: Contents) -> dict[str, BlockArray]:
    matrices = {}
    for name, array in contents.arrays.items():
        if isinstance(array, np.ndarray):
            matrices[name] = BlockArray.of(as_matrix(name, array + 1 if SLOTS[name].indices else array))
            check_size(path, name, matrices[name])
    return matrices


def _items(source: Source, wanted: tuple[str, ...]) -> dict[str, Any]:
    """Every name in the file, with the value of those that are wanted and of the right kind."""
    context = source.context
    if is_mat(source.head):
        variables = matlab.variables(source.with_random_access())
        return {each.name: _from_mat(each, context) if each.name in wanted else None for each in variables}
    if not archives.is_zip(source.head):
        return {}
    arrays = Npz(archives.Zip(source))
    if not is_result(arrays.headers):
        return {}
    return {name: _from_npz(arrays, name, context) if name in wanted else None for name in arrays.headers}


def _from_npz(arrays: Npz, name: str, context: ReadContext) -> Any:
    array = arrays.read(name, partial(allocate, name, context.budget))
    if name in SLOTS:
        return array
    with translate_errors(context, ValueError, SystemError):  # what is not a code point
        return (
            array.tolist() if array.dtype.kind == "U" and array.ndim == (0 if name == "meta" else 1) else None
        )


def _from_mat(variable: matlab.Element, context: ReadContext) -> Any:
    if variable.name == "meta":
        return variable.read_text() if variable.kind == matlab.CHAR else None
    if variable.name in LABEL_NAMES:
        return variable.read_texts() if variable.kind == matlab.CELL else None
    if variable.kind == matlab.SPARSE and SLOTS[variable.name].sparse:
        return variable.read_sparse()
    if variable.kind not in matlab.CLASSES:
        return None
    array, slot = variable.read_dense(partial(allocate, variable.name, context.budget)), SLOTS[variable.name]
    if slot.indices:
        array -= 1  # MATLAB counts from 1
    return array.reshape(-1) if len(slot.axes) == 1 else array
