"""Whole data sets: their size, reading in part, growth, memory, and what other programs see."""

import io
import math
import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.bench.local_cluster import local_cluster
from lowrank_cli.bench.measure import LOWRANK, BenchPlan, Row, run_process
from lowrank_cli.codec.array.encode import to_bytes
from lowrank_cli.codec.array.file import FileReader, FileWriter
from lowrank_cli.codec.array.inputs import as_data_set
from lowrank_cli.codec.bounds import RangeError
from lowrank_cli.codec.targets import Targets
from lowrank_cli.errors import import_extra
from lowrank_cli.formats.datasets.model import LOSS_ATTRIBUTES
from lowrank_cli.results.array import ArrayFile
from lowrank_cli.results.lazy import LrkFile
from lowrank_cli.runtime.types import Array

_SHARE = 0.001  # of each variable's range
_TARGET = ("--range-error", str(_SHARE))
# Bytes of the smallest NetCDF-4 within that bound, as it was measured for these public data sets.
_NETCDF4 = {
    "alboran_clouds.nc": 186_446,
    "cmip6_siconc.nc": 1_185_692,
    "era5_cities.nc": 338_702,
    "mls_iwc_groups.he5": 312_220,
    "roms_arctic20_packed.nc": 937_009,
    "wrf_hurricane.nc": 850_979,
}


def run(plan: BenchPlan) -> Iterator[Row]:
    files = [each for path in plan.files for each in (sorted(path.iterdir()) if path.is_dir() else [path])]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield from _sizes(files, folder)
        for check in (_info, _growth, _rasters):
            yield from check(folder, plan.quick)
        for large in () if plan.quick else (_one_step, _budget, _xarray):  # these mean nothing when small
            yield from large(folder)


def _row(case: str, figure: str, value: float, most: float | None, seconds: float, **more: Any) -> Row:
    row = {"case": case, "method": "lowrank", "rank": None, "error": None, "figure": figure} | more
    return row | {"value": value, "at_most": most, "met": most is None or value <= most, "seconds": seconds}


def _there_and_back(
    original: Path, folder: Path, *flags: str, memory: int = 0
) -> tuple[Path, Path, float, int]:
    """The compressed file and the copy, with the seconds and the peak memory that they took."""
    packed, copy, start = folder / "packed.lrk", folder / f"copy{original.suffix}", time.perf_counter()
    budget = ("--memory", str(memory)) if memory else ()
    there = run_process([*LOWRANK, "compress", original, "-o", packed, *_TARGET, *flags, *budget])
    back = run_process([*LOWRANK, "decompress", packed, "-o", copy, *budget])
    return packed, copy, time.perf_counter() - start, max(there.peak_bytes, back.peak_bytes)


def _sizes(files: list[Path], folder: Path) -> Iterator[Row]:
    case, ratios, total = "--range-error 0.1%", [], 0.0
    for file in files:
        packed, copy, seconds, _ = _there_and_back(file, folder)
        size, total = packed.stat().st_size, total + seconds
        ratios += [size / _NETCDF4[file.name]] if file.name in _NETCDF4 else []
        more = {"bytes": size, "of_netcdf4": ratios[-1] if file.name in _NETCDF4 else None}
        yield _row(case, f"differences from {file.name}", _differences(file, copy), 0, seconds, **more)
    if ratios:
        yield _row(case, "geometric mean, of NetCDF-4", statistics.geometric_mean(ratios), 0.4, total)


def _differences(original: Path, copy: Path) -> int:
    """In structure or attributes, or in values beyond the bound, as netCDF4 alone sees them."""

    def attributes(owner: Any) -> list[str]:
        names = sorted(set(owner.ncattrs()).difference(LOSS_ATTRIBUTES))  # plain HDF5 has them in no order
        return [repr((name, np.asarray(owner.getncattr(name)))) for name in names]

    def facts(group: Any) -> Iterator[Any]:
        yield group.data_model, repr(group.dimensions), attributes(group), [*group.variables, *group.groups]
        for each in group.variables.values():
            yield repr(each.datatype), each.dimensions, each.chunking(), each.filters(), attributes(each)
            yield np.ma.asarray(each[...])
        for each in group.groups.values():
            yield from facts(each)

    def differ(first: Any, second: Any) -> bool:
        if not isinstance(first, np.ndarray):
            return bool(first != second)
        if first.dtype.kind not in "iuf":
            return bool(first.tolist() != second.tolist())
        return _beyond_bound(first, second)

    netcdf = import_extra("netCDF4", "netcdf", "This suite")
    with netcdf.Dataset(original) as first, netcdf.Dataset(copy) as second:
        return sum(map(differ, facts(first), facts(second)))


def _beyond_bound(first: Any, second: Any) -> bool:
    gaps = [np.ma.getmaskarray(each) | np.isnan(np.ma.getdata(each)) for each in (first, second)]
    before, after = (np.ma.getdata(each)[~gaps[0]].astype(float) for each in (first, second))
    return bool(
        (gaps[0] != gaps[1]).any() or (before.size and abs(after - before).max() > _SHARE * np.ptp(before))
    )


def _field(shape: tuple[int, ...], seed: int = 0) -> Array:
    """Waves that travel along the first axis, and some noise."""
    rng = np.random.default_rng(seed)
    phase = sum(rng.uniform(3, 9) * x for x in np.ix_(*(np.linspace(0, 1, n, dtype="f4") for n in shape)))
    return np.asarray(np.sin(phase) + 0.01 * rng.standard_normal(shape, "f4"), "f4")


