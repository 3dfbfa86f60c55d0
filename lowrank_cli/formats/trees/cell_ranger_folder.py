"""Cell Ranger's folder: a Matrix Market file of genes × cells, and the names of each."""

import re
from dataclasses import replace
from pathlib import Path

from lowrank_cli.formats.choose import listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.conventions.cell_ranger import describe_counts
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.formats.io.archives import decompressed
from lowrank_cli.formats.io.source import Source, open_source
from lowrank_cli.formats.text.market.read import read_market

# GEO puts the sample's name before that of each file.
_MATRIX = re.compile(r"([^.].*)?matrix\.mtx(\.gz)?")


def is_cell_ranger_folder(folder: Path) -> bool:
    return bool(_prefixes(folder))


def read_cell_ranger_folder(folder: Path, context: ReadContext) -> Dataset:
    from scipy.sparse import csr_array  # slow to import

    from lowrank_cli.formats.trees.compressed import transposed

    prefix = _choose_sample(_prefixes(folder), context)
    kinds = ("matrix.mtx",), ("barcodes.tsv",), ("features.tsv", "genes.tsv")
    paths = [_find(folder, [prefix + name for name in names], context) for names in kinds]
    barcodes, features = (_read_fields(path, context) for path in paths[1:])
    with _open(paths[0], context) as source:
        stored = read_market(source, source.context)
    if stored.shape != (len(features), len(barcodes)):
        raise context.error(
            f"{paths[0].name} is {stored.shape[0]}×{stored.shape[1]}, but {paths[2].name} lists "
            f"{len(features)} genes and {paths[1].name} {len(barcodes)} cells. Check that the files belong "
            "together, or name the matrix file itself to read it as stored."
        )
    values = (
        transposed(stored.values, stored.shape, context) if stored.streamed else csr_array(stored.values.T)
    )
    context.log.input_bytes = sum(path.stat().st_size for path in paths)
    # A feature's line has its id, its name and, since version 3, its type.
    names, types = [fields[:2][-1] for fields in features], [fields[2] for fields in features if fields[2:]]
    metadata = describe_counts([fields[0] for fields in barcodes], names, types, context)
    return Dataset(values, "Cell Ranger folder", metadata)


def _prefixes(folder: Path) -> list[str]:
    return sorted({match[1] or "" for path in folder.iterdir() if (match := _MATRIX.fullmatch(path.name))})


def _choose_sample(prefixes: list[str], context: ReadContext) -> str:
    samples = {prefix.rstrip("_-.") or "matrix": prefix for prefix in prefixes}
    if context.key is None and len(prefixes) == 1:
        return prefixes[0]
    if (name := (context.key or "").rstrip("_-.")) not in samples:
        raise context.error(f"it holds the samples {listing(list(samples))}. Choose one with --key NAME.")
    context.log.used.add("key")
    return samples[name]


def _find(folder: Path, names: list[str], context: ReadContext) -> Path:
    paths = (folder / (name + suffix) for name in names for suffix in ("", ".gz"))
    if path := next(filter(Path.is_file, paths), None):
        return path
    raise context.error(
        f"this is a folder with a matrix, but without Cell Ranger's {' or '.join(names)}. Put that file "
        "there, or name the matrix file itself to read it as stored."
    )


def _open(path: Path, context: ReadContext) -> Source:
    source = open_source(path, replace(context, name=str(path)))
    return decompressed(source) or source


def _read_fields(path: Path, context: ReadContext) -> list[list[str]]:
    with _open(path, context) as source:
        lines = source.read().decode("utf-8-sig", errors="replace").splitlines()
    return [line.split("\t") for line in lines if line.strip()]
