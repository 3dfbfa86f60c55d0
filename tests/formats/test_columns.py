"""Columns and rows of a table that are not data: dropped ones, scales, and row numbers."""

import numpy as np
import pytest

from lowrank_cli.errors import InputError

SPECTRA = np.random.default_rng(0).random((7, 6)).round(3)
SCALE = ["1800.25", "1796.4", "1792.5", "1788.7", "1784.8", "1781"]
SAMPLES = list("abcdefg")


def text(*rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def spectra(*headers, labels=SAMPLES, values=SPECTRA):
    return text(*headers, *([label, *row] for label, row in zip(labels, values, strict=True)))


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize("cells", [["red", '"a, b"', "c"], ["", "NA", "7"], ["", "", ""], [1, 2, 3]])
def test_a_dropped_column_may_hold_anything_and_stand_anywhere(read_both_ways, dense, place, cells):
    rows = [["name", "x", "y"], *[["a", 2.5, 0], ["b", -1, 4], ["c", 7, 3]]]
    for row, cell in zip(rows, ["extra", *cells], strict=True):
        row.insert(place, cell)
    found = read_both_ways(text(rows[0], *rows[1:] * 9), drop="extra")
    assert dense(found.matrix).tolist() == [[2.5, 0], [-1, 4], [7, 3]] * 9
    assert (found.row_labels, found.column_labels, found.log.warnings) == (list("abc") * 9, ["x", "y"], [])


@pytest.mark.parametrize(
    ("content", "drop", "message"),
    [
        ("x,y\n1,2\n", "z", "no column 'z' for --drop. It has x, y"),
        ("3,2\n1,2\n", "3", "needs a header"),
        ("x,y\n1,2\n", ("x", "y"), "leaves no column"),
        ("x y z\n1 2 3\n4 6\n7 8 9\n", "z", "line 3: the table has 3 columns"),
        ("x,k,y\n1,a,2\n3,b,\n5,c,6\n", "k", r"line 3: in column 3 \(y\)"),
        ("x,k,y\n1,a,2\n3,b,4,5\n5,c,6\n", "k", "line 3: the table has 3 columns"),
        ("x,k,y\n1,a,2\n", (), "--drop"),
    ],
)
def test_a_drop_that_cannot_be_done_is_refused(read_both_ways, content, drop, message):
    with pytest.raises(InputError, match=message):
        read_both_ways(content, drop=drop)


@pytest.mark.parametrize(
    "name", ["wavenumber", "Wavelength (nm)", "Raman shift [cm-1]", "m/z", "cm^-1", "nm"]
)
@pytest.mark.parametrize("samples", [SAMPLES, list("3142765")])
def test_a_spectral_axis_labels_the_rows(read, name, samples):
    found = read(spectra([name, *samples], labels=SCALE, values=SPECTRA.T))
    assert (found.matrix.tolist(), found.log.warnings) == (SPECTRA.T.tolist(), [])
    assert (found.row_labels, found.column_labels) == (SCALE, samples)


def test_a_spectral_column_stays_data_when_unordered_or_asked_for(read):
    assert read("wavelength,x\n500,1\n400,2\n600,3\n").shape == (3, 2)
    assert read("wavelength,x\n400,1\n500,2\n600,3\n", labels="columns").shape == (3, 2)
    assert read(text(SCALE, *SPECTRA), labels="none").shape == (8, 6)


@pytest.mark.parametrize(
    "headers",
    [
        [["sample", *SCALE]],
        [["", *SCALE]],
        [["Report", *[""] * 6], ["sample", *SCALE]],
        [["wavelength", *range(6)], ["wavenumber", *SCALE]],
        [["band", *"uvwxyz"], ["wavenumber", *SCALE]],
    ],
)
@pytest.mark.parametrize("gain", [1, 40000])
def test_rows_of_wavelengths_label_the_columns(read, headers, gain):
    found = read(spectra(*headers, values=SPECTRA * gain))
    assert (found.matrix.tolist(), found.log.warnings) == ((SPECTRA * gain).tolist(), [])
    assert (found.row_labels, found.column_labels) == (SAMPLES, SCALE)


def test_wavelengths_above_unlabelled_rows_are_taken_with_a_warning(read):
    found = read(text(SCALE, *SPECTRA))
    assert found.matrix.tolist() == SPECTRA.tolist()
    assert "taken as column labels" in found.log.warnings[0]


def test_distances_are_not_taken_for_wavelengths(read):
    A = abs(np.arange(30.0)[:, None] - np.arange(30))
    assert read(text(*A)).matrix.tolist() == A.tolist()
    assert read(spectra(labels=["s"] * 30, values=A + 1)).shape == (30, 30)


@pytest.mark.parametrize("scale", [SCALE, [f"X{400 + step}" for step in range(6)]])
def test_a_name_among_wavelengths_is_pointed_out(read, scale):
    content = spectra(["sample", *scale, "fat %"], values=np.c_[SPECTRA, np.full(7, 9.5)])
    (warning,) = read(content).log.warnings
    assert "--drop 'fat %'" in warning
    found = read(content, drop="fat %")
    assert (found.matrix.tolist(), found.log.warnings) == (SPECTRA.tolist(), [])


def test_a_missing_row_does_not_hide_labels(read):
    found = read("wavelength,x\nNA,NA\n400,1\n500,2\n600,3\n")
    np.testing.assert_array_equal(found.matrix, [[np.nan], [1], [2], [3]])
    assert "--labels both" in read("Report,,,\nsample,17,4,9\na,.1,.3,.2\nb,.5,.4,.6\n").log.warnings[0]


def test_a_spectral_axis_in_a_later_column_is_pointed_out(read):
    assert "--drop wavelength" in read("x,wavelength\n5,400\n3,500\n4,600\n").log.warnings[0]


def test_a_time_axis_is_pointed_out(read):
    found = read("x,Time\n5,0.1\n3,0.2\n4,0.35\n")
    assert found.shape == (3, 2)
    assert "--drop Time" in found.log.warnings[0]
    assert read("x,Time\n5,0.3\n3,0.2\n4,0.35\n").log.warnings == []


@pytest.mark.parametrize(
    ("content", "matrix", "rows"),
    [
        ("x y\n4 2.5 0\n9 1 3\n12 7 5\n", [[2.5, 0], [1, 3], [7, 5]], ["4", "9", "12"]),
        ("x y\n31 2 0\n9 1 3\n12 7 5\n", [[2, 0], [1, 3], [7, 5]], ["31", "9", "12"]),
        ("x y\n4 2.5 0\n4.1 2.5 0\n2 7 5\n", [[2.5, 0], [2.5, 0], [7, 5]], ["4", "4.1", "2"]),
        ("x\n4 2.5\n9 1.5\n", [[2.5], [1.5]], ["4", "9"]),
    ],
)
def test_the_row_numbers_of_a_subset_from_r_are_labels(read, content, matrix, rows):
    found = read(content)
    assert (found.matrix.tolist(), found.row_labels) == (matrix, rows)


def test_a_title_above_a_header_is_not_taken_for_that_of_r(read):
    found = read("Harvest data\nx y z\n5 2 3\n7 1 1\n")
    assert (found.matrix.tolist(), found.log.warnings) == ([[5, 2, 3], [7, 1, 1]], [])


OCTAVE = "# name: X\n# type: matrix\n# rows: 300\n# columns: 2\n" + " 5 7\n" * 300 + "\n\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("3\t3\t3\n1\t1\t5\n2\t3\t1\n3\t1\t2\n", "banner"),
        ("3 3 3\n1\t1\t5\n2\t3\t1\n3\t1\t2\n", "banner"),
        ("2 2\n1\n2\n3\n4\n", "banner, such as '%%MatrixMarket matrix array"),
        ("Title, 1982\n 3 1 1 1\nrsa   2  2  2  0\n(26I3) (40I2) (3E25.16)\n 1 2 3\n", "Harwell"),
        ("+1 1:0.5 7:2\n-1\n0 qid:3 2:1e-3 # note\n", "libsvm"),
        ("1 3:1\n2 4:1\n", "libsvm"),
        (OCTAVE * 2, "line 308: .*Octave.* several"),
        ("# name: X\n# type: complex matrix\n# rows: 1\n# columns: 2\n (1,2) (3,4)\n", "Octave"),
        ("# name: X\n# type: diagonal matrix\n# rows: 2\n# columns: 2\n1\n2\n", "Octave"),
        ("# name: X\n# type: matrix\n# ndims: 3\n 1 1 2\n 4\n 5\n", "Octave.*more than two axes"),
        ("# name: X\n# type: int16 matrix\n# ndims: 2\n 1 2\n 4\n 5\n", "Octave.*'int16 matrix'"),
    ],
)
def test_other_formats_are_named(read_both_ways, content, message):
    with pytest.raises(InputError, match=message):
        read_both_ways(content)


