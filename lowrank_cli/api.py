"""The public Python functions."""

import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, Unpack

import numpy as np
from numpy.typing import DTypeLike

from lowrank_cli.engine.driver import F, factorize, why_missed
from lowrank_cli.engine.forms import CUR, QB, SVD
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import ToleranceNotMet
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.report.keywords import in_keywords, naming_keywords
from lowrank_cli.runtime.wording import parse_size

if TYPE_CHECKING:
    from lowrank_cli.results.lazy import LrkFile

Target: TypeAlias = float | str | Mapping[str, float | str] | None


class Targets(TypedDict, total=False):
    max_error: Target
    range_error: Target
    relative_error: Target


class CurKeywords(TypedDict, total=False):
    rank: int | None
    max_rank: int | None
    seed: int
    memory: int | str | None
    threads: int | None


class Keywords(CurKeywords, total=False):
    method: str
    power: int | None
    block_size: int | None
    oversample: int | None
    trim: bool
    dtype: DTypeLike | None


def qb(A: Any, tol: float | None = None, **keywords: Unpack[Keywords]) -> QB:
    """Find Q with orthonormal columns, and B, of the smallest rank with ‖A − QB‖_F ≤ tol ‖A‖_F.

    A is an array, a SciPy sparse matrix or a LinearOperator, and is never modified.
    `tol` is 0.1 unless it or `rank` is given. The keywords mirror the flags of `lowrank factor`:

    rank        a fixed rank in place of a tolerance
    max_rank    a cap on the rank under a tolerance
    method      "auto", "ei", "fp", "krylov", "qrcp" or "exact"
    power       power steps for "ei" and "fp"; raise it where the singular values decay slowly
    block_size  columns a step; `oversample` is the number sampled beyond a fixed rank
    trim        False stops at the row where the tolerance is met, as the paper does
    seed        the same seed gives the same factors
    dtype       "float32" or "float64"; complex input stays complex
    memory      a budget, in bytes or as "4G"; `threads` limits the threads

    Raises ToleranceNotMet, whose `result` is the best one found, or ValueError for bad input.
    """
    return _factorize(A, QB, keywords, tol=tol)


def svd(
    A: Any,
    tol: float | None = None,
    *,
    center: bool = False,
    scale: bool = False,
    **keywords: Unpack[Keywords],
) -> SVD:
    """Like `qb`, in the form A ≈ U diag(s) Vt with `s` descending.

    `center` first removes the column means, which the result holds as `mean`. That is PCA.
    `scale` divides each column by its standard deviation (n − 1), or by 1 if it is constant. The result holds
    these as `scale`, and the tolerance is that of the scaled matrix.
    """
    return _factorize(A, SVD, keywords, tol=tol, center=center, scale=scale)


@naming_keywords
def cur(A: Any, tol: float | None = None, **keywords: Unpack[CurKeywords]) -> CUR:
    """Find few `columns` and `rows` of A, and U, with ‖A − C U R‖_F ≤ tol ‖A‖_F.

    C = A[:, columns] and R = A[rows] are CSR arrays if A is sparse. The keywords are `rank`, `max_rank`,
    `seed`, `memory` and `threads`, as for `qb`. U is ill-conditioned where the singular values fall far,
    so a tolerance below about 1e-7 may raise ToleranceNotMet.
    """
    from lowrank_cli.engine import cur as method

    options = _options("cur", CurKeywords.__annotations__, keywords, tol=tol)
    if not (result := method.cur(A, options)).converged:
        raise ToleranceNotMet(method.why_missed(result, options), result)
    return result


@naming_keywords
def compress(
    A: Any,
    tol: Target = None,
    *,
    size: int | str | None = None,
    fast: bool = False,
    **targets: Unpack[Targets],
) -> bytes:
    """The bytes of the smallest .lrk file found for an array, a sparse matrix, or a mapping of such.

    tol             ‖A − Â‖_F ≤ tol ‖A‖_F over the finite entries
    max_error       or: no entry is off by more than this; 0 is lossless
    range_error     or: by more than this share of the largest entry less the smallest
    relative_error  or: by more than this share of its own magnitude
    size            or: at most so many bytes, as a number or as "50k"
    fast            trades some bytes for speed

    A target but `size` may be a mapping from the names of arrays, or of a data frame's columns, with "*" for
    the rest. The default is tol=0.001 for one array, and 0.1% of the standard deviation for each of several.
    It holds for what `decompress` returns. NaN, the infinities and a mask are kept exactly, no entry leaves
    the range, and an end of the range that 1% of the entries hold comes back. A is never modified.
    It warns of a value such as −9999 that it takes for a gap, and of levels that a norm lets be lost.
    Raises ToleranceNotMet for too small a size, with the smallest file as `result`, or ValueError.
    """
    from lowrank_cli.codec import targets as bounds
    from lowrank_cli.codec.array.encode import to_bytes
    from lowrank_cli.codec.array.inputs import as_data_set
    from lowrank_cli.codec.problem import FAST, THOROUGH
    from lowrank_cli.tasks.compression_warnings import value_warnings

    if unknown := targets.keys() - bounds.offered():
        raise TypeError(
            f"compress() has no keyword {min(unknown)!r}. Choose from {', '.join(bounds.offered())}."
        )
    parsed = bounds.Targets.parse(tol=tol, size=size, **targets)
    data_set, said = as_data_set(A), list[str]()
    effort = FAST if fast else THOROUGH
    data = to_bytes(data_set, parsed, effort, lambda written: said.extend(value_warnings(data_set, written)))
    for warning in said:
        warnings.warn(warning, stacklevel=3)
    return data


