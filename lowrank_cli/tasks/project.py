"""The scores of new rows, in the components of a model."""

import math
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.engine.forms import SVD
from lowrank_cli.engine.kernels import squared_norm, with_precision
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import InputError, LowrankError, MissingEntry, OutputError, UsageError
from lowrank_cli.formats.choose import listing
from lowrank_cli.formats.gaps import blocks_of, fill
from lowrank_cli.formats.load import load_for_engine
from lowrank_cli.formats.matrix import as_matrix
from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.origin import with_filename
from lowrank_cli.formats.suffixes import check_suffix
from lowrank_cli.formats.variable import Variable
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.formats.writers.export import WRITERS, write_variable
from lowrank_cli.results.base import is_lrk
from lowrank_cli.results.factors import FactorFile
from lowrank_cli.results.frame import Frame
from lowrank_cli.results.pca import component_names
from lowrank_cli.results.records import Projected
from lowrank_cli.runtime.threads import limit_threads
from lowrank_cli.runtime.types import Array, Block
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.tasks.destination import Destination, default_output
from lowrank_cli.tasks.matching import check_grid, check_units, match_labels
from lowrank_cli.tasks.outputs import check_output

_FAR = 2  # times the model's error. Rows that it has not seen are always somewhat worse.
_ROUNDING = 100  # times the factors' epsilon


def project(
    file: Path,
    source: Path,
    fills: bool,
    reading: ReadOptions,
    options: Options,
    destination: Destination,
    watcher: Watcher,
) -> Projected:
    start = time.perf_counter()
    output = _checked_output(file, source, destination)
    if is_lrk(file) or not isinstance(svd := (model := FactorFile.read(file)).form, SVD) or not svd.rank:
        raise InputError(f"{file} holds no components. Give a result of `lowrank pca` or `lowrank svd`.")
    if fills and svd.mean is None:
        raise UsageError(f"--fill mean needs the model's means, and {file} was not centred. Drop --fill.")
    frame, variable = _read(source, model, reading, options, watcher)
    check_units(model.frame, frame, variable.context)
    places = _places(model, frame, variable, fills)
    projection = _Projection(svd, places, svd.mean is not None and (fills or bool(model.meta.get("fill"))))
    shape = (variable.shape[0], svd.rank)
    dtype = np.result_type(svd.dtype, with_precision(variable.values.dtype, float))
    axes = (
        Axis("observation", list(frame.names(0, variable.labels))),
        Axis("component", component_names(svd.rank)),
    )
    with watcher.working("projecting"), with_filename(source), limit_threads(options.threads):
        scores = BlockArray(shape, dtype, projection.scores(variable))
        size = write_variable(output, Variable(scores, metadata=Metadata(axes, "scores")), watcher)
    if projection.filled:
        watcher.note(f"Filled {projection.filled:,} missing entries with the model's means.")
    if projection.empty:
        watcher.note(f"{projection.empty:,} of {shape[0]:,} rows are wholly missing. Their scores are zero.")
    error, own_error = projection.error, model.meta.get("error")
    json = {"input": str(source), "model": str(file), "output": str(output), "shape": shape, "rank": svd.rank}
    json |= {"explained": None if error is None else max(0.0, 1 - error**2)}
    json |= {"explained_in_model": None if own_error is None else 1 - own_error**2}
    json |= {"error": error, "error_in_model": own_error, "filled": projection.filled}
    json |= {"seconds": time.perf_counter() - start, "input_bytes": variable.input_bytes}
    warnings = _misfit_warnings(model, projection, shape[0] - projection.empty, variable.context.name)
    return Projected(json | {"output_bytes": size}, warnings=warnings)