def test_one_plain_matrix_from_octave_is_read(read_both_ways, dense):
    assert dense(read_both_ways(OCTAVE).matrix).tolist() == [[5, 7]] * 300


def test_times_of_day_are_not_taken_for_libsvm(read):
    assert read("5 12:30\n3 13:45\n").row_labels == ["12:30", "13:45"]


NANOMETRES = np.linspace(1020, 990, 60)
READINGS = np.random.default_rng(1).normal(0.1, 0.04, (7, 60)).round(4)
EXACT, WHOLE = [f"{nm:.2f}" for nm in NANOMETRES], [f"{nm:.0f}" for nm in NANOMETRES]
PER_CM = [f"{1e7 / nm:.2E}" for nm in NANOMETRES]


@pytest.mark.parametrize(
    ("headers", "labels"),
    [
        ([["Jar (nm)", *EXACT], ["Jar (c-1)", *PER_CM]], EXACT),
        ([["Jar (c-1)", *PER_CM], ["Jar (nm)", *EXACT]], EXACT),
        ([["", *EXACT], ["", *PER_CM]], EXACT),
        ([["sample", *EXACT], ["energy", *(f"{1239.84 / nm:.2f}" for nm in NANOMETRES)]], EXACT),
        ([["sample", *EXACT], ["microns", *(f"{nm / 1000:.3f}" for nm in NANOMETRES)]], EXACT),
        ([["sample", *EXACT], ["shift (cm-1)", *(f"{1e7 / 785 - 1e7 / nm:.0f}" for nm in NANOMETRES)]], None),
        ([["wavelength", *EXACT], ["wavenumber", *PER_CM]], EXACT),
        ([["wavelength", *WHOLE]], WHOLE),
        ([["sample", *WHOLE]], WHOLE),
        ([["", *PER_CM]], PER_CM),
        ([["sample", *EXACT], ["", *["AU"] * 60]], EXACT),
        ([["sample", *EXACT], ["", *"-" * 60]], EXACT),
    ],
)
@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", ".")])
def test_a_rounded_or_second_scale_is_not_data(read, headers, labels, separator, mark):
    found = read(spectra(*headers, values=READINGS).replace(",", separator).replace(".", mark))
    assert (found.matrix.tolist(), found.row_labels) == (READINGS.tolist(), SAMPLES)
    assert not labels or found.column_labels == [label.replace(".", mark) for label in labels]


