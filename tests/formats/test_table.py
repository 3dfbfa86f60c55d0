import io

import numpy as np
import pytest

from lowrank_cli.errors import InputError, UsageError
from lowrank_cli.formats.load import load

MATRIX = [[2.5, 0], [-1, 0.125], [7, 3.5]]
XY, ABC = ["x", "y"], ["a", "b", "c"]
SPECTRA = [[0.1, 0.3, 0.2], [0.5, 0.4, 0.6]]
BODY = "2.5,0\n-1,0.125\n7,3.5\n"
NAMED = "name,x,y\na,2.5,0\nb,-1,0.125\nc,7,3.5\n"


def labelled(*labels):
    return "".join(f"{label},{line}" for label, line in zip(labels, BODY.splitlines(True), strict=True))


TABLES = {
    "bare": (BODY, None, None),
    "header": ("x,y\n" + BODY, None, XY),
    "row labels": (labelled(*ABC), ABC, None),
    "both": (NAMED, ABC, XY),
    "tabs": (NAMED.replace(",", "\t"), ABC, XY),
    "bars": (NAMED.replace(",", "|"), ABC, XY),
    "aligned": ("  " + NAMED.replace(",", "   ").replace("\n", " \n "), ABC, XY),
    "spaces and tabs mixed": (BODY.replace(",", " \t", 2).replace(",", " "), None, None),
    "space after commas": (NAMED.replace(",", ", "), ABC, XY),
    "semicolons and decimal commas": (NAMED.replace(",", ";").replace(".", ","), ABC, XY),
    "spaces and decimal commas": (NAMED.replace(",", " ").replace(".", ","), ABC, XY),
    "quoted decimal commas": ('"2,5",0\n-1,"0,125"\n7,"3,5"\n', None, None),
    "all quoted": ('"' + NAMED.strip().replace(",", '","').replace("\n", '"\n"') + '"', ABC, XY),
    "declared separator": ("sep=;\n" + NAMED.replace(",", ";"), ABC, XY),
    "Excel's Unicode text": (NAMED.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), ABC, XY),
    "trailing separators": (NAMED.replace("\n", ",\n"), ABC, XY),
    "not in the sheet's corner": (",,,\n," + NAMED.strip().replace("\n", "\n,"), ABC, XY),
    "title and details": ("Harvest,,\nExported,2024-05-06\nRows,3\n,,\n" + NAMED, ABC, XY),
    "title without a header": ("Harvest\n\n" + BODY, None, None),
    "title as wide as a header of R": ("Harvest\n" + BODY.replace(",", " "), None, None),
    "blank lines and comments": (
        "# made, somehow, today\n" + BODY.replace("\n", "\n \n% next\n"),
        None,
        None,
    ),
    "title wider than the table": ("Harvest of plot 5\nx y\n" + BODY.replace(",", " "), None, XY),
    "savetxt header": ("# x y\n" + BODY.replace(",", " "), None, XY),
    "pandas": (",0,1\n" + labelled(0, 1, 2), ["0", "1", "2"], ["0", "1"]),
    "pandas, filtered": (",x,y\n" + labelled(4, 9, 2), ["4", "9", "2"], XY),
    "numbered rows": ("#,x,y\n" + labelled(1, 2, 3), ["1", "2", "3"], XY),
    "id column": ("ID,x,y\n" + labelled(17, 4, 5), ["17", "4", "5"], XY),
    "camel-case id": ("SampleID,x,y\n" + labelled(17, 4, 5), ["17", "4", "5"], XY),
    "pivot": ("userId,1,5\n" + labelled(1, 4, 7), ["1", "4", "7"], ["1", "5"]),
    "banners": ("####\n#### made today\n##,,\n" + BODY + "########\n", None, None),
    "R's write.csv": ('"","1","2"\n' + labelled('"1"', '"2"', '"3"'), ["1", "2", "3"], ["1", "2"]),
    "R's write.table": (
        '"x" "y"\n' + labelled('"1"', '"b 2"', '"3"').replace(",", " "),
        ["1", "b 2", "3"],
        XY,
    ),
    "labels last": ("x,y,kind\n2.5,0,a\n-1,0.125,b\n7,3.5,c\n", ABC, XY),
    "dates": (labelled("2024-01-02", "03.01.2024", "1/4/24"), ["2024-01-02", "03.01.2024", "1/4/24"], None),
    "labels with numbers": (
        labelled("run 1", "run 2", "7").replace(",", "\t"),
        ["run 1", "run 2", "7"],
        None,
    ),
    "labels with separators": (labelled('"a,1"', "b;2", '"c ""3"""'), ["a,1", "b;2", 'c "3"'], None),
    "label named NA": (labelled("EU", "NA", "SA"), ["EU", "NA", "SA"], None),
    "header over two lines": ('"x\n(cm)",y\n' + BODY, None, ["x\n(cm)", "y"]),
}


