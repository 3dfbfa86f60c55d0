"""GeoTIFFs that GDAL wrote are read as GDAL reads them."""

import io

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from rasterio.transform import Affine

from lowrank_cli.__main__ import run
from lowrank_cli.formats.binary.raster import Raster, find_masks
from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.load import load
from lowrank_cli.formats.picture.reader import read_picture

pytestmark = pytest.mark.filterwarnings(
    "ignore::rasterio.errors.NotGeoreferencedWarning", "ignore::PendingDeprecationWarning:(rasterio|affine)"
)
HEIGHT, WIDTH = 37, 45
PLACE = {"crs": "EPSG:32633", "transform": Affine(30, 0, 500_000, 0, -30, 4_000_000)}
TILES = {"tiled": True, "blockxsize": 16, "blockysize": 16}
HOLE = np.zeros((HEIGHT, WIDTH), bool)
HOLE[3:20, 10:41] = True
STORAGES = {
    "strips": {"blockysize": 8},
    "planes": {"interleave": "band"},
    "tiles": {**TILES, "compress": "deflate", "predictor": 2},
    "tiled planes": {**TILES, "compress": "zstd", "interleave": "band"},
    "big-endian BigTIFF": {"endianness": "big", "bigtiff": "yes"},
    "LERC": {"compress": "lerc", "blockysize": 8},
    "LERC tiles": {**TILES, "compress": "lerc_zstd"},
    "LERC planes": {"compress": "lerc_deflate", "interleave": "band"},
}
storages = pytest.mark.parametrize("storage", STORAGES.values(), ids=STORAGES)


def bands(count, dtype):
    return np.random.default_rng(0).uniform(1, 120, (count, HEIGHT, WIDTH)).astype(dtype)


@pytest.fixture
def save(tmp_path):
    def save(values, mask=None, overviews=(), place=PLACE, **options):
        path, layout = tmp_path / "map.tif", (WIDTH, HEIGHT, len(values))
        with rasterio.open(path, "w", "GTiff", *layout, dtype=values.dtype, **place, **options) as file:
            file.write(values)
            if mask is not None:
                file.write_mask(mask)
            if overviews:
                file.build_overviews(overviews)
        return path

    return save


@pytest.fixture(params=[None, 0], ids=["in memory", "streamed"])
def check(request, dense):
    def check(path, gaps, kept=slice(None)):
        with rasterio.open(path) as file:
            expected = file.read(masked=True)[kept].astype(float).filled(np.nan)
        assert np.isnan(expected).sum() == gaps
        found = load(path, memory=request.param)
        assert found.shape == expected.shape[len(expected) == 1 :]
        np.testing.assert_array_equal(dense(found.matrix, 1 << 20).reshape(expected.shape), expected)
        return found

    return check


@storages
@pytest.mark.parametrize(("count", "dtype"), [(1, "u1"), (5, "u2"), (3, "f4")])
def test_bands_come_first_however_they_are_stored(save, check, storage, count, dtype):
    assert not check(save(bands(count, dtype), **storage), 0).log.warnings


@storages
@pytest.mark.parametrize(
    ("count", "dtype", "nodata"), [(1, "f4", np.nan), (3, "f8", np.nan), (2, "f4", -9999.9), (3, "u1", 0)]
)
def test_nodata_marks_the_gaps_of_each_band(save, check, storage, count, dtype, nodata):
    values = bands(count, dtype)
    values[:, HOLE] = values[0, 30, 2] = nodata
    check(save(values, nodata=nodata, **storage), count * HOLE.sum() + 1)


def test_lerc_follows_the_byte_order(save, check):
    check(save(bands(2, "i2"), compress="lerc", endianness="big"), 0)


def test_lerc_keeps_nan_in_its_own_mask_without_any_tag(save, check):
    check(save(np.where(HOLE, np.nan, bands(2, "f4")), compress="lerc"), 2 * HOLE.sum())


@storages
@pytest.mark.parametrize(("count", "dtype"), [(1, "f4"), (3, "u1")])
def test_an_internal_mask_marks_gaps_and_overviews_are_passed_over(save, check, storage, count, dtype):
    found = check(save(bands(count, dtype), ~HOLE, [2, 4], **storage), count * HOLE.sum())
    assert not found.log.warnings


def test_a_mask_beside_the_file_marks_gaps(save, check):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        path = save(bands(2, "i2"), ~HOLE)
    assert "map.tif.msk" in check(path, 2 * HOLE.sum()).log.notes[0]


def test_a_mask_makes_data_of_a_picture(save, check):
    check(save(bands(1, "u1"), ~HOLE, place={}), HOLE.sum())