def test_a_rounded_scale_above_unlabelled_rows_is_not_data(read):
    for headers in [WHOLE], [EXACT, PER_CM]:
        assert read(text(*headers, *READINGS)).matrix.tolist() == READINGS.tolist()


def test_a_rounded_scale_down_the_side_labels_the_rows(read):
    found = read(spectra(["Wavelength (nm)", *SAMPLES], labels=WHOLE, values=READINGS.T))
    assert (found.matrix.tolist(), found.row_labels) == (READINGS.T.tolist(), WHOLE)


@pytest.mark.parametrize(
    ("content", "remedy"),
    [
        (spectra(["sample", *(f"ch{n}" for n in range(60))], ["at", *WHOLE], values=READINGS), "remove it"),
        (spectra(["Position (nm)", *SAMPLES], labels=WHOLE, values=READINGS.T), "--drop"),
        (spectra(["sample", *EXACT], ["pixel", *range(60)], values=READINGS), "remove it"),
        (spectra(labels=EXACT, values=READINGS.T), "--labels rows"),
        (spectra(["ppm", "x"], labels=np.repeat([0, 5, 9], 4), values=READINGS.T[:12, :1]), "--drop ppm"),
    ],
    ids=range(5),
)
def test_what_may_be_a_scale_stays_data_with_a_warning(read, content, remedy):
    (warning,) = read(content).log.warnings
    assert "taken as data" in warning
    assert remedy in warning