def _compressed(shape: tuple[int, ...]) -> bytes:
    return to_bytes(as_data_set(_field(shape)), Targets(RangeError(_SHARE)))


def _write_fields(path: Path, count: int, shape: tuple[int, ...]) -> Path:
    axes = ("time", "y", "x")[-len(shape) :]
    with import_extra("netCDF4", "netcdf", "This suite").Dataset(path, "w") as root:
        for axis, side in zip(axes, shape, strict=True):
            root.createDimension(axis, side)
        variables = [root.createVariable(f"v{number}", "f4", axes) for number in range(count)]
        for number, variable in enumerate(variables):
            variable[:] = _field(shape, number)
    return path


def _one_step(folder: Path) -> Iterator[Row]:
    shape, path = (1000, 256, 256), folder / "steps.lrk"
    path.write_bytes(_compressed(shape))
    seconds = []
    for index in (0, 500, ...):  # the first loads the codec
        start = time.process_time()
        LrkFile(path)["data"][index]
        seconds.append(time.process_time() - start)
    case = f"one step of {' × '.join(map(str, shape))}"
    yield _row(case, "share of the CPU time for all", seconds[1] / seconds[2], 0.1, seconds[1])


def _info(folder: Path, quick: bool) -> Iterator[Row]:
    """The file is one coded tile, many times over."""
    one = FileReader(_compressed((16, 128, 128)), "one tile")
    (entry,), path = one.directory.entries, folder / "large.lrk"
    count = math.ceil((1e7 if quick else 1e9) / len(tile := one.tile(entry.places[0])))
    with path.open("wb") as file:
        writer = FileWriter(file)
        entry = replace(entry, shape=(16 * count, 128, 128), places=[writer.add(tile) for _ in range(count)])
        writer.finish(replace(one.directory, entries=[entry]))
    lengths, start = [], time.perf_counter()

    class Counted(io.BufferedReader):
        def read(self, size: int | None = -1) -> bytes:
            lengths.append(len(data := super().read(size)))
            return data

    with Counted(io.FileIO(path)) as counted:
        ArrayFile(path, file=counted).describe()
    path.unlink()
    case = f"info on {writer.size / 1e9:.2g} GB in {count:,} tiles"
    yield _row(case, "share that is read", sum(lengths) / writer.size, 0.01, time.perf_counter() - start)


def _growth(folder: Path, quick: bool) -> Iterator[Row]:
    h5py, each = import_extra("h5py", "hdf5", "This suite"), []
    for count in (20, 200) if quick else (2000, 20_000):
        with h5py.File(path := folder / "many.h5", "w") as root:
            root.update({f"v{number}": _field((10, 12), number) for number in range(count)})
        before = sum(os.times()[2:4])  # of the processes that have ended
        _there_and_back(path, folder, "--fast")
        seconds = sum(os.times()[2:4]) - before
        each.append(seconds / count)
        figure = f"CPU time for each of {count:,}, against the fewer"
        yield _row("small variables, there and back with --fast", figure, each[-1] / each[0], 1.25, seconds)


def _budget(folder: Path) -> Iterator[Row]:
    memory = 300_000_000
    path = _write_fields(folder / "large.nc", 12, (480, 256, 256))
    _, copy, seconds, peak = _there_and_back(path, folder, "--fast", memory=memory)
    case = f"{path.stat().st_size / memory:.2g} times --memory 300M, there and back"
    path.unlink()
    copy.unlink()
    yield _row(case, "peak, of the budget", peak / memory, 1, seconds)


def _xarray(folder: Path) -> Iterator[Row]:
    xarray = import_extra("xarray", "xarray", "This suite")
    distributed = import_extra("distributed", "cluster", "This suite")
    path = _write_fields(folder / "fields.nc", 2, (200, 256, 256))
    packed, copy, *_ = _there_and_back(path, folder, "--fast")
    with local_cluster(2) as cluster, distributed.Client(cluster.address, set_as_default=False) as client:
        for name, scheduler in (("threads", "threads"), ("two workers", client)):
            start, ours = time.perf_counter(), xarray.open_dataset(packed, chunks={})
            differs = not ours.compute(scheduler=scheduler).identical(xarray.load_dataset(copy))
            figure = f"differences from the copy, on {name}"
            yield _row("xarray with chunks={}", figure, int(differs), 0, time.perf_counter() - start)


def _rasters(folder: Path, quick: bool) -> Iterator[Row]:
    rasterio = import_extra("rasterio", "rasterio", "This suite")
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    kinds = [(1, "float32", -9999), (1, "uint8", 0), (5, "uint16", None), (3, "uint8", None)]
    for bands, dtype, nodata in kinds[: 1 if quick else None]:
        values = (100 + 90 * _field((bands, 48, 64))).astype(dtype)
        values[:, :4] = nodata or 0
        with rasterio.open(
            path := folder / "map.tif", "w", "GTiff", 64, 48, bands, dtype=dtype, nodata=nodata, **place
        ) as raster:
            raster.write(values)
        _, copy, seconds, _ = _there_and_back(path, folder)
        with rasterio.open(path) as first, rasterio.open(copy) as second:
            count = int((first.profile, first.colorinterp) != (second.profile, second.colorinterp))
            count += _beyond_bound(first.read(masked=True), second.read(masked=True))
        yield _row("GeoTIFF under rasterio", f"differences in {bands} × {dtype}", count, 0, seconds)
