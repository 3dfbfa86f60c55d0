import gzip
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine

from lowrank_cli.errors import FileError
from lowrank_cli.formats.datasets import tiff_writer
from lowrank_cli.formats.datasets.kinds import write_data_set
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.load import load, load_data_set
from lowrank_cli.formats.variable import Format, Variable
from lowrank_cli.runtime.scratch import on_disk
from lowrank_cli.runtime.watcher import Watcher
from tests.flat_data_sets import assert_same_raster, assert_same_stack, changed, copy_data_set, only

BANDS = np.random.default_rng(0).uniform(1, 200, (5, 37, 50)).astype("f4")
BYTES = BANDS.astype("u1")
HOLES = BANDS > 170
ALPHA = np.where(HOLES[:1], 0, 255).astype("u1")
NORTH_UP, TURNED = Affine(30, 0, 5e5, 0, -30, 4e6), Affine(30, 4, 5e5, 3, -30, 4e6)
TILES = {"tiled": True, "blockxsize": 16, "blockysize": 32}


def save(path, bands, edit=lambda file: None, **options):
    options = {"crs": "EPSG:32633", "transform": NORTH_UP, "dtype": bands.dtype} | options
    with rasterio.open(path, "w", "GTiff", *bands.shape[::-1], **options) as file:
        file.write(bands)
        edit(file)
    return path


def describe(file):
    file.descriptions = [f"Bänd <{band}>" for band in file.indexes]
    file.scales, file.units = [0.5 * band for band in file.indexes], ["m"] * file.count
    file.update_tags(AREA_OR_POINT="Point", TIFFTAG_ARTIST="someone", mine="1")


def mask(file):
    file.write_mask(~HOLES[0])


RASTERS = {
    "no-data": (np.where(HOLES, -9999, BANDS)[:1], {"nodata": -9999}),
    "described": (BANDS.astype("u2"), {"edit": describe}),
    "planar": (BANDS.astype("i2"), {"interleave": "band", "compress": "lzw", "predictor": 2, **TILES}),
    "interleaved": (BANDS, {"compress": "deflate", "predictor": 3, **TILES}),
    "big-endian": (BANDS.astype("f8"), {"endianness": "big", "compress": "zstd", "predictor": 3}),
    "differences": (BANDS, {"endianness": "big", "compress": "lzma", "predictor": 2, "bigtiff": "yes"}),
    "RGB": (BYTES[:3], {"photometric": "rgb", "compress": "packbits"}),
    "alpha": (np.vstack([BYTES[:3], ALPHA]), {"photometric": "rgb", "alpha": "yes"}),
    "grey and alpha": (np.vstack([BYTES[:1], ALPHA]), {"alpha": "yes"}),
    "alpha in the middle": (np.vstack([BYTES[:1], ALPHA, BYTES[1:]]), {"alpha": "yes"}),
    "shaded alpha": (BYTES[:4], {}),
    "mask": (BANDS[:1], {"edit": mask}),
    "mask of bands": (BANDS, {"edit": mask, **TILES}),
    "palette": (BYTES[:1] % 3, {"edit": lambda file: file.write_colormap(1, {0: (1, 2, 3), 2: (9, 8, 7)})}),
    "12 bits": (BANDS.astype("u2") * 20, {"nbits": 12}),
    "1 bit": (BYTES[:1] % 2, {"nbits": 1}),
    "complex": (BANDS[:2] * 1j, {"transform": TURNED}),
    "sparse": (np.full_like(BANDS, -1), {"nodata": -1, "sparse_ok": True, **TILES}),
    "left out": (np.full_like(BYTES[:1], 7), {"nodata": 7, "sparse_ok": True}),
    "LERC": (np.where(HOLES, np.nan, BANDS)[:1], {"compress": "lerc", "nodata": np.nan}),
    "lossy LERC": (np.where(HOLES, np.nan, BANDS), {"compress": "lerc_zstd", "max_z_error": 0.5, **TILES}),
    "LERC of bytes": (np.vstack([BYTES[:3], ALPHA]), {"compress": "lerc_deflate"}),
    "overviews": (BANDS, {"edit": lambda file: (mask(file), file.build_overviews([2, 4])), **TILES}),
}


@pytest.mark.parametrize(("bands", "options"), RASTERS.values(), ids=RASTERS)
def test_gdal_reads_the_copy_as_the_original(tmp_path, bands, options):
    original = save(tmp_path / "a.tif", bands, **options)
    variables = copy_data_set(original, tmp_path / "b.tif").variables
    assert_same_raster(original, tmp_path / "b.tif")
    assert variables["data"].shape == load(original, keep_gaps=True).shape or "photometric" in options


