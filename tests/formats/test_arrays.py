"""Arrays of any shape in the flat binary formats, in memory and streamed."""

import gzip
import io
import struct
import zlib

import ml_dtypes
import numpy as np
import pytest
import safetensors.numpy
import scipy.io
import tifffile
from PIL import Image

from lowrank_cli import load_matrix
from lowrank_cli.errors import InputError, UsageError
from lowrank_cli.formats.binary import tiff
from lowrank_cli.formats.load import load

CUBE = np.random.default_rng(0).standard_normal((5, 4, 3, 6)).astype(np.float32)


def saved(save, *arrays, **options):
    save(file := io.BytesIO(), *arrays, **options)
    return file.getvalue()


def grey_tiff(values, **options):
    return saved(tifffile.imwrite, values, photometric="minisblack", **options)


def page_by_page(pages):
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        for page in pages:
            writer.write(page, photometric="minisblack")
    return file.getvalue()


FILES = {
    "npy": saved(np.save, CUBE),
    "npy by columns": saved(np.save, np.asfortranarray(CUBE, ">f4")),
    "gzipped npy by columns": gzip.compress(saved(np.save, np.asfortranarray(CUBE))),
    "npz": saved(np.savez_compressed, CUBE),
    "safetensors": safetensors.numpy.save({"w": CUBE}, {"format": "pt"}),
    "gzipped safetensors": gzip.compress(safetensors.numpy.save({"w": CUBE})),
    "tiff": grey_tiff(CUBE, byteorder=">"),
    "tiff, tiled with LZW": grey_tiff(CUBE, compression="lzw", predictor=True, tile=(16, 16)),
    "tiff of ImageJ": saved(tifffile.imwrite, CUBE, imagej=True, truncate=True),
    "tiff of OME": grey_tiff(CUBE, ome=True),
    "tiff, series by series": page_by_page(CUBE),
}


@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_an_array_keeps_its_shape_and_unfolds_along_its_first_axis(read_both_ways, dense, content):
    variable = read_both_ways(content)
    assert (variable.shape, variable.log.warnings) == (CUBE.shape, [])
    np.testing.assert_array_equal(dense(variable.matrix), CUBE.reshape(5, -1), strict=True)


@pytest.mark.parametrize("compressed", [False, True])
def test_matlabs_array_keeps_its_axes(read, compressed):
    np.testing.assert_array_equal(
        read(saved(scipy.io.savemat, {"X": CUBE}, do_compression=compressed)).values, CUBE
    )


@pytest.mark.parametrize("kind", ["float32", "uint16", "complex128"])
@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
def test_raw_numbers_are_little_endian_with_the_last_axis_fastest(read_both_ways, dense, kind, wrap):
    values = np.abs(100 * CUBE).astype(np.dtype(kind).newbyteorder("<"))
    variable = read_both_ways(wrap(values.tobytes()), raw=f"{kind}:5x4x3x6")
    assert variable.shape == CUBE.shape
    np.testing.assert_array_equal(dense(variable.matrix), values.reshape(5, -1), strict=True)


def test_raw_numbers_that_begin_like_an_archive_are_numbers(read):
    assert read(b"\x1f\x8b\x08\0", raw="uint8:2x2").values.tolist() == [[31, 139], [8, 0]]


@pytest.mark.parametrize("size", [20, 28])
def test_raw_numbers_must_fill_their_shape_exactly(read, pipe, size):
    with pytest.raises(InputError, match=f"takes 24 bytes, and the file has {size}"):
        read(bytes(size), raw="float32:2x3")
    with pytest.raises(InputError, match="cut off" if size < 24 else "than `raw` promises"):
        load_matrix(pipe(bytes(size)), raw="float32:2x3")


@pytest.mark.parametrize("raw", ["float32", "float:2x2", "float32:2x0", "float32:2x", "object:1x1"])
def test_a_malformed_raw_flag_is_bad_usage(read, raw):
    with pytest.raises(UsageError, match="TYPE:SHAPE"):
        read(b"", raw=raw)


def test_bfloat16_is_widened_exactly(read_both_ways, dense):
    weights = CUBE[0, 0].astype(ml_dtypes.bfloat16)
    content = safetensors.numpy.save({"layer.weight": weights, "layer.bias": weights[0]})
    np.testing.assert_array_equal(dense(read_both_ways(content).matrix), weights.astype("f4"), strict=True)


def test_one_tensor_of_several_is_chosen_by_key(read):
    content = safetensors.numpy.save({"a.weight": CUBE[0, 0], "b.weight": CUBE[1, 0]})
    with pytest.raises(InputError, match=r"a\.weight .* b\.weight .*--key"):
        read(content)
    np.testing.assert_array_equal(read(content, key="b.weight").values, CUBE[1, 0])


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i1", "i2", "i4", "u4", "c8"])
def test_a_tiff_of_any_samples_is_read_exactly(read, dtype):
    values = (40 * CUBE[0, 0]).astype(int).astype(dtype)
    np.testing.assert_array_equal(read(grey_tiff(values)).values, values, strict=True)


