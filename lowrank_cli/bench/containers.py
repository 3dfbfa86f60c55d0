"""A matrix saved in each format that a library reads, and read back by that library alone."""

import zipfile
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import io, sparse

from lowrank_cli.runtime.types import Array

_SPARSE_PARTS = ("data", "indices", "indptr")
_OFFICE = "http://schemas.openxmlformats.org"


class Format(NamedTuple):
    library: str
    save: Callable[[Any, Path, Array], object]  # each is handed the library
    load: Callable[[Any, Path], Any]
    shrink: int = 1  # for a format that is slow by its nature


def _save_netcdf(kind: str, packed: bool, netcdf: Any, path: Path, A: Array) -> None:
    with netcdf.Dataset(path, "w", format=kind) as root:
        axes = [
            root.createDimension(*each).name for each in (("time", len(A)), ("y", 20), ("x", A[0].size // 20))
        ]
        field = root.createVariable("field", "i2" if packed else "f4", axes, fill_value=-32767, zlib=packed)
        field.setncatts({"scale_factor": np.float32(1e-3)} if packed else {})
        field[:] = A.reshape(len(A), 20, -1)


def _load_netcdf(netcdf: Any, path: Path) -> Any:
    with netcdf.Dataset(path) as root:
        return root["field"][:]


def _save_cells(layout: dict[str, str], h5py: Any, path: Path, A: Array) -> None:
    X, names = sparse.csr_array(A * (A > 0)), np.arange(max(A.shape)).astype("S")
    with h5py.File(path, "w") as root:
        root.update({layout["rows"]: names[: len(A)], layout["columns"]: names[: A.shape[1]]})
        root.update({f"{layout['group']}/{part}": getattr(X, part) for part in _SPARSE_PARTS})
        if layout is _CELL_RANGER:
            root.update({"matrix/shape": A.shape[::-1], "matrix/features/id": names[: A.shape[1]]})
            return
        root.attrs["encoding-type"] = "anndata"
        root["X"].attrs.update({"encoding-type": "csr_matrix", "shape": A.shape})
        for name in ("obs", "var"):
            root[name].attrs.update({"encoding-type": "dataframe", "_index": "_index"})


def _load_cells(layout: dict[str, str], h5py: Any, path: Path) -> Any:
    with h5py.File(path) as root:
        names = [root[layout[axis]].asstr()[:].tolist() for axis in ("rows", "columns")]
        parts = tuple(root[layout["group"]][part][:] for part in _SPARSE_PARTS)
    return sparse.csr_array(parts, shape=tuple(map(len, names)))


_ANNDATA = {"group": "X", "rows": "obs/_index", "columns": "var/_index"}
_CELL_RANGER = {"group": "matrix", "rows": "matrix/barcodes", "columns": "matrix/features/name"}


def _save_cell_folder(_: Any, folder: Path, A: Array) -> None:
    folder.mkdir()
    io.mmwrite(folder / "matrix.mtx", sparse.coo_array(A.T.clip(min=0).round().astype(int)))
    (folder / "barcodes.tsv").write_text("".join(f"c{i}\n" for i in range(len(A))))
    (folder / "genes.tsv").write_text("".join(f"id{j}\tg{j}\n" for j in range(A.shape[1])))


def _as_table(A: Array) -> Any:
    return import_module("pyarrow").table({f"c{j}": column for j, column in enumerate(A.T)})


def _from_table(arrow: Any, path: Path) -> Array:
    return np.array([column.to_numpy() for column in arrow.read_table(path).columns]).T


def _save_workbook(_: Any, path: Path, A: Array) -> None:
    rows = "".join(f"<row>{''.join(f'<c><v>{value}</v></c>' for value in row)}</row>" for row in A.tolist())
    links = f"{_OFFICE}/officeDocument/2006/relationships"
    link = f'<Relationships><Relationship Id="r" Type="{links}/{{}}" Target="{{}}"/></Relationships>'
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("[Content_Types].xml", "<Types/>")
        book.writestr("_rels/.rels", link.format("officeDocument", "xl/workbook.xml"))
        book.writestr("xl/_rels/workbook.xml.rels", link.format("worksheet", "worksheets/sheet1.xml"))
        sheets = '<sheets><sheet name="A" sheetId="1" r:id="r"/></sheets>'
        book.writestr("xl/workbook.xml", f'<workbook xmlns:r="{links}">{sheets}</workbook>')
        book.writestr("xl/worksheets/sheet1.xml", f"<worksheet><sheetData>{rows}</sheetData></worksheet>")


def _load_workbook(calamine: Any, path: Path) -> Array:
    return np.array(calamine.CalamineWorkbook.from_path(path).get_sheet_by_index(0).to_python())


# By the name of the file.
FORMATS = {
    "version 3.nc": Format("netCDF4", partial(_save_netcdf, "NETCDF3_64BIT_OFFSET", False), _load_netcdf),
    "version 4.nc": Format("netCDF4", partial(_save_netcdf, "NETCDF4", False), _load_netcdf),
    "packed.nc": Format("netCDF4", partial(_save_netcdf, "NETCDF4", True), _load_netcdf, 2),
    "array.zarr": Format(
        "zarr", lambda zarr, path, A: zarr.save(path, A), lambda zarr, path: zarr.load(path)
    ),
    "sparse.h5ad": Format("h5py", partial(_save_cells, _ANNDATA), partial(_load_cells, _ANNDATA)),
    "Cell Ranger.h5": Format("h5py", partial(_save_cells, _CELL_RANGER), partial(_load_cells, _CELL_RANGER)),
    "Cell Ranger folder": Format(
        "scipy.io",
        _save_cell_folder,
        lambda io, path: io.mmread(path / "matrix.mtx", spmatrix=False).T.tocsr(),
    ),
    "table.parquet": Format(
        "pyarrow.parquet", lambda arrow, path, A: arrow.write_table(_as_table(A), path), _from_table
    ),
    "table.feather": Format(
        "pyarrow.feather", lambda arrow, path, A: arrow.write_feather(_as_table(A), path), _from_table
    ),
    "sheet.xlsx": Format("python_calamine", _save_workbook, _load_workbook, 50),
    "weights.safetensors": Format(
        "safetensors.numpy",
        lambda tensors, path, A: tensors.save_file({"w": A}, path),
        lambda tensors, path: tensors.load_file(path),
    ),
    "stack.tif": Format(
        "tifffile",
        lambda tifffile, path, A: tifffile.imwrite(
            path, A.reshape(-1, 100, A.shape[1]), photometric="minisblack"
        ),
        lambda tifffile, path: tifffile.imread(path),
    ),
}