@pytest.mark.parametrize("case", ["interleaved", "described", "alpha in the middle", "overviews"])
def test_a_raster_may_pass_through_a_pipe_and_the_disk(tmp_path, monkeypatch, case):
    def array(room, shape, dtype):
        return on_disk((np.prod(shape), 1), dtype).reshape(shape)

    monkeypatch.setattr(tiff_writer.Room, "array", array)
    original = save(tmp_path / "a.tif", RASTERS[case][0], **RASTERS[case][1])
    (tmp_path / "a.gz").write_bytes(gzip.compress(original.read_bytes()))
    copy_data_set(tmp_path / "a.gz", tmp_path / "b.tif")
    assert_same_raster(original, tmp_path / "b.tif")


def test_gaps_and_classes_are_declared(tmp_path):
    def read(bands, options):
        return load_data_set(save(tmp_path / "a.tif", bands, **options)).variables

    assert read(*RASTERS["no-data"])["data"].metadata.attributes == {"_FillValue": -9999}
    least = np.finfo("f4").min  # declared with too few digits
    rounded = read(np.where(HOLES, least, BANDS), {"nodata": -3.40282e38})
    assert rounded["data"].metadata.attributes == {"_FillValue": least}
    assert read(*RASTERS["palette"])["data"].metadata.exact
    for case in ("alpha", "mask of bands"):
        variables = read(*RASTERS[case])
        marks = variables[variables["data"].metadata.masked_by]
        assert marks.metadata.exact
        np.testing.assert_array_equal(next(marks.blocks()) == 0, HOLES[:1])


def test_a_mask_beside_the_file_moves_into_the_copy(tmp_path):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        original = save(tmp_path / "a.tif", BANDS, mask)
    (tmp_path / "a.tfw").touch()
    assert (tmp_path / "a.tif.msk").exists()
    assert "a.tfw" in copy_data_set(original, tmp_path / "b.tif").context.log.warnings[0]
    assert_same_raster(original, tmp_path / "b.tif")


@pytest.mark.parametrize("options", [{"compress": "jpeg", "photometric": "ycbcr"}, {"compress": "webp"}])
def test_a_lossy_compression_adds_no_error(tmp_path, options):
    original = save(tmp_path / "a.tif", BYTES[:3], **options)
    data_set = copy_data_set(original, tmp_path / "b.tif")
    assert "Deflate" in data_set.context.log.warnings[0]
    with rasterio.open(original) as first, rasterio.open(tmp_path / "b.tif") as copy:
        # Decoders of JPEG differ in how they widen its colour planes, and GDAL's may be another.
        np.testing.assert_array_equal(np.moveaxis(copy.read(), 0, 2), tifffile.imread(original))
        assert (copy.colorinterp, copy.transform) == (first.colorinterp, first.transform)


def test_overviews_show_the_new_values(tmp_path):
    original = save(tmp_path / "a.tif", BANDS[:1, :36], lambda file: file.build_overviews([2]))
    copy_data_set(original, tmp_path / "b.tif", lambda each: changed(each, "data", BANDS[1, :36]))
    with rasterio.open(tmp_path / "b.tif", overview_level=0) as overview:
        np.testing.assert_array_equal(overview.read(1), BANDS[1, 1:36:2, 1::2])


def test_the_error_is_recorded_and_read_back(tmp_path):
    error, original = {"lowrank_max_error": np.float64(0.25)}, save(tmp_path / "a.tif", BANDS, describe)
    copy_data_set(
        original, tmp_path / "b.tif", lambda each: changed(each, "data", BANDS + 0.2, attributes=error)
    )
    assert_same_raster(original, tmp_path / "b.tif", 0.25)
    assert load_data_set(tmp_path / "b.tif").variables["data"].metadata.attributes == error
    with rasterio.open(tmp_path / "b.tif") as copy:
        assert copy.tags()["lowrank_max_error"] == "0.25"


def cut(data_set, index):
    """The same slice of every variable, but for axes of length 1."""
    for name, variable in data_set.variables.items():
        own = [slice(None) if side == 1 else each for each, side in zip(index, variable.shape, strict=True)]
        places = [range(side)[each] for each, side in zip(own, variable.shape, strict=True)]
        cuts = [[each.start, each.step] if isinstance(each, range) else [each, 0] for each in places]
        values = np.asarray(np.concatenate(list(variable.blocks()))[*own])
        data_set = changed(data_set, name, values, storage={"slice": cuts})
    return data_set


POINTS = [GroundControlPoint(y, x, 5e5 + 30 * x + 4 * y, 4e6 - 30 * y) for y, x in ((0, 0), (0, 50), (37, 0))]