def test_a_first_row_that_grows_with_the_years_is_data(read):
    values = np.outer([900, 5, 3], np.linspace(5, 6, 30)).round(2)
    found = read(spectra(["land", *range(1990, 2020)], labels=["World", "A", "B"], values=values))
    assert found.matrix.tolist() == values.tolist()


@pytest.mark.parametrize(
    "units",
    [
        *(",-,-,-", "-,-,-,-", "unit,-,-,-", "Einheit:,–,–,–", "[-],-,-,-", ",,-,", "---,---,---,---"),
        *(
            ",kg,-,-",
            ",-,%,-",
            ",[-],(m),°C",
            ",1,m/s,1",
            "units,1,1,1",
            ",n/a,mg/L,",
            ",$,,",
            "-,-,-,-\n,m,-,-",
        ),
    ],
)
@pytest.mark.parametrize("labels", [SAMPLES, range(101, 108)], ids=["names", "numbers"])
def test_a_row_of_units_is_passed_over(read_both_ways, dense, units, labels):
    found = read_both_ways(spectra(["id", *"xyz"], [units], labels=labels, values=SPECTRA[:, :3]))
    assert (dense(found.matrix).tolist(), found.column_labels) == (SPECTRA[:, :3].tolist(), list("xyz"))
    assert "line 2" in found.log.warnings[0]


@pytest.mark.parametrize("units", ["-,-,-", "s,-,-", "1,m,1", "---,---,---"])
@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_units_above_unlabelled_rows_are_passed_over(read, units, separator):
    assert read(text("xyz", units.split(","), *SPECTRA[:, :3], separator=separator)).shape == (7, 3)


@pytest.mark.parametrize(
    "content",
    [
        "n,x,y\na,-,-\nb,1,2\nc,4,3\n",
        "id,x,y\n7,-,-\n3,1,2\n5,4,3\n",
        "x,y\nNA,NA\n1,2\n4,3\n",
        "x,y\n-,-\n1,2\n-,-\n",
    ],
)
def test_a_missing_first_record_is_not_taken_for_units(read, content):
    assert np.isnan(read(content).matrix).all(axis=1).tolist()[:2] == [True, False]


@pytest.mark.parametrize(
    "row", ['"{}" {} {}', '"{}" {} {} "a"', '"{}" "b c" {} {}', '"{}","a",{},{},"7 b"', ' "{}"\t{}\t{}']
)
@pytest.mark.parametrize("names", [["1", "2", "3"], ["31", "4", "4.1"]])
def test_the_quoted_row_numbers_of_r_are_labels_without_a_header(read_both_ways, dense, row, names):
    matrix = [[2.5, 0], [1, 3], [7, 5]]
    found = read_both_ways("".join(row.format(n, *r) + "\n" for n, r in zip(names, matrix, strict=True)))
    assert (dense(found.matrix).tolist(), found.row_labels) == (matrix, names)


def test_a_factor_of_numbers_is_pointed_out(read):
    assert "Column 2 is quoted" in read('"1" "10" 2.5\n"2" "20" 1\n').log.warnings[0]


@pytest.mark.parametrize("separator", ["\t", " ", "|"])
def test_points_that_may_group_thousands_are_pointed_out(read, separator):
    def warnings(*column):
        return read(text(*zip(column, [7, 3, 5], strict=True), separator=separator)).log.warnings

    assert "decimal point" in warnings("2.857", "412", "1.273")[0]
    assert warnings("2.857", "412.000", "1.273") == warnings("2.857", "412", "0.273") == []


@pytest.mark.parametrize("units", [",none,none", ",n/a,-", ",1,-", "text,-,-"])
def test_a_row_without_a_label_of_its_own_is_units(read, units):
    assert read(spectra(["sample", *"xy"], [units], values=SPECTRA[:, :2])).shape == (7, 2)


def test_a_row_that_dies_away_is_not_taken_for_a_rounded_scale(read):
    kernel = np.exp(-((np.arange(7)[:, None] - np.arange(40)) ** 2) / 9).round(3)
    found = read(spectra(values=kernel))
    assert (found.shape, found.log.warnings) == (kernel.shape, [])