@pytest.mark.parametrize(("content", "rows", "columns"), TABLES.values(), ids=TABLES)
def test_tables_as_people_save_them(read_both_ways, dense, content, rows, columns):
    found = read_both_ways(content)
    assert dense(found.matrix).tolist() == MATRIX
    assert (found.row_labels, found.column_labels, found.log.warnings) == (rows, columns, [])
    assert any("row labels" in note for note in found.log.notes) == bool(rows)
    assert any("column labels" in note for note in found.log.notes) == bool(columns)


@pytest.mark.parametrize(
    ("content", "matrix", "warning"),
    [
        ("land,2019,2020\n" + labelled(*ABC), MATRIX, "taken as column labels"),
        ("0,1\n2.5,0.0\n-1.0,0.125\n", MATRIX[:2], "taken as column labels"),
        ("0,1,2\n5,4,3\n", [[0, 1, 2], [5, 4, 3]], "pass --labels columns"),
        ("t,x\n1,5\n2,6\n3,4\n", [[1, 5], [2, 6], [3, 4]], "pass --labels both"),
        (NAMED.replace("\n", "\n,kg,cm\n", 1), MATRIX, "line 2"),
        (NAMED.replace("\nb", "\n,,\nb"), MATRIX, "empty cells"),
        (NAMED.replace("\n", ",\n") + ",,,\n,,,\n", MATRIX, "passed over, first at line 5"),
        (",\n" + BODY, MATRIX, "passed over, first at line 1"),
        ("x,y\n,\n" + BODY, MATRIX, "passed over, first at line 2"),
        ((BODY + ",\n").replace(",", "\t"), MATRIX, "passed over, first at line 4"),
        ("1\n####\n2\n", [[1], [2]], "Rows of ####"),
        ("land,2024,2023\n" + labelled(*ABC), MATRIX, "taken as column labels"),
        ("sample,4000,3998,3996\na,.1,.3,.2\nb,.5,.4,.6\n", SPECTRA, "taken as column labels"),
        ("400.5,401.5,402.5\n.1,.3,.2\n.5,.4,.6\n", [[400.5, 401.5, 402.5], *SPECTRA], "--labels columns"),
        ("sample,17,4,9\na,.1,.3,.2\nb,.5,.4,.6\n", [[17, 4, 9], *SPECTRA], "--labels both"),
        ("50,40,30,20,10\n3,99,4,1,5\n", [[50, 40, 30, 20, 10], [3, 99, 4, 1, 5]], "--labels columns"),
        (",a,a\n,1,2\n" + labelled(0, 1, 2), MATRIX, "Line 2 was taken as more column labels"),
        ("a,a,b,b\n1,2,1,2\n5,6,7,8\n", [[1, 2, 1, 2], [5, 6, 7, 8]], "labels the columns too"),
        (",Unnamed: 0,x,y\n" + labelled("0,0", "1,1", "2,2"), MATRIX, "column 2 as further row labels"),
        (",level_0,index,x,y\n" + labelled("0,0,7", "1,1,3", "2,2,5"), MATRIX, "column 2, 3 as further"),
        ('"","X","x","y"\n' + labelled('"1",1', '"2",2', '"3",3'), MATRIX, "column 2 as further"),
        (",,x,y\n" + labelled("a,0", "a,1", "b,0"), MATRIX, "column 2 as further"),
        ("site,rep,x\na,1,5\na,2,6\nb,1,4\n", [[1, 5], [2, 6], [1, 4]], "Column 2 was taken as data"),
        ("x,userId\n5,17\n6,4\n", [[5, 17], [6, 4]], "Column 2 was taken as data"),
        ("n,x\n2,1\n4,1\n5,1\n8,1\n9,1\n", [[n, 1] for n in (2, 4, 5, 8, 9)], "Column 1 was taken as data"),
        (NAMED.replace("\n", ",note\n"), MATRIX, "Left out column 4"),
        (NAMED.replace("\nc", "\nTotal"), MATRIX, "totals"),
        (labelled("#1", "#2", "#3"), MATRIX, "begin like a comment were taken"),
        (NAMED + "# of plots,1,2\n", MATRIX, "begin like a comment were passed over, first at line 5"),
        ("x y\n" + labelled(1, 2, 3).replace(",", " "), MATRIX, "one name short"),
        ("Harvest of 2024\n" + BODY.replace(",", " "), MATRIX, "text above the table"),
        ("1,250;2\n3;4\n", [[1.25, 2], [3, 4]], "decimal comma"),
        ("1.250;2\n3;4\n", [[1.25, 2], [3, 4]], "decimal point"),
        (("Länge,y\n" + BODY).encode("cp1252"), MATRIX, "Windows-1252"),
    ],
)
def test_a_guess_comes_with_a_warning(read_both_ways, dense, content, matrix, warning):
    found = read_both_ways(content)
    assert dense(found.matrix).tolist() == matrix
    assert len(found.log.warnings) == 1
    assert warning in found.log.warnings[0]