@naming_keywords
def decompress(data: bytes) -> Any:
    """The array in a .lrk file's bytes, in its own shape and dtype, or a CSR array if it was sparse.

    A mapping comes back as a dictionary. So does a data set, unless it has a main variable, which then comes
    alone; `open_lrk` gives them all. Such variables are unpacked, and their floats hold NaN in the gaps.
    A picture comes as height × width if it is grey, and else with its channels, alpha last, on a third axis.
    Raises ValueError for bytes that are damaged, or whose array is too large for memory.
    """
    from lowrank_cli.codec.fields import holds_array

    if holds_array(data := bytes(memoryview(data))):
        from lowrank_cli.codec.array.whole import from_bytes

        return from_bytes(data)
    from lowrank_cli.codec.image import lrk

    picture = lrk.decode(data, "The data").picture()
    samples = picture.pixels if picture.alpha is None else np.dstack([picture.pixels, picture.alpha])
    return samples[..., 0] if samples.shape[2] == 1 else samples


@naming_keywords
def open_lrk(path: str | os.PathLike[str]) -> "LrkFile":
    """A mapping from the names in a compressed array or data set to lazy arrays. Opening decodes nothing.

    Each has `shape`, `dtype`, `dims` and `attrs`, and indexing it as in NumPy decodes the tiles that this
    touches. Values are as stored, so packed ones are counts. An array without a name is "data".
    The mapping has `attrs` and `close`, and serves in a `with` statement. Both can be pickled.
    """
    from lowrank_cli.results.lazy import LrkFile

    return LrkFile(Path(path))


@naming_keywords
def load_matrix(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    labels: str = "auto",
    transpose: bool = False,
    drop: Sequence[str] = (),
    triplets: bool = False,
    raw: str | None = None,
) -> Any:
    """Read any file that `lowrank factor` reads, as an array or a SciPy CSR array.

    key        one array, variable or sheet of several
    labels     where a table has them: "auto", "none", "rows", "columns" or "both"
    transpose  swap rows and columns
    drop       the headers of a table's columns to leave out
    triplets   the table lists row, column and value, or the edges of a graph
    raw        the type and shape of headerless binary, as in "float32:41x128x128"

    An array of more axes comes as its first against all the others, and gaps hold NaN.
    A choice that had to be made is raised as a warning.
    """
    from lowrank_cli.formats.load import load
    from lowrank_cli.formats.matrix import as_matrix

    options = ReadOptions(key=key, labels=labels, transpose=transpose, drop=drop, triplets=triplets, raw=raw)
    variable = as_matrix(load(Path(path), options))
    for warning in variable.log.warnings:
        warnings.warn(in_keywords(warning), stacklevel=3)
    return variable.matrix


@naming_keywords
def _factorize(A: Any, form: type[F], keywords: Keywords, **named: Any) -> F:
    options = _options(form.kind, Keywords.__annotations__, keywords, **named)
    if not (result := factorize(A, form, options)).converged:
        raise ToleranceNotMet(why_missed(result, options), result)
    return result


def _options(function: str, known: Collection[str], keywords: Mapping[str, Any], **named: Any) -> Options:
    if unknown := [name for name in keywords if name not in known]:
        raise TypeError(f"{function}() has no keyword {unknown[0]!r}. Choose from {', '.join(known)}.")
    settings: dict[str, Any] = {**keywords, **named}
    if (dtype := settings.get("dtype")) is not None:
        dtype = np.dtype(dtype)
        settings["dtype"] = np.finfo(dtype).dtype.name if dtype.kind == "c" else dtype.name
    if settings.get("memory") is not None:
        settings["memory"] = parse_size(str(settings["memory"]), "memory")
    return Options(**settings)
