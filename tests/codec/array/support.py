"""Arrays to compress, and checks that share no code with the codec."""

import io
import zlib
from dataclasses import replace
from fractions import Fraction

import numpy as np

from lowrank_cli.codec.array.encode import to_bytes
from lowrank_cli.codec.array.file import FileReader, FileWriter
from lowrank_cli.codec.array.tiling import Workspace
from lowrank_cli.codec.fields import numbers
from lowrank_cli.codec.targets import Targets
from lowrank_cli.formats.datasets.model import LONE, DataSet


def field(shape, dtype=float, noise=0.01, seed=0):
    """Smooth, with a little noise, within ±1 or over much of an integer type's range."""
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    phase = sum((rng.uniform(1, 6) * x for x in np.ix_(*(np.linspace(0, 1, side) for side in shape))), 0.5)
    values = (np.exp(1j * phase) + noise * rng.uniform(-1, 1, shape)) / (1 + noise)
    if dtype.kind in "iu":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        return np.asarray((low + high) / 2 + 0.49 * (high - low) * values.real).astype(dtype)
    return np.asarray(
        values if dtype.kind == "c" else values.real > 0 if dtype.kind == "b" else values.real, dtype
    )


def exact_squares(A, B):
    """For each finite entry of A, the squared error and its own square, as fractions."""
    assert (B.shape, B.dtype) == (A.shape, A.dtype)
    finite = np.isfinite(A)
    assert A[~finite].tobytes() == B[~finite].tobytes()
    pairs = list(zip(A[finite].tolist(), B[finite].tolist(), strict=True))
    errors = [
        (Fraction(a.real) - Fraction(b.real)) ** 2 + (Fraction(a.imag) - Fraction(b.imag)) ** 2
        for a, b in pairs
    ]
    return errors, [Fraction(a.real) ** 2 + Fraction(a.imag) ** 2 for a, _ in pairs]


def relative_error(A, B):
    A, B = (each.toarray() if hasattr(each, "toarray") else each for each in (A, B))
    finite = np.isfinite(A)
    assert np.array_equal(A[~finite], B[~finite], equal_nan=True)
    return np.linalg.norm(A[finite].astype(complex) - B[finite]) / np.linalg.norm(A[finite].astype(complex))


def in_tiles(monkeypatch, entries):
    monkeypatch.setattr(Workspace, "tile_entries", lambda *_: entries)


def written(variable, bound):
    return to_bytes(DataSet("", variable.format, {LONE: variable}), Targets(bound))


def taken_apart(data):
    """The directory, and the bytes of every tile."""
    reader = FileReader(data, "data")
    entries = reader.directory.in_file_order()
    return reader.directory, [reader.tile(place) for entry in entries for place in entry.places]


def put_together(directory, tiles, edit=lambda data: data):
    """With checksums that match, whatever the parts are. `edit` may change the directory's bytes."""
    writer, tiles = FileWriter(file := io.BytesIO()), iter(tiles)
    entries = [replace(entry, places=list(entry.places)) for entry in directory.entries]
    directory = replace(directory, entries=entries)
    for entry in directory.in_file_order():
        entry.places = [writer.add(next(tiles) or b"\0") for _ in entry.places]
    data = edit(directory.to_bytes())
    checksum = zlib.crc32(file.getvalue()[:5] + data).to_bytes(4, "little")
    return file.getvalue() + data + checksum + numbers(len(data))[::-1]
