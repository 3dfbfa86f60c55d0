"""Cell Ranger's folder, packed or not: a Matrix Market file of genes × cells, and the names of each."""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path

from lowrank_cli.formats.choose import listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.cell_ranger import describe_counts
from lowrank_cli.formats.io.archives import Members, decompressed, named_by_key
from lowrank_cli.formats.io.source import Source, open_source
from lowrank_cli.formats.text.market.read import read_market
from lowrank_cli.formats.variable import Format, Variable

# GEO puts the sample's name before that of each file.
_MATRIX = re.compile(r"((?:.*/)?(?:[^./][^/]*)?)matrix\.mtx(\.gz)?")
_KINDS = ("matrix.mtx",), ("barcodes.tsv",), ("features.tsv", "genes.tsv")


def is_cell_ranger_folder(folder: Path) -> bool:
    return bool(_prefixes([path.name for path in folder.iterdir()]))


def is_cell_ranger_archive(names: Collection[str], context: ReadContext) -> bool:
    """Unless --key names one of its files, which is then read as stored."""
    whole = (all(_find(names, prefix, kind) for kind in _KINDS) for prefix in _prefixes(names))
    return any(whole) and not named_by_key(names, context)


def read_cell_ranger_folder(folder: Path, context: ReadContext) -> Variable:
    def opened(path: Path) -> Source:
        sizes.append(path.stat().st_size)
        return open_source(path, replace(context, name=str(path)))

    sizes: list[int] = []
    variable = read_cell_ranger({path.name: partial(opened, path) for path in folder.iterdir()}, context)
    context.log.input_bytes = sum(sizes)
    return variable


def read_cell_ranger(files: Members, context: ReadContext) -> Variable:
    from scipy.sparse import csr_array  # slow to import

    from lowrank_cli.formats.io.sparse_rows import transposed

    prefix = _choose_sample(_prefixes(files), context)
    paths = [_find(files, prefix, kind) for kind in _KINDS]
    if not all(paths):
        lacking = " or ".join(prefix + name for name in _KINDS[paths.index("")])
        raise context.error(
            f"this is a folder with a matrix, but without Cell Ranger's {lacking}. Put that file "
            "there, or name the matrix file itself to read it as stored."
        )
    barcodes, features = (_read_fields(files[path]()) for path in paths[1:])
    with _plain(files[paths[0]]()) as source:
        stored = read_market(source, source.context)
    if stored.shape != (len(features), len(barcodes)):
        raise context.error(
            f"{paths[0]} is {stored.shape[0]}×{stored.shape[1]}, but {paths[2]} lists "
            f"{len(features)} genes and {paths[1]} {len(barcodes)} cells. Check that the files belong "
            "together, or name the matrix file itself to read it as stored."
        )
    values = transposed(stored.values, context) if stored.streamed else csr_array(stored.values.T)
    # A feature's line has its id, its name and, since version 3, its type.
    names, types = [fields[:2][-1] for fields in features], [fields[2] for fields in features if fields[2:]]
    metadata = describe_counts([fields[0] for fields in barcodes], names, types, context)
    return Variable(values, Format("Cell Ranger folder"), metadata)


def _prefixes(names: Collection[str]) -> list[str]:
    return sorted({match[1] for name in names if (match := _MATRIX.fullmatch(name))})


def _choose_sample(prefixes: list[str], context: ReadContext) -> str:
    samples = {prefix.rstrip("_-./") or "matrix": prefix for prefix in prefixes}
    if context.key is None and len(prefixes) == 1:
        return prefixes[0]
    if (name := (context.key or "").rstrip("_-./")) not in samples:
        raise context.error(f"it holds the samples {listing(list(samples))}. Choose one with --key NAME.")
    context.log.used.add("key")
    return samples[name]


def _find(names: Collection[str], prefix: str, kind: tuple[str, ...]) -> str:
    spellings = (prefix + name + suffix for name in kind for suffix in ("", ".gz"))
    return next((name for name in spellings if name in names), "")


def _plain(source: Source) -> Source:
    return decompressed(source) or source


def _read_fields(stored: Source) -> list[list[str]]:
    with _plain(stored) as source:
        lines = source.read().decode("utf-8-sig", errors="replace").splitlines()
    return [line.split("\t") for line in lines if line.strip()]
