"""Matrices to measure on, each with a tolerance and the optimal rank for it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import sparse

from lowrank_cli.bench.matrices import landscape, optimal_rank, paper_spectrum, term_document, with_spectrum
from lowrank_cli.bench.measure import BenchPlan
from lowrank_cli.engine.kernels import adjoint, eigenvalues
from lowrank_cli.engine.operators.entries import in_double, largest_entry
from lowrank_cli.engine.options import DEFAULT_TOL
from lowrank_cli.errors import InputError
from lowrank_cli.formats.io.source import peek
from lowrank_cli.formats.load import load
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.origin import with_filename
from lowrank_cli.formats.picture.samples import is_picture
from lowrank_cli.runtime.types import Array

SPARSE_TOL = 0.7  # sparse data decays slowly, and is factored loosely


@dataclass
class Case:
    name: str
    A: Any
    tol: float
    known_spectrum: Array | None = None
    own: bool = False  # from a file of the user's

    @property
    def group(self) -> str:
        return ("your " if self.own else "") + (
            "sparse matrices" if sparse.issparse(self.A) else "dense matrices"
        )

    @property
    def title(self) -> str:
        return f"{self.name} {self.A.shape[0]}×{self.A.shape[1]} at {self.tol:g}"

    @cached_property
    def spectrum(self) -> Array:
        return singular_values(self.A, self.tol) if self.known_spectrum is None else self.known_spectrum

    @property
    def optimal_rank(self) -> int:
        return optimal_rank(self.spectrum, self.tol)


def singular_values(A: Any, tol: float = DEFAULT_TOL) -> Array:
    """Accurate enough to tell the optimal rank at this tolerance."""
    A = in_double(A if A.shape[0] > A.shape[1] else A.T)
    if tol < 1e-4:
        return np.linalg.svd(A.toarray() if sparse.issparse(A) else A, compute_uv=False)
    gram = adjoint(A) @ A
    return np.asarray(np.sqrt(eigenvalues(gram.toarray() if sparse.issparse(gram) else gram)))


def paper_case(number: int, size: int, tol: float = DEFAULT_TOL) -> Case:
    spectrum = paper_spectrum(number, size)
    return Case(f"Matrix {number}", with_spectrum(spectrum), tol, spectrum)


def file_case(path: Path, plan: BenchPlan) -> Case:
    A = load(path, ReadOptions(key=plan.key)).matrix
    A = A if A.dtype == np.float32 else in_double(A)
    with with_filename(path):
        peak = largest_entry(A)
    if not peak:
        raise InputError(
            f"{path}: every entry is zero, so there is nothing to measure. Choose another matrix."
        )
    return Case(path.name, A, plan.tol or (SPARSE_TOL if sparse.issparse(A) else DEFAULT_TOL), own=True)


def standard_cases(plan: BenchPlan, photograph: bool) -> Iterator[Case]:
    """Matrices 1 and 2, a photograph and a TF-IDF matrix, then the user's files.

    A picture among the files takes the place of the generated photograph.
    """
    shrink = 8 if plan.quick else 1
    pictures = [path for path in plan.files if photograph and is_picture(peek(path))]
    own = [file_case(path, plan) for path in plan.files if path not in pictures]  # a bad file fails early
    yield paper_case(1, 8000 // shrink, 1e-4)
    yield paper_case(2, 8000 // shrink, 1e-5)
    size = (4752 // shrink, 3168 // shrink)
    for path in pictures:
        with Image.open(path) as picture:
            resized = picture.convert("RGB").resize(size, Image.Resampling.LANCZOS)
        yield _photograph(path.name, resized, shrink)
    if photograph and not pictures:
        yield _photograph("landscape", landscape(size[1], size[0]), shrink)
    yield Case("TF-IDF", term_document(4000 // shrink, 30_000 // shrink, 0.004 * shrink), SPARSE_TOL)
    yield from sorted(own, key=lambda case: case.group)


def _photograph(name: str, picture: Any, shrink: int) -> Case:
    """At the paper's size, with its colour planes stacked, and at a tolerance that needs a rank near 250."""
    A = np.vstack([np.asarray(picture, float)[..., plane] for plane in range(3)])
    spectrum = singular_values(A)
    tol = np.linalg.norm(spectrum[250 // shrink :]) / np.linalg.norm(spectrum)
    return Case(name, np.ascontiguousarray(A), max(float(f"{tol:.2g}"), 1e-4), spectrum)
