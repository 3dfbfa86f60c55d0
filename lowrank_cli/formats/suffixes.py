"""The one rule for an output's suffix: it never names a format that the file does not have."""

from collections.abc import Collection
from pathlib import Path

from lowrank_cli.errors import UsageError

_SUFFIXES = {
    "pictures": "png apng jpg jpeg jpe jfif tif tiff webp avif bmp dib gif pam pbm pfm pgm pnm ppm jp2 jpc "
    "jpf jpx j2c j2k jxl jxr heic heif ico icns tga pcx dds qoi exr hdr dng cr2 cr3 nef arw raw psd xcf",
    "drawings and films": "svg svgz pdf ps eps fig mp4 mov avi mkv webm wav flac mp3",
    "arrays": "lrk npy npz mat mtx mm rb h5 hdf5 hdf h4 hdf4 he5 h5ad h5mu loom nc nc3 nc4 cdf netcdf zarr "
    "n5 grib grib2 grb grb2 fit fits fts asdf dcm nii nrrd mha mhd mrc vtk vti segy sgy root bp gtiff",
    "models": "safetensors pt pth ckpt onnx gguf ggml pb tflite keras mlmodel msgpack",
    "objects": "pkl pickle joblib dill rds rda rdata jld jld2 bson cbor",
    "tables": "csv tsv txt tab parquet pq feather arrow ipc orc avro xls xlsx xlsm xlsb ods dta sav "
    "sas7bdat arff libsvm svmlight db sqlite sqlite3 duckdb",
    "documents": "json jsonl ndjson yaml yml toml xml htm html md tex doc docx",
    "archives": "zip tar tgz gz bz2 xz lzma zst lz4 7z rar",
}
_KNOWN = {f".{name}" for names in _SUFFIXES.values() for name in names.split()}


def check_suffix(
    path: Path, content: str, written: Collection[str], *, has_default: bool = False, remedy: str = ""
) -> None:
    """`content` goes to files with the suffixes `written`, or in a default format to a name of no format."""
    suffix = path.suffix.lower()
    if suffix not in written and not (has_default and str(path) != "-" and suffix not in _KNOWN):
        raise UsageError(
            f"lowrank does not write {content} to {path}. End the name in {', '.join(written)}{remedy}."
        )
