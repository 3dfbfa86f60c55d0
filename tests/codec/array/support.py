"""Arrays to compress, and checks that share no code with the codec."""

import io
import zlib
from fractions import Fraction

import numpy as np

from lowrank_cli.codec.array import encode
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.header import Header, Provenance
from lowrank_cli.codec.array.tiling import Workspace
from lowrank_cli.codec.fields import numbers
from lowrank_cli.runtime.watcher import Watcher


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


def in_slabs(monkeypatch, entries):
    monkeypatch.setattr(Workspace, "slab_entries", lambda *_: entries)


def written(variable, target):
    provenance = Provenance(metadata=variable.metadata)
    encode.write_array(file := io.BytesIO(), variable, target, provenance, None, Watcher())
    return file.getvalue()


def taken_apart(data):
    reader = FileReader(io.BytesIO(data), "data")
    return reader.header, list(reader.slabs())


def put_together(header, slabs):
    """With checksums that match, whatever the parts are."""
    pieces = [header.to_bytes() if isinstance(header, Header) else header]
    checksum = zlib.crc32(pieces[0])
    for slab in slabs:
        checksum = zlib.crc32(framed := numbers(len(slab)) + slab, checksum)
        pieces += [framed, checksum.to_bytes(4, "little")]
    return b"".join(pieces)