def test_the_bands_of_a_tiff_are_an_axis(read):
    bands = np.arange(120, dtype=np.uint16).reshape(4, 6, 5)
    np.testing.assert_array_equal(read(grey_tiff(bands, planarconfig="contig")).values, bands)


def test_pillows_pages_are_a_stack(read):
    pages = [Image.fromarray(np.full((3, 4), page, np.uint8)) for page in range(5)]
    content = saved(pages[0].save, "tiff", save_all=True, append_images=pages[1:], compression="tiff_lzw")
    np.testing.assert_array_equal(read(content).values, np.stack(pages))


@pytest.mark.parametrize(
    ("dtype", "nodata"), [("u2", "65535"), ("i4", "-9999"), ("f4", "-3.4028234663852886e+38")]
)
def test_a_geotiffs_nodata_becomes_gaps(read_both_ways, dense, dtype, nodata):
    values = np.arange(12).reshape(3, 4).astype(dtype)
    values[:, 2] = float(nodata)
    variable = read_both_ways(grey_tiff(values, extratags=[(42113, "s", 0, nodata, True)]))
    np.testing.assert_array_equal(dense(variable.matrix), np.where(np.arange(4) == 2, np.nan, values))


@pytest.mark.parametrize("nodata", ["-3.40282e+38", "-3.4028231e+38", "-1.7976931348623157e+308"])
def test_the_lowest_float_is_a_gap_however_it_is_rounded(read_both_ways, dense, nodata):
    values = np.array([[1, np.finfo("f4").min], [-3e38, 3e38]], "f4")
    found = read_both_ways(grey_tiff(values, extratags=[(42113, "s", 0, nodata, True)]))
    np.testing.assert_array_equal(dense(found.values), np.array([[1, np.nan], [-3e38, 3e38]], "f4"))


def gdal_packing(scale, offset):
    items = f'<Item name="OFFSET" role="offset">{offset}</Item><Item name="SCALE" role="scale">{scale}</Item>'
    return {"extratags": [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>", True)]}


@pytest.mark.parametrize(
    ("dtype", "options", "words"),
    [
        ("i2", gdal_packing(0.01, 0), ["-unscale"]),
        ("u2", gdal_packing(1, -5), ["-unscale"]),
        ("i2", gdal_packing(1, 0), []),
        ("u2", {"description": "ImageJ=1.53t\ncf=0\nc0=-32768.0\nc1=1.0\n"}, ["calibration"]),
        ("f4", {"extratags": [(274, "H", 1, 4, True)]}, ["orientation"]),
    ],
)
def test_a_tiff_whose_values_are_shown_otherwise_says_so(read, dtype, options, words):
    values = np.arange(6, dtype=dtype).reshape(2, 3)
    found = read(grey_tiff(values, metadata=None, **options))
    np.testing.assert_array_equal(found.values, values)
    assert all(word in warning for word, warning in zip(words, found.log.warnings, strict=True))


def test_imagejs_lookup_table_is_pointed_out(read):
    green = np.outer([0, 257, 0], np.arange(256)).astype("u2")
    found = read(saved(tifffile.imwrite, np.eye(3, dtype="u1"), imagej=True, colormap=green))
    assert "lookup table" in found.log.warnings[0]


def ome_of_four_planes(values, elsewhere=""):
    sizes = 'SizeX="3" SizeY="2" SizeC="1" SizeZ="4" SizeT="1"'
    planes = f'<TiffData IFD="0" PlaneCount="2"/>{elsewhere}'
    pixels = f'<Pixels DimensionOrder="XYZCT" Type="float" {sizes}>{planes}</Pixels>'
    text = f'<?xml version="1.0"?><OME UUID="urn:uuid:a"><Image>{pixels}</Image></OME>'
    return grey_tiff(values, description=text, metadata=None)


def test_planes_that_a_tiff_lacks_do_not_become_zeros(read_both_ways, dense, tmp_path, monkeypatch):
    values = np.arange(12, dtype="f4").reshape(2, 2, 3)
    with pytest.raises(InputError, match=r"planes .* are not in it"):
        read_both_ways(ome_of_four_planes(values))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "b.tif").write_bytes(grey_tiff(-values))
    other = '<TiffData FirstZ="2" IFD="0" PlaneCount="2"><UUID FileName="b.tif">urn:uuid:b</UUID></TiffData>'
    found = read_both_ways(ome_of_four_planes(values, other))
    np.testing.assert_array_equal(dense(found.matrix), values.reshape(2, 6))
    assert "OME set" in found.log.warnings[0]


def test_an_ome_tiff_that_names_itself_is_no_set(read):
    values = np.arange(24, dtype="f4").reshape(4, 2, 3)
    own = '<TiffData FirstZ="2" IFD="2" PlaneCount="2"><UUID FileName="a.tif">urn:uuid:b</UUID></TiffData>'
    found = read(ome_of_four_planes(values, own).replace(b'UUID="urn:uuid:a"', b" " * 17), "a.tif")
    np.testing.assert_array_equal(found.values, values)
    assert not found.log.warnings


def test_a_key_chooses_among_series_of_one_shape(read):
    found = read(page_by_page(CUBE), key="2")
    np.testing.assert_array_equal(found.values, CUBE[1])
    assert not found.log.warnings


@pytest.mark.parametrize("has_tifffile", [True, False])
def test_a_photograph_stays_a_picture_with_or_without_tifffile(read, monkeypatch, has_tifffile):
    monkeypatch.setattr(tiff, "find_spec", lambda name: has_tifffile)
    pixels = np.arange(60, dtype=np.uint8).reshape(4, 5, 3)
    variable = read(saved(Image.fromarray(pixels).save, "tiff", compression="tiff_lzw"))
    assert variable.picture["channels"] == 3
    np.testing.assert_array_equal(variable.values, np.vstack(pixels.transpose(2, 0, 1)))


def test_a_stack_without_tifffile_names_the_extra(read, monkeypatch):
    monkeypatch.setattr(tiff, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="'tiff' extra"):
        read(grey_tiff(np.ones((5, 6, 7), np.uint16)))


@pytest.mark.parametrize("name", [name for name in FILES if "npy" not in name and "npz" not in name])
@pytest.mark.parametrize("share", [0.3, 0.6])
def test_a_file_that_is_cut_off_is_never_a_smaller_array(read, name, share, capfd):
    with pytest.raises(InputError, match="damaged"):
        read(FILES[name][: int(share * len(FILES[name]))])
    assert capfd.readouterr().err == ""


def test_a_tiff_that_promises_too_much_is_refused(tmp_path):
    (path := tmp_path / "huge.tif").write_bytes(grey_tiff(CUBE[0, 0], metadata=None, compression="zlib"))
    with tifffile.TiffFile(path, mode="r+") as file:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[name].overwrite(2_000_000)
    with pytest.raises(InputError, match="too large"):
        load(path)


def element(code, data):
    return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)