def _misfit_warnings(model: FactorFile, projection: "_Projection", rows: int, name: str) -> list[str]:
    svd, tol, error = projection.svd, model.meta.get("tol"), projection.error
    if error is None or (expected := tol or model.meta.get("error")) is None:
        return []
    limit = _FAR * max(expected, _ROUNDING * np.finfo(svd.dtype).eps)
    # A row near the mean has a large relative error, however well it fits. So compare it with a typical one.
    typical = squared_norm(svd.s / (svd.s.max() or 1)) / svd.shape[0]
    if error <= limit or (svd.mean is not None and projection.residual <= limit**2 * typical * rows):
        return []
    return [
        f"The rows of {name} fit {model.path} poorly: their error is {error:.4g}, and the model's "
        f"{'tolerance' if tol else 'own'} is {expected:.4g}. Check that they are of the same kind "
        "and in the same units, or make a model that includes them."
    ]


def _checked_output(file: Path, source: Path, destination: Destination) -> Path:
    output = destination.file or default_output(source, ".scores.csv", destination.path)
    check_suffix(output, "scores", WRITERS)
    if not destination.file and not destination.force and os.path.lexists(output):
        raise OutputError(f"{output} exists. Choose another name with -o, or replace it with --force.")
    check_output(output, inputs=[source, file], replaceable=True)
    return output


def _read(
    source: Path, model: FactorFile, given: ReadOptions, options: Options, watcher: Watcher
) -> tuple[Frame, Variable]:
    """As the model's own input was read, as far as that suits this one."""
    meta = model.meta | {"raw": None}
    reading = given.defaulting_to(meta, Watcher())
    try:
        variable = load_for_engine(source, reading, options, watcher, keep_gaps=True)
    except LowrankError:
        if (
            not source.exists()
            or source.is_fifo()
            or (reading.drop, reading.triplets) == (given.drop, given.triplets)
        ):
            raise
        reading = replace(reading, drop=given.drop, triplets=given.triplets)
        variable = load_for_engine(source, reading, options, watcher, keep_gaps=True)
    if reading.transpose and not given.transpose and _has_variables_as_columns(model, variable):
        reading = replace(reading, transpose=False)
    given.defaulting_to(vars(reading), watcher)  # says which flags were taken over
    variable = replace(variable, context=replace(variable.context, options=reading))
    return Frame(variable.shape, reading.transpose, variable.metadata), as_matrix(variable, to_factor=False)


def _has_variables_as_columns(model: FactorFile, variable: Variable) -> bool:
    if wanted := set(model.labels.get("column_labels", ())):
        down, across = (
            len(wanted.intersection(each or ())) for each in (variable.row_labels, variable.column_labels)
        )
        if down or across:
            return across > down
    return variable.shape[0] != model.form.shape[1] == math.prod(variable.shape[1:])


def _places(model: FactorFile, frame: Frame, variable: Variable, fills: bool) -> Array:
    """For each variable of the model, its column of the new matrix, or −1."""
    context, count = variable.context, model.form.shape[1]
    wanted, found = model.labels.get("column_labels"), variable.column_labels
    turn = " If its rows are the variables, add --transpose."
    if wanted is None or found is None:
        check_grid(model.frame, frame, context)
        if variable.shape[1] != count:
            raise context.error(
                f"it has {variable.shape[1]:,} columns, and the model {count:,}. Give it the same ones, "
                f"or label them in both.{turn if variable.shape[0] == count else ''}"
            )
        if wanted or found:
            context.note(
                f"Matched the columns by position: only {'the model' if wanted else 'the input'} has labels."
            )
        return np.arange(count)
    places = match_labels(wanted, found, context)
    unused = set(model.form.gaps.columns.tolist() if model.form.gaps else ())
    missing = [wanted[place] for place in np.flatnonzero(places < 0) if place not in unused]
    known = {*wanted, *(model.meta.get("drop") or ())}
    extra = [label for label in found if label not in known]
    absent = "are taken as zeros" if context.options.triplets else "hold the model's means" if fills else ""
    if missing and (not absent or (places < 0).all()):
        remedy = "Add them" + (
            ", or pass --fill mean." if "mean" in model.form.arrays() and (places >= 0).any() else "."
        )
        raise context.error(
            f"it lacks {len(missing):,} of the model's {count:,} columns: {listing(missing)}. "
            + (f"The model does not know its {listing(extra)}. " if extra else "")
            + remedy
            + (turn if set(wanted) & set(variable.row_labels or ()) else "")
        )
    if missing:
        (context.note if context.options.triplets else context.warn)(
            f"The model's columns that {context.name} lacks {absent}: {listing(missing)}."
        )
    if extra:
        context.warn(f"Left out the columns that the model does not have: {listing(extra)}.")
    return places