@pytest.mark.parametrize("gap", ["", "NA", "nan", "-inf", "#N/A", "#DIV/0!", "?", "null", "12%", "1e999"])
@pytest.mark.parametrize(("head", "labels"), [("", False), ("", True), ("x,y\n", False), ("n,x,y\n", True)])
def test_a_gap_anywhere_is_refused_with_its_position(read, gap, head, labels):
    for row, column in np.ndindex(3, 2):
        cells = [line.split(",") for line in BODY.split()]
        cells[row][column] = gap
        lines = [",".join([ABC[index]] * labels + line) for index, line in enumerate(cells)]
        with pytest.raises(InputError, match=f"line {row + 1 + bool(head)}: in column {column + 1 + labels}"):
            read(head + "\n".join(lines))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",2,3\n4,5,6\n7,8,9\n", "line 1: in column 1, a value is missing"),
        ("x,y,z\n" + BODY, "line 2: the table has 3 columns, but this row has 2"),
        ("1 2\n" + "1 2 3\n" * 2, "line 1: the table has 3 columns, but this row has 2"),
        (BODY * 100 + "1,2,3\n", "line 301: the table has 2 columns, but this row has 3"),
        (BODY * 100 + "1,\n", "line 301: in column 2, a value is missing"),
        ("1\t\t3\n4\t5\t6\n", "line 1: in column 2, a value is missing"),
        ("1,red,2\n3,blue,4\n", "line 1: in column 2, 'red' is not a plain number"),
        ("x,y\nND,1\nND,2\n1.5,3\n", r"line 2: in column 1 \(x\), 'ND'"),
        ("x,y\n$1,2\n$3,4\n", r"line 2: in column 1 \(x\), '\$1'"),
        ("x,y\n1,True\n3,False\n", r"line 2: in column 2 \(y\), 'True'"),
        ("[[1 2 3]\n [4 5 6]]\n", r"line 1: in column 1, '\[\[1'"),
        ("1,234\t5\n6\t7\n", "'1,234' has a comma .* thousands"),
        ("1 234\t5\n6 789\t7\n", "'1 234' .* thousands"),
        ("1,5;2\n1.234,5;7\n", "line 2: .* has a point, in a table with decimal commas"),
        ('"a,1,2\nb,3,4\n', "line 1: the quotation marks do not match"),
        ("x,y\nTrue,False\nFalse,False\n", "line 3: 'False' is a truth value"),
        ('"","x"\n"1",TRUE\n"2",FALSE\n', "'TRUE' is a truth value"),
        (BODY + "####,1\n", "line 4: in column 1, '####' hides a number"),
        ("##,##\n" + BODY, "line 1: in column 1, '##' hides a number"),
        ("1 2\n#### 3\n4 5\n", "line 2: in column 1, '####' hides a number"),
        ("user,1,2\n" + labelled(4, 9, 2), "pivot table, pass --labels both"),
        ("x,y\n", "no row of numbers"),
        ("\x1b[32m%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5\n", "is Matrix Market"),
        ("# nothing\n\n", "empty"),
        ("# name: A\n# type: sparse matrix\n1 1 5\n2 2 6\n", "Octave"),
    ],
)
def test_doubt_is_refused_with_its_place_and_cause(read_both_ways, content, message):
    with pytest.raises(InputError, match=message):
        read_both_ways(content)