def mat_with(compressed):
    return saved(scipy.io.savemat, {})[:128] + struct.pack("<II", 15, len(compressed)) + compressed


def test_a_mat_may_lack_its_end_mark_but_not_inflate_beyond_its_size(read):
    variable = saved(scipy.io.savemat, {"X": CUBE[0, 0]})[128:]

    def unfinished(data):
        deflater = zlib.compressobj()
        return mat_with(deflater.compress(data) + deflater.flush(zlib.Z_SYNC_FLUSH))

    np.testing.assert_array_equal(read(unfinished(variable)).values, CUBE[0, 0])
    with pytest.raises(InputError, match="inflates beyond"):
        read(unfinished(variable + b"\1"))


@pytest.mark.parametrize("truth", [np.eye(3, 4, 1), np.ones((2, 2))])
def test_octaves_sparse_logical_is_its_truth_values(read, truth):
    columns, rows = np.nonzero(truth.T)
    starts = np.searchsorted(columns, np.arange(truth.shape[1] + 1))
    parts = [(6, np.uint32([0x209, len(rows)])), (5, np.int32(truth.shape)), (1, np.frombuffer(b"L", "u1"))]
    parts += [(5, np.int32(rows)), (5, np.int32(starts)), (9, np.ones(len(rows)))]
    variable = element(14, b"".join(element(code, values.tobytes()) for code, values in parts))
    np.testing.assert_array_equal(read(mat_with(zlib.compress(variable))).values.toarray(), truth)


@pytest.mark.parametrize(
    ("head", "words"),
    [
        (b"GRIB\0\0\0\2", "GRIB.*NetCDF"),
        (b"\1\r\r\n123\r\r\nHTXA50 KWBC 010000\r\r\nGRIB\0\1\2\1", "GRIB"),
        (b"\x0e\x03\x13\x01", "HDF4"),
        (b"Octave-1-L\0\1\0\0\0A", "Octave.*save -v7"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "write.csv"),
    ],
)
def test_what_is_not_read_is_named_with_a_remedy(read, head, words):
    with pytest.raises(InputError, match=words):
        read(head + bytes(100))


@pytest.mark.parametrize(
    ("kind", "word"), [("bfloat16", "bfloat16"), ("float8_e4m3fn", "float8"), ("float8_e5m2", "float8")]
)
@pytest.mark.parametrize("save", [np.save, np.savez])
def test_the_narrow_floats_that_numpy_does_not_name_are_named(read, save, kind, word):
    with pytest.raises(InputError, match=rf"{word}.*astype\('float32'\)"):
        read(saved(save, CUBE.astype(getattr(ml_dtypes, kind))))


def test_an_array_of_bfloat16_is_not_passed_over_for_another(read):
    with pytest.raises(InputError, match="several matrices"):
        read(saved(np.savez, w=CUBE.astype(ml_dtypes.bfloat16), v=CUBE))