@dataclass
class _Projection:
    """Scores block by block, and the totals that they leave."""

    svd: SVD
    places: Array
    fills: bool
    filled: int = 0
    empty: int = 0
    residual: float = 0.0  # squared norms, in units of σ₁: of what the scores leave out, and of the rows
    whole: float = 0.0

    @property
    def error(self) -> float | None:
        return math.sqrt(self.residual / self.whole) if self.whole else None

    def scores(self, variable: Variable) -> Iterator[Array]:
        svd, start = self.svd, 0
        means = np.zeros(svd.shape[1]) if svd.mean is None else svd.mean
        used = np.ones(svd.shape[1], bool)
        used[svd.gaps.columns if svd.gaps else []] = False
        absent = np.flatnonzero(self.places < 0)
        stand_ins = means[absent] * (not variable.context.options.triplets)
        for stored in blocks_of(variable.values):
            block = self._arranged(stored, absent, stand_ins)
            dense = isinstance(block, np.ndarray)
            values, relevant = (block, used) if dense else (block.data, used[block.indices])
            faults = ~np.isfinite(values) & relevant
            if dense and (empty := np.isnan(block[:, used & (self.places >= 0)]).all(axis=1)).any():
                faults[empty], self.empty = False, self.empty + int(empty.sum())
            if (refused := faults & np.isinf(values) if self.fills else faults).any():
                raise self._refusal(block, refused, start, variable)
            self.filled += int(faults.sum())
            scores, residual, whole = svd.project(fill(block, means))
            self.residual, self.whole = self.residual + residual, self.whole + whole
            start += block.shape[0]
            yield scores

    def _arranged(self, block: Block, absent: Array, stand_ins: Array) -> Block:
        """A copy in double precision, with the model's columns."""
        dtype = np.result_type(with_precision(block.dtype, float), stand_ins)
        if isinstance(block, np.ndarray):
            block = block.take(self.places, axis=1).astype(dtype, copy=False)
            block[:, absent] = stand_ins
            return block
        from scipy import sparse

        if not len(absent):
            return block[:, self.places].astype(dtype)
        places = self.places.copy()
        places[absent] = block.shape[1] + np.arange(len(absent))
        more = sparse.csr_array(np.ones((block.shape[0], 1))) @ sparse.csr_array(stand_ins[None])
        return sparse.hstack([block, more], "csr", dtype)[:, places]

    def _refusal(self, block: Block, refused: Array, start: int, variable: Variable) -> InputError:
        index: Any = np.unravel_index(refused.argmax(), refused.shape)
        infinite = np.isinf(block[index] if refused.ndim == 2 else block.data[index])
        if refused.ndim == 1:
            index = np.searchsorted(block.indptr, index[0], side="right") - 1, block.indices[index[0]]
        row, column = start + int(index[0]), int(self.places[index[1]])
        name = f" ({variable.column_labels[column]})" if variable.column_labels else ""
        fault = "infinite" if infinite else "missing"
        fillable = not infinite and self.svd.mean is not None
        return MissingEntry(
            f"The entry at row {row + 1}, column {column + 1}{name} is {fault}. "
            f"Replace it with a number{', or pass --fill mean' if fillable else ''}."
        )