def test_a_mask_and_a_nodata_value_both_mark_gaps(save):
    values = bands(1, "i2")
    values[0, 30, 2] = -1
    assert np.isnan(load(save(values, ~HOLE, nodata=-1)).values).sum() == HOLE.sum() + 1


@pytest.mark.parametrize("compress", ["deflate", "lerc"])
def test_a_cloud_optimised_file_is_its_full_image(save, check, tmp_path, compress):
    options = {"blocksize": 128, "overview_count": 2, "compress": compress}
    rasterio.shutil.copy(save(bands(2, "f4"), ~HOLE), tmp_path / "cog.tif", "COG", **options)
    assert not check(tmp_path / "cog.tif", 2 * HOLE.sum()).log.warnings


@storages
@pytest.mark.parametrize(("count", "dtype"), [(4, "u1"), (2, "u2")])
def test_an_alpha_band_marks_gaps_and_is_not_data(save, check, storage, count, dtype):
    values = bands(count, dtype)
    values[-1] = np.where(HOLE, 0, np.iinfo(dtype).max)
    found = check(save(values, alpha="yes", **storage), (count - 1) * HOLE.sum(), slice(-1))
    assert not found.log.warnings


def test_an_alpha_with_shades_is_not_dropped(save, check):
    values = bands(4, "u1")
    values[3, HOLE] = 0
    assert "kept as data" in check(save(values), 3 * HOLE.sum()).log.warnings[0]


@pytest.mark.parametrize("storage", [TILES, {**TILES, "compress": "lerc"}, {"blockysize": 8}])
@pytest.mark.parametrize(
    ("dtype", "nodata"), [("i2", -9999), ("f4", float(np.finfo("f4").min)), ("f4", np.nan), ("u2", None)]
)
def test_tiles_that_are_left_out_hold_nodata_or_else_zero(save, check, storage, dtype, nodata):
    values = bands(2, dtype)
    values[:, :16] = nodata or 0
    path = save(values, nodata=nodata, sparse_ok=True, **storage)
    with tifffile.TiffFile(path) as file:
        assert 0 in file.pages[0].databytecounts
    check(path, 0 if nodata is None else 2 * 16 * WIDTH)


def test_a_raster_that_is_wholly_left_out_is_all_gaps(save, check):
    check(save(np.full((1, HEIGHT, WIDTH), -1, "i2"), nodata=-1, sparse_ok=True), HOLE.size)


def tagged(values, nodata):
    tifffile.imwrite(file := io.BytesIO(), values, extratags=[(42113, "s", 0, nodata, True)])
    return file.getvalue()


@pytest.mark.parametrize("nodata", ["nan", "-nan", "inf", "-9999", "256", "-3.4e+38", "0.5", "1.#QNAN", " "])
def test_a_nodata_value_that_integers_cannot_hold_marks_nothing(read, nodata):
    values = np.arange(256, dtype="u1").reshape(16, 16)
    found = read(tagged(values, nodata))
    np.testing.assert_array_equal(found.values, values, strict=True)
    assert (found.metadata.fill_value, found.log.warnings) == (None, [])


@pytest.mark.parametrize(
    ("dtype", "nodata", "gap", "neighbour"),
    [
        ("i2", "-9999.0", -9999, -9998),
        ("i2", " -9,999e3 ", -9999, -9998),
        ("u8", str(2**64 - 1), 2**64 - 1, 2**64 - 2),
        ("f8", "-9999.9", np.float32(-9999.9), -9999.8),
        ("f8", "-3.40282e+38", np.finfo("f4").min, -3.4e38),
        ("f4", "-inf", -np.inf, np.finfo("f4").min),
        ("f4", "0", 0, 1e-40),
        ("f2", "-9999", -9999, -9990),
    ],
)
def test_nodata_is_matched_however_it_is_spelt(read, dtype, nodata, gap, neighbour):
    found = read(tagged(np.array([[gap, neighbour]], dtype), nodata))
    assert np.isnan(found.values).tolist() == [[True, False]]


def test_nodata_that_is_not_applied_is_named(read, save, tmp_path):
    assert "'void' was not applied" in read(tagged(np.eye(2), "void")).log.warnings[0]
    path = save(bands(1, "i2"))
    (tmp_path / "map.tif.aux.xml").write_text("<PAMRasterBand><NoDataValue>7.0E+00</NoDataValue>")
    assert "map.tif.aux.xml was not applied" in load(path).log.warnings[0]


def test_the_classes_of_a_map_are_not_read_as_their_colours(save, check):
    with rasterio.open(path := save(bands(1, "u1")), "r+") as file:
        file.write_colormap(1, {value: (value, 0, 9) for value in range(256)})
    check(path, 0)


@pytest.mark.parametrize("interleave", ["pixel", "band"])
def test_colours_with_further_bands_are_data(save, check, interleave):
    check(save(bands(5, "u1"), place={}, photometric="rgb", interleave=interleave), 0)