@pytest.mark.parametrize("index", [np.s_[:, 3:20, 7:], np.s_[3:0:-2, ::-3, 1::4], np.s_[2, :, 5]])
@pytest.mark.parametrize(
    "options",
    [{"edit": mask}, {"edit": describe}, {"transform": TURNED}, {"transform": None, "gcps": POINTS}],
)
def test_every_pixel_of_a_slice_stays_in_its_place(tmp_path, index, options):
    def places(raster):
        transform = rasterio.transform.from_gcps(raster.gcps[0]) if raster.gcps[0] else raster.transform
        rows, columns = np.indices((raster.count, *raster.shape))[1:] + 0.5
        return [a * columns + b * rows + c for a, b, c in (transform[:3], transform[3:6])]

    original = save(tmp_path / "a.tif", BANDS, **options)
    copy_data_set(original, tmp_path / "b.tif", lambda each: cut(each, index))
    with rasterio.open(original) as first, rasterio.open(tmp_path / "b.tif") as copy:
        wanted, found = ((*places(each), each.read(), each.read_masks()) for each in (first, copy))
        for before, after in zip(wanted, found, strict=True):
            np.testing.assert_allclose(after.ravel(), before[index].ravel(), rtol=1e-12)
        assert list(copy.descriptions) == np.ravel(np.array(first.descriptions)[index[0]]).tolist()


def test_one_band_of_a_raster_keeps_its_alpha(tmp_path):
    original = save(tmp_path / "a.tif", RASTERS["alpha"][0])
    copy_data_set(original, tmp_path / "b.tif", lambda each: cut(each, np.s_[1, 2:, :]))
    with rasterio.open(tmp_path / "b.tif") as copy:
        np.testing.assert_array_equal([copy.read(1), copy.read_masks(1)], [BYTES[1, 2:], ALPHA[0, 2:]])


CUBE = BANDS[:4].reshape(2, 2, 37, 50)
STACKS = {
    "ImageJ": (
        CUBE,
        {"imagej": True, "byteorder": ">", "metadata": {"axes": "TZYX", "Labels": list("abcd")}},
    ),
    "ImageJ, truncated": (CUBE, {"imagej": True, "truncate": True}),
    "OME": (CUBE, {"ome": True, "compression": "zlib", "tile": (16, 16), "metadata": {"axes": "ZCYX"}}),
    "two descriptions": (CUBE, {"description": "mine", "resolution": (3, 4), "photometric": "minisblack"}),
    "colour": (np.stack([CUBE[0]] * 3, -1).astype("u1"), {"photometric": "rgb"}),
    "planar colour": (np.stack([CUBE[0]] * 3, 1), {"photometric": "rgb", "planarconfig": "separate"}),
    "volume": (BANDS, {"volumetric": True, "tile": (2, 16, 16), "photometric": "minisblack"}),
}


@pytest.mark.parametrize(("values", "options"), STACKS.values(), ids=STACKS)
def test_a_stack_keeps_its_shape_and_descriptions(tmp_path, values, options):
    tifffile.imwrite(original := tmp_path / "a.tif", values, **options)
    assert copy_data_set(original, tmp_path / "b.tif").variables["data"].shape == values.shape
    assert_same_stack(original, tmp_path / "b.tif")
    for index in (np.s_[1, 1:, 3:9, 1:], np.s_[:, 0, 2, :], np.s_[:, :, :, 1]):
        copy_data_set(original, tmp_path / "c.tif", lambda each, index=index: cut(each, index[: values.ndim]))
        np.testing.assert_array_equal(
            tifffile.imread(tmp_path / "c.tif"), values[index[: values.ndim]], strict=True
        )


@pytest.mark.parametrize(("images", "names"), [(BANDS, ["data"]), ([BANDS[0], CUBE[0, :, :9]], ["1", "2"])])
def test_each_page_keeps_its_own_tags(tmp_path, images, names):
    with tifffile.TiffWriter(original := tmp_path / "a.tif") as file:
        for number, image in enumerate(images):
            file.write(image, description=f"at {number} s", photometric="minisblack")
    assert list(copy_data_set(original, tmp_path / "b.tif").variables) == names
    assert_same_stack(original, tmp_path / "b.tif")
    copy_data_set(original, tmp_path / "c.tif", lambda each: only(each, names[-1]))
    np.testing.assert_array_equal(load(tmp_path / "c.tif").values, images if len(names) == 1 else images[1])


def test_a_photograph_stays_one(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", np.moveaxis(BYTES[:3], 0, 2))
    assert load_data_set(path).variables["data"].picture == load(path).picture is not None
    assert load_data_set(save(path, BYTES[:3])).kind == "tiff"


def test_a_cut_file_is_refused(tmp_path):
    path = save(tmp_path / "a.tif", BANDS, compress="deflate")
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(FileError, match="damaged"):
        load_data_set(path)


@pytest.mark.parametrize("values", [CUBE, BYTES[0, 0], HOLES[0]])
def test_a_variable_from_elsewhere_is_written_plainly(tmp_path, values):
    data_set = DataSet("hdf5", Format("HDF5"), {"t": Variable(values)})
    write_data_set(tmp_path / "a.tif", replace(data_set, storage={"pages": 1}), "tiff", Watcher())
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), values, strict=True)