@pytest.mark.parametrize(
    ("labels", "matrix", "rows", "columns"),
    [
        ("none", [[9, 8], [7, 6]], None, None),
        ("rows", [[8], [6]], ["9", "7"], None),
        ("columns", [[7, 6]], None, ["9", "8"]),
        ("both", [[6]], ["7"], ["8"]),
    ],
)
def test_the_flag_overrules_the_guess(read, labels, matrix, rows, columns):
    found = read("9,8\n7,6\n", labels=labels)
    assert (found.matrix.tolist(), found.row_labels, found.column_labels) == (matrix, rows, columns)


@pytest.mark.parametrize("name", ["acid", "grid", "Valid", "COVID", "X"])
def test_a_measurement_is_not_taken_for_an_index(read, name):
    for found in read(f"{name},y\n7,1\n3,2\n9,5\n"), read(f",{name},y\n0,7,1\n1,3,2\n2,9,5\n"):
        assert (found.matrix.tolist(), found.log.warnings) == ([[7, 1], [3, 2], [9, 5]], [])


def test_plain_matrices_are_read_whole_and_in_silence(read):
    index = np.arange(1.0, 9)
    gaps = index[:, None] - index
    for A in (np.eye(8), np.outer(index, index), 1 / (index[:, None] + index), np.exp(-(gaps**2))):
        np.savetxt(file := io.BytesIO(), A, delimiter=",")
        found = read(file.getvalue())
        assert (found.matrix.tolist(), found.log.warnings) == (A.tolist(), [])


def test_the_flag_keeps_a_second_index_as_data(read):
    assert read(",index,x\n0,7,1\n1,3,2\n", labels="both").matrix.tolist() == [[7, 1], [3, 2]]


def test_an_empty_last_column_without_a_header_is_pointed_out(read):
    found = read(BODY.replace("\n", ",\n"))
    assert (found.matrix.tolist(), found.log.notes) == (
        MATRIX,
        ["Passed over the empty cells after column 2."],
    )


def test_an_unknown_choice_of_labels_is_bad_usage(read):
    with pytest.raises(UsageError, match="--labels"):
        read(BODY, labels="yes")


@pytest.mark.parametrize("separator", [" ", ",", "\t", ";"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (300, 1), (210, 3)])
def test_what_savetxt_writes_reads_back_equal(read_both_ways, dense, separator, shape):
    real = np.random.default_rng(0).standard_normal(shape)
    for A in (real, real[:4] * (1 - 2j)):
        np.savetxt(file := io.BytesIO(), A, delimiter=separator)
        assert np.array_equal(dense(read_both_ways(file.getvalue()).matrix), A)


@pytest.mark.slow
def test_a_real_table_from_r(real_data):
    path = real_data / "matrices" / "NCI60_X.csv"
    found = load(path)
    assert np.array_equal(found.matrix, np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 6831)))
    assert (found.matrix.shape, found.row_labels[0], found.column_labels[-1]) == ((64, 6830), "V1", "6830")


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("a;b;2,5\nc;d;1,5\n", [2.5, 1.5]),
        ("name x\na 2,5\nc 1,5\n", [2.5, 1.5]),
        ("run 2,5\nrun 1,7\n", [5, 7]),
        ("gene,count\nTP53|7157,5\nMYC|4609,7\n", [5, 7]),
    ],
)
def test_one_comma_in_a_line_is_a_decimal_or_a_separator(read, content, values):
    assert read(content).matrix.ravel().tolist() == values