@pytest.mark.parametrize("mask", [None, ~HOLE])
def test_a_file_of_tifffiles_that_gdal_has_added_to_is_not_damaged(tmp_path, check, mask):
    tifffile.imwrite(path := tmp_path / "a.tif", bands(1, "f4")[0])
    with rasterio.open(path, "r+") as file:
        if mask is not None:
            file.write_mask(mask)
        file.build_overviews([2])
    check(path, 0 if mask is None else HOLE.sum())


def test_an_array_that_tifffile_took_for_colours_and_alpha_stays_whole(read):
    values = np.where(HOLE, 0, np.ones((4, HEIGHT, WIDTH))).T
    tifffile.imwrite(file := io.BytesIO(), values, photometric="rgb")
    np.testing.assert_array_equal(read(file.getvalue()).values, values)


def test_a_smaller_image_is_not_left_out_in_silence(read):
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        for side in (64, 32):
            writer.write(np.eye(side), metadata=None)
    assert "taken for overviews" in read(file.getvalue()).log.warnings[0]


@pytest.mark.parametrize(("used", "fill"), [([], 255), ([255], 0), ([0, 255], None)])
def test_masked_integers_get_a_fill_value_that_they_do_not_use(save, used, fill):
    values = bands(1, "u1")
    values[0, 0, : len(used)] = used
    metadata = load(save(values, ~HOLE)).metadata
    assert (metadata.fill_value, metadata.integer_type) == (fill, None if fill is None else "uint8")


def test_what_is_learnt_of_a_raster_places_a_new_file(save, tmp_path):
    path, values = save(bands(2, "i2"), ~HOLE, nodata=-5), bands(1, "i2")[0]
    with tifffile.TiffFile(path) as file:
        raster = Raster.of(file.series[0], find_masks(file), ReadContext.of(path))
    assert (raster.bands, raster.interleaved, raster.nodata, list(raster.masks)) == (2, True, -5, [0])
    tifffile.imwrite(tmp_path / "new.tif", values, extratags=raster.georeferencing)
    with rasterio.open(tmp_path / "new.tif") as file:
        assert {"crs": file.crs.to_string(), "transform": file.transform} == PLACE


def test_a_map_read_as_a_picture_names_what_it_loses(save):
    assert "position on the map" in read_picture(save(bands(3, "u1")), "x").metadata.others


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_a_masked_raster_comes_back_with_its_gaps(save, tmp_path, dtype):
    path, packed, back = save(bands(1, dtype), ~HOLE), tmp_path / "a.lrk", tmp_path / "back.tif"
    assert run(["compress", str(path), "--max-error", "0", "-o", str(packed)]) == 0
    assert run(["decompress", str(packed), "-o", str(back)]) == 0
    with rasterio.open(back) as file:
        assert file.dtypes == (np.dtype(dtype).name,)
        values = file.read(masked=True).astype(float).filled(np.nan)
    np.testing.assert_array_equal(values, np.where(HOLE, np.nan, bands(1, dtype)))


def test_a_photograph_with_a_mask_is_read_in_rgb(save):
    values = np.broadcast_to(np.uint8([200, 90, 30])[:, None, None], (3, HEIGHT, WIDTH))
    found = load(save(values, ~HOLE, compress="jpeg", photometric="ycbcr", **TILES))
    np.testing.assert_allclose(found.values, np.where(HOLE, np.nan, values), atol=2)


def test_each_page_of_a_stack_has_its_own_mask(read_both_ways, dense):
    pages, masks = bands(2, "f4"), np.stack([HOLE, ~HOLE])
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        for page, mask in zip(pages, masks, strict=True):
            writer.write(page, metadata=None)
            writer.write(mask, subfiletype=4, photometric="mask", metadata=None)
    found = dense(read_both_ways(file.getvalue()).matrix, 1 << 20)
    np.testing.assert_array_equal(found.reshape(pages.shape), np.where(masks, pages, np.nan))


@pytest.mark.slow
@pytest.mark.parametrize("interleave", ["pixel", "band"])
def test_bands_larger_than_the_budget_come_back_in_their_order(save, tmp_path, monkeypatch, interleave):
    monkeypatch.setattr(Budget, "fits_dense", lambda *_: False)
    path, packed = save(bands(5, "u2"), interleave=interleave), tmp_path / "a.lrk"
    assert run(["compress", str(path), "--max-error", "0", "-o", str(packed)]) == 0
    assert run(["decompress", str(packed), "-o", str(tmp_path / "back.npy")]) == 0
    np.testing.assert_array_equal(np.load(tmp_path / "back.npy"), bands(5, "u2"), strict=True)
