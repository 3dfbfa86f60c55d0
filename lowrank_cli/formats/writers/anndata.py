"""A copy of an AnnData file, with some of its elements added or replaced."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.errors import import_extra
from lowrank_cli.formats.io.atomic import atomic_file, check_room
from lowrank_cli.runtime.chunks import row_chunks


def can_extend(source: Path) -> bool:
    """Whether this is an .h5ad file of anndata 0.7 or later, whose groups are all its own."""
    h5py = import_extra("h5py", "hdf5", "Writing AnnData")
    if not (source.is_file() and h5py.is_hdf5(source)):
        return False
    with h5py.File(source, "r") as root:
        links = {name: root.get(name, getlink=True) for name in ("obs", "var", "obsm", "varm", "uns")}
        return None not in (links["obs"], links["var"]) and all(
            link is None or (isinstance(link, h5py.HardLink) and isinstance(root[name], h5py.Group))
            for name, link in links.items()
        )


def write_anndata(path: Path, source: Path, elements: Mapping[str, Any]) -> int:
    """`elements` are arrays, booleans or mappings of them, under names such as obsm/X_pca."""
    h5py = import_extra("h5py", "hdf5", "Writing AnnData")
    check_room(path, source.stat().st_size)
    with atomic_file(path) as file:
        with source.open("rb") as original:
            shutil.copyfileobj(original, file)
        with h5py.File(file, "r+") as root:
            for place, value in elements.items():
                group, _, name = place.partition("/")
                if group not in root:
                    _write(root, group, {})
                if root[group].get(name, getlink=True) is not None:
                    del root[group][name]
                _write(root[group], name, value)
        return file.seek(0, 2)


def _write(parent: Any, name: str, value: Any) -> None:
    if isinstance(value, Mapping):
        node, encoding = parent.create_group(name), ("dict", "0.1.0")
        for key, each in value.items():
            _write(node, key, each)
    elif np.ndim(value):
        node, encoding = parent.create_dataset(name, value.shape, value.dtype), ("array", "0.2.0")
        for rows in row_chunks(value):
            node[rows] = value[rows]
    else:
        node, encoding = parent.create_dataset(name, data=value), ("numeric-scalar", "0.2.0")
    node.attrs["encoding-type"], node.attrs["encoding-version"] = encoding
