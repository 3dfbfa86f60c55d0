"""Round trips of data sets without the codec, and comparisons of files by each format's own library."""

import json
import warnings
import zipfile
from dataclasses import replace

import numpy as np

from lowrank_cli.formats.datasets.kinds import write_data_set
from lowrank_cli.formats.load import load_data_set
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.plain_json import from_plain, to_plain
from lowrank_cli.runtime.watcher import Watcher


def described(data_set):
    """As it comes out of a .lrk: all but the values has been JSON."""

    def passed(value):
        return json.loads(json.dumps(value, allow_nan=False))

    variables = {
        name: replace(each, metadata=Metadata.from_json(passed(each.metadata.to_json(compact=True))))
        for name, each in data_set.variables.items()
    }
    groups, storage = from_plain(passed(to_plain([list(data_set.groups.items()), data_set.storage], True)))
    return replace(data_set, variables=variables, groups=dict(groups), storage=storage)


def copy_data_set(original, copy, change=lambda data_set: data_set, memory=None):
    data_set = load_data_set(original, memory=memory)
    size = write_data_set(copy, described(change(data_set)), data_set.kind, Watcher())
    files = copy.rglob("*") if copy.is_dir() else [copy]
    assert size == sum(file.stat().st_size for file in files if file.is_file())
    return data_set


def assert_same_values(first, second, tolerance=0):
    assert (first.shape, first.dtype) == (second.shape, second.dtype)
    if tolerance and first.dtype.kind in "iufc":
        np.testing.assert_allclose(second + 0.0, first + 0.0, rtol=0, atol=tolerance)
    elif first.dtype.kind in "OT":
        assert first.tolist() == second.tolist()
    else:
        assert first.tobytes() == second.tobytes()


def assert_same_npz(original, copy, tolerance=0):
    with zipfile.ZipFile(original) as first, zipfile.ZipFile(copy) as second:
        assert (first.namelist(), first.comment) == (second.namelist(), second.comment)
        for name in first.namelist():
            assert first.getinfo(name).compress_type == second.getinfo(name).compress_type
            if first.read(name) != second.read(name):
                before, after = (np.lib.format.read_array(each.open(name)) for each in (first, second))
                assert before.flags.f_contiguous == after.flags.f_contiguous
                assert_same_values(before, after, tolerance)


def assert_same_safetensors(original, copy, tolerance=0):
    import ml_dtypes
    import safetensors

    first, second = (dict(safetensors.deserialize(path.read_bytes())) for path in (original, copy))
    assert first.keys() == second.keys()
    types = {"BF16": ml_dtypes.bfloat16} | {
        f"{k}{8 * n}": f"{k.lower()}{n}" for k in "FIU" for n in (2, 4, 8)
    }
    for name, before in first.items():
        after = second[name]
        assert (before["dtype"], before["shape"]) == (after["dtype"], after["shape"])
        if before["data"] != after["data"]:
            dtype = (types | {"I8": "i1", "U8": "u1", "C64": "c8"})[before["dtype"]]
            values = (np.frombuffer(each["data"], dtype).astype(complex) for each in (before, after))
            assert_same_values(*values, tolerance)
    with safetensors.safe_open(original, "np") as first, safetensors.safe_open(copy, "np") as second:
        assert without_errors(first.metadata() or {}) == without_errors(second.metadata() or {})


def without_errors(attributes):
    return {name: value for name, value in attributes.items() if not name.startswith("lowrank_")}


