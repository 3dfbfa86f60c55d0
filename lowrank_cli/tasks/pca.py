"""From an input file to its principal components, as tables or in the input's own format."""

import math
import re
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from lowrank_cli.engine.cost import exact_if_small
from lowrank_cli.engine.forms import SVD
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import UsageError, import_extra, reworded
from lowrank_cli.formats.guard import note_guarded
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.suffixes import check_suffix
from lowrank_cli.formats.variable import Variable
from lowrank_cli.formats.writers.anndata import can_extend
from lowrank_cli.plots import pca as plots
from lowrank_cli.results.pca import Analysis
from lowrank_cli.results.records import Analysed
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.tasks.destination import Destination, default_output
from lowrank_cli.tasks.factor import decompose, read_matrix
from lowrank_cli.tasks.forecast import RankForecast
from lowrank_cli.tasks.origin import check_same_variable
from lowrank_cli.tasks.outputs import check_plot, checked_result, missed_factors, remove_partial

_FILES = {".h5ad": ("h5py", "hdf5"), ".nc": ("netCDF4", "netcdf")}
_SHOWN, _HEAVIEST = 10, 3


def pca(
    source: Path,
    reading: ReadOptions,
    options: Options,
    destination: Destination,
    watcher: Watcher,
    variance: float | None,
    fill: str | None,
    plot: Path | None,
) -> Analysed:
    start = time.perf_counter()
    output = _checked_output(source, destination)
    if plot:
        check_plot(plot, inputs=[source])
    frame, variable = read_matrix(source, reading, options, watcher, fill)
    check_same_variable(output, reading.key, frame.metadata.name, destination)
    _check_format(source, output, variable, reading)
    options = options if variable.streamed else exact_if_small(options, variable.shape)
    with reworded(lambda message: message.replace("raise --tol", "lower --variance")):
        forecast = RankForecast(watcher, variable, options, "pca")
        model = decompose(source, frame, variable, "svd", reading, options, forecast, fill)
    svd = model.form
    assert isinstance(svd, SVD)
    if not svd.s.any():
        raise variable.context.error(
            "no column varies, so there are no components. A PCA needs two or more rows that differ."
        )
    if not svd.converged:
        output = _checked_output(source, destination, partial=True)
    analysis = Analysis(replace(model, meta=model.meta | {"variance": variance}), svd)
    with watcher.working(f"writing {output.name}"):
        size = _write(analysis, source, output, watcher)
    if plot:
        if svd.rank == 1 < min(svd.shape) and not options.rank:
            watcher.note(
                "One component is enough, so the plot has only its scores. --rank 2 would add the second."
            )
        with watcher.working("drawing"):
            _plot(analysis, plot, Path(variable.context.name).name)
    if svd.converged:
        remove_partial(output, [source], missed_factors, watcher)
    json = {"input": str(source), "output": str(output), **analysis.model.meta, **svd.components()}
    json |= {"plot": plot and str(plot), "seconds": time.perf_counter() - start}
    json |= {"input_bytes": variable.input_bytes, "output_bytes": size}
    heaviest = [
        [(analysis.names[1][j], weights[j].item()) for j in _largest(np.abs(weights))]
        for weights in analysis.loadings.T[:_SHOWN]
    ]
    m, n = map(len, svd.gaps.present(svd.shape)) if svd.gaps else svd.shape
    missed = (
        f"Rounding keeps the components from holding --variance {variance} for sure. "
        f"Ask for less. The best result is in {output}."
    )
    warnings = _units_warnings(*heaviest[0][0], svd) if n > 1 and svd.scale is None else []
    if variable.streamed and svd.error > 0.01:
        warnings.append(
            "The input was streamed in few passes, so the later components are rough. For sharper ones raise "
            "--memory, or use `lowrank svd --center --power 4` and `lowrank project`."
        )
    return Analysed(json, heaviest, (m, n), warnings=warnings, missed=None if svd.converged else missed)


