"""Entries less their column's origin, which NumPy would copy into double precision before it used them."""

from functools import reduce
from operator import add

import numpy as np

from lowrank_cli.runtime.llvm import Pointer, Value, kernel, loop
from lowrank_cli.runtime.types import Array, Block

_LANES = 8


def dense_sums(A: Array, origin: Array, run: int) -> Array:
    """For a C-contiguous A: the sums of each column's deviations, and of their squares."""
    totals, origin = np.zeros((2, A.shape[1])), np.ascontiguousarray(origin)
    for start in range(0, len(A), run):
        rows, sums = A[start : start + run], np.zeros_like(totals)
        _dense_sums(rows, *rows.shape, origin, *sums)
        totals += sums
    return totals


def sparse_sums(A: Block, entries: slice, origin: Array) -> Array:
    """The same for these stored entries of a CSR matrix, and how many of them each column has."""
    totals = np.zeros((A.shape[1], 4))  # a column's figures share a cache line
    _sparse_sums(
        A.indices, A.data, entries.start, entries.stop, np.ascontiguousarray(origin), np.ones(1), totals
    )
    return totals.T[:3]


def deviations(A: Array, origin: Array, out: Array) -> Array:
    """out ← A − origin, rounded once. Both are C-contiguous."""
    _deviations(A, *A.shape, np.ascontiguousarray(origin), out)
    return out


def _in_steps(count: Value, step: int) -> tuple[tuple[Value | int, Value, int], ...]:
    """Ranges that reach `count`: in these steps, and then singly."""
    whole = count // step * step
    return (0, whole, step), (whole, count, 1)


def _deviation(entries: Pointer, origin: Pointer, lanes: int, ahead: Value | int) -> Value:
    (entries + ahead).prefetch()
    return entries.load(lanes, float) - origin.load(lanes)


@kernel
def _dense_sums(A: Pointer, m: Value, n: Value, origin: Pointer, sums: Pointer, squares: Pointer) -> None:
    for first, last, rows in _in_steps(m, 4):
        for i in loop(first, last, rows):
            for start, stop, lanes in _in_steps(n, _LANES):
                for j in loop(start, stop, lanes):
                    terms = [
                        _deviation(A + ((i + r) * n + j), origin + j, lanes, n * rows) for r in range(rows)
                    ]
                    (sums + j).add(reduce(add, terms))
                    (squares + j).add(reduce(add, (term * term for term in terms)))


@kernel
def _sparse_sums(
    columns: Pointer, values: Pointer, first: Value, end: Value, origin: Pointer, one: Pointer, out: Pointer
) -> None:
    for p in loop(first, end):
        deviation = (values + p).load(1, float) - origin[columns[p]]
        for place, term in enumerate((deviation, deviation * deviation, one[0])):
            (out + (columns[p] * 4 + place)).add(term)


@kernel
def _deviations(A: Pointer, m: Value, n: Value, origin: Pointer, out: Pointer) -> None:
    for i in loop(0, m):
        for start, stop, lanes in _in_steps(n, _LANES):
            for j in loop(start, stop, lanes):
                (out + (i * n + j)).store(_deviation(A + (i * n + j), origin + j, lanes, 512))