def assert_same_mat(original, copy, tolerance=0):
    from scipy import io, sparse

    def compare(first, second):
        assert type(first) is type(second)
        if sparse.issparse(first):
            compare(first.toarray(), second.toarray())
        elif not isinstance(first, np.ndarray):
            assert first == second
        elif first.dtype.hasobject:
            assert (first.shape, first.dtype) == (second.shape, second.dtype)
            for pair in zip(first.flat, second.flat, strict=True):
                for before, after in zip(*pair, strict=True) if first.dtype.names else [pair]:
                    compare(before, after)
        else:  # a double that was stored as a byte is no longer one once it is changed
            dtype = second.dtype if tolerance else first.dtype
            assert_same_values(first.astype(dtype), second.astype(dtype, casting="equiv"), tolerance)

    first, second = (io.loadmat(path, spmatrix=False) for path in (original, copy))
    assert list(first) == list(second)
    assert io.whosmat(original) == io.whosmat(copy)
    for name in first:
        compare(first[name], second[name])


def assert_same_zarr(original, copy, tolerance=0):
    import zarr

    def nodes(path):
        root = zarr.open(path, mode="r")
        return {"": root, **(dict(root.members(max_depth=None)) if isinstance(root, zarr.Group) else {})}

    def document(node):
        found = node.metadata.to_dict() | {"attributes": without_errors(node.attrs)}
        found["consolidated_metadata"] = bool(found.get("consolidated_metadata"))
        return json.dumps(found, sort_keys=True, default=repr)

    with warnings.catch_warnings(action="ignore"):
        first, second = nodes(original), nodes(copy)
        assert first.keys() == second.keys()
        for name, node in first.items():
            assert document(node) == document(second[name])
            if isinstance(node, zarr.Array):
                assert_same_values(np.asarray(node[...]), np.asarray(second[name][...]), tolerance)


def changed(data_set, name, values=None, **metadata):
    """With other values in one variable, and more in its metadata's `attributes` or `storage`."""
    variable = data_set.variables[name]
    more = {key: getattr(variable.metadata, key) | metadata[key] for key in metadata.keys() - {"axes"}}
    variable = replace(
        variable,
        values=variable.values if values is None else values,
        metadata=replace(variable.metadata, **metadata | more),
    )
    return replace(data_set, variables=data_set.variables | {name: variable})


def only(data_set, *names):
    return replace(data_set, variables={name: data_set.variables[name] for name in names})


def gdal_view(raster):
    """All that GDAL tells of a raster besides its values."""
    names = ("descriptions", "scales", "offsets", "units", "colorinterp", "mask_flag_enums", "block_shapes")
    view = {name: getattr(raster, name) for name in names} | dict(raster.profile)
    view["nodata"] = repr(raster.nodata)
    view["tags"] = [without_errors(raster.tags(band)) for band in (0, *raster.indexes)]
    view["overviews"] = raster.overviews(1)
    view["points"] = [(each.row, each.col, each.x, each.y) for each in raster.gcps[0]], raster.rpcs
    return view | {"colours": raster.colorinterp[0].name == "palette" and raster.colormap(1)}


def assert_same_raster(original, copy, tolerance=0, but=()):
    import rasterio

    with rasterio.open(original) as first, rasterio.open(copy) as second:
        assert gdal_view(first) | dict.fromkeys(but) == gdal_view(second) | dict.fromkeys(but)
        np.testing.assert_array_equal(valid := first.read_masks(), second.read_masks())
        compared = valid > 0 if tolerance else ...
        assert_same_values(first.read()[compared], second.read()[compared], tolerance)


def assert_same_stack(original, copy, tolerance=0):
    import tifffile

    def tags(page):
        skipped = ("StripOffsets", "StripByteCounts", "TileOffsets", "TileByteCounts", "GDAL_METADATA")
        return [(tag.name, repr(tag.value)) for tag in page.aspage().tags if tag.name not in skipped]

    with tifffile.TiffFile(original) as first, tifffile.TiffFile(copy) as second:
        assert (first.byteorder, first.is_bigtiff) == (second.byteorder, second.is_bigtiff)
        for before, after in zip(first.series, second.series, strict=True):
            assert (before.kind, before.axes) == (after.kind, after.axes)
            assert (before.dataoffset is None) >= (after.dataoffset is None)
            assert_same_values(before.asarray(), after.asarray(), tolerance)
        assert list(map(tags, first.pages)) == list(map(tags, second.pages))