def _checked_output(source: Path, destination: Destination, partial: bool = False) -> Path:
    path = destination.path or default_output(source, ".pca")
    check_suffix(path, "a PCA", _FILES, has_default=True, remedy=", or name a folder for its tables")
    if (suffix := path.suffix.lower()) in _FILES:
        import_extra(*_FILES[suffix], f"Writing {suffix}")
    return checked_result(path, source, destination, folder=suffix not in _FILES, partial=partial, pca=True)


def _check_format(source: Path, output: Path, variable: Variable, reading: ReadOptions) -> None:
    instead = "For tables, give -o a folder."
    if output.suffix.lower() == ".nc" and variable.values.dtype.kind == "c":
        raise UsageError(f"NetCDF has no complex numbers. {instead}")
    if output.suffix.lower() != ".h5ad":
        return
    if not (variable.format.family == "AnnData" and can_extend(source)):
        raise UsageError(
            f"-o {output} writes a copy of the input, which must be a plain .h5ad file of anndata 0.7 or "
            f"later, and {variable.context.name} is not. Save it with anndata's write_h5ad. {instead}"
        )
    if reading.transpose or not re.fullmatch(r"/?(X|layers[/.].+)/?", reading.key or "X"):
        raise UsageError(
            f"scanpy's keys in {output} are for X or a layer, with the cells as rows. "
            f"Drop {'--transpose' if reading.transpose else '--key'}. {instead}"
        )


def _write(analysis: Analysis, source: Path, output: Path, watcher: Watcher) -> int:
    if output.suffix.lower() == ".h5ad":
        return analysis.write_anndata(output, source)
    if output.suffix.lower() == ".nc":
        return analysis.write_netcdf(output)
    note_guarded(analysis.model.labels.values(), watcher)
    return analysis.write_folder(output)


def _largest(sizes: Array) -> Array:
    count = min(_HEAVIEST, len(sizes))
    few = np.sort(np.argpartition(-sizes, count - 1)[:count])
    return few[np.argsort(-sizes[few], kind="stable")]


def _units_warnings(name: str, weight: complex, svd: SVD) -> list[str]:
    if (share := abs(weight) ** 2 * svd.explained_variance_ratio[0]) < 0.8:
        return []
    return [
        f"The variable {name} alone has at least {math.floor(100 * share)}% of the variance. "
        "If the variables are in different units, add --scale."
    ]


def _plot(analysis: Analysis, path: Path, title: str) -> None:
    svd, frame = analysis.svd, analysis.model.frame
    scores = analysis.on_grid(0, 2).reshape(min(2, svd.rank), -1).T
    labels = analysis.model.labels.get("row_labels")
    maps, sides = None, [axis for axis in range(1, len(frame.shape)) if frame.shape[axis] > 1]
    if len(sides) > 1:
        # Of more than two axes, the last two are drawn, at the middle of the others.
        cut = [slice(None) if axis in sides[-2:] else side // 2 for axis, side in enumerate(frame.shape)]
        patterns = analysis.on_grid(int(not frame.transposed), plots.MOST_MAPS)[:, *cut[1:]]
        remark = ", ".join(
            f"{frame.axis_name(axis)} at position {frame.shape[axis] // 2 + 1}" for axis in sides[:-2]
        )
        axes = [(frame.axis_name(axis), _if_monotonic(frame.coordinate(axis))) for axis in sides[-2:]]
        if axes[0][0].lower() in ("x", "lon", "longitude"):
            patterns, axes = patterns.swapaxes(1, 2), axes[::-1]
        maps = plots.Maps(patterns, axes, remark)
    plots.plot_pca(path, title, svd.explained_variance_ratio, scores, labels, maps)


def _if_monotonic(values: Array | None) -> Array | None:
    steps = np.zeros(1) if values is None else np.diff(values.astype(float))
    return values if (steps > 0).all() or (steps < 0).all() else None
