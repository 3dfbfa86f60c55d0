import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_array_equal

from lowrank_cli.errors import InputError
from lowrank_cli.formats.load import load


@pytest.fixture
def keep(tmp_path):
    def keep(content):
        (tmp_path / "input").write_text(content)
        return load(tmp_path / "input", keep_gaps=True)

    return keep


@pytest.mark.parametrize(
    ("content", "matrix"),
    [
        ("NA,NA\n1,2\n", [[nan, nan], [1, 2]]),
        ("a,,\nb,1,2\nc,3,4\n", [[nan, nan], [1, 2], [3, 4]]),
        ("a,u,NA,NA\nb,v,1,2\n", [[nan, nan], [1, 2]]),
        ("x,y,z\n1,,2\n3,#N/A,4\n", [[1, nan, 2], [3, nan, 4]]),
        ("x,y,z\n1,2,\n3,4,\n", [[1, 2, nan], [3, 4, nan]]),
        ("1,5;NA;2\nNA;NA;NA\n3;NA;4,5\n", [[1.5, nan, 2], [nan] * 3, [3, nan, 4.5]]),
        ("nan 7 2\n" * 30 + "nan nan nan\n" * 30, [[nan, 7, 2]] * 30 + [[nan] * 3] * 30),
    ],
)
def test_whole_rows_and_columns_may_be_missing(read_both_ways, dense, content, matrix):
    assert_array_equal(dense(read_both_ways(content).matrix), matrix)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,NA,2\n" * 300 + "1,5,2\n" * 30, "line 1: in column 2, 'NA'"),
        ("1,5,2\n" * 300 + "1,NA,2\n" * 30, "line 301: in column 2, 'NA'"),
        ("1,NA,2\n" * 300 + "1,NA,\n", "line 301: in column 3, a value is missing"),
        ("NA,NA\n" * 20 + "1,NA\n1,2\n", "line 21: in column 2"),
        ("1,inf\n2,inf\n", "line 1: in column 2, 'inf'"),
        ("1,####\n2,####\n", "line 1: in column 2, '####' hides"),
        ("1,NA,2\n3,NA,$4\n", r"line 2: in column 3, '\$4'"),
    ],
)
def test_any_other_gap_is_refused_with_its_place(read_both_ways, content, message):
    with pytest.raises(InputError, match=message):
        read_both_ways(content)


def test_a_table_of_nothing_but_gaps_is_refused(read):
    with pytest.raises(InputError, match="line 1: in column 1, 'NA'"):
        read("NA,NA\nNA,NA\n", labels="none")


def test_gaps_and_infinities_are_kept_on_request(keep):
    found = keep("n,x,y\na,1,NA\nb,-Inf,2.5\nc,#DIV/0!,inf\nd,,4\ne,5,6\n")
    assert_array_equal(found.matrix, [[1, nan], [-inf, 2.5], [nan, inf], [nan, 4], [5, 6]])
    assert (found.row_labels, found.log.warnings) == (list("abcde"), [])
    assert_array_equal(keep("1+2i,inf\nnan,3\n").matrix, np.array([[1 + 2j, inf], [nan, 3]]))


@pytest.mark.parametrize("cell", ["####", "*****", "True", "$4", "1e999", "red"])
def test_what_is_no_gap_stays_refused(keep, cell):
    with pytest.raises(InputError, match="line 2: in column 2"):
        keep(f"1,NA,2\n3,{cell},4\n5,6,7\n")


def test_a_kept_gap_in_the_corner_may_be_a_header(keep):
    assert "--labels both" in keep(",2,3\n4,5,6\n7,8,9\n").log.warnings[0]
