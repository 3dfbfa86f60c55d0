import numpy as np
import pytest
from scipy.sparse import csr_array

from lowrank_cli.errors import InputError
from lowrank_cli.formats.text.table import store

ENTRIES = [(10, 7, 4), (2, 30, 1.5), (10, 30, 2), (9, 7, -3)]
MATRIX = [[0, 1.5], [-3, 0], [4, 2]]


def listed(pattern, entries=ENTRIES):
    return "".join(pattern.format(*entry, n=n) + "\n" for n, entry in enumerate(entries))


LISTS = {
    "bare": listed("{} {} {}"),
    "header": "user,item,rating\n" + listed("{},{},{}"),
    "aligned": listed("  {:4} {:4}\t{:5} "),
    "timestamps": listed("{}\t{}\t{}\t88125094{n}"),
    "remarks": "u,i,r,remark\n" + listed('{},{},{},"good, {n}"'),
    "MovieLens": listed("{}::{}::{}::978300760"),
    "comments": "# Nodes: 5\n% more\n" + listed("{} {} {}\n\n# next"),
    "decimal commas": listed("{};{};{}").replace(".", ","),
    "quoted": listed('"{}","{}","{}"'),
    "savetxt": listed("{:.18e} {:.18e} {:.18e}"),
    "pandas": ",u,i,r\n" + listed("{n},{},{},{}"),
    "pandas without names": ",0,1,2\n" + listed("{n},{},{},{}"),
    "R": '"u" "i" "r"\n' + listed('"{n}" {} {} {}'),
    "trailing separators": "u,i,r,\n" + listed("{},{},{},"),
}


@pytest.mark.parametrize("content", LISTS.values(), ids=LISTS)
def test_lists_as_people_save_them(read_both_ways, dense, content):
    found = read_both_ways(content, triplets=True)
    assert dense(found.matrix).tolist() == MATRIX
    assert (found.row_labels, found.column_labels, found.log.warnings) == (["2", "9", "10"], ["7", "30"], [])


def test_a_title_is_not_taken_for_the_header_of_r(read, dense):
    assert dense(read("Ratings, May\n" + listed("{},{},{}"), triplets=True).matrix).tolist() == MATRIX


def test_dropping_chooses_the_columns(read_both_ways, dense):
    found = read_both_ways("day,u,i,tag,r\n" + listed("Mon,{},{},,{}"), triplets=True, drop=("day", "tag"))
    assert dense(found.matrix).tolist() == MATRIX


@pytest.mark.parametrize(
    "ids",
    [
        ["u2", "u10", "v1"],
        ["007", "7", "10"],
        ["-2", "0", "1.10", "1.5"],
        [str(2**53), str(2**53 + 1), str(2**64), str(2**64 + 1)],
        ["3", str(10**17), str(10**17 + 1)],
        ["Ann Lee", "Zoë", "de la Cruz"],
    ],
)
def test_ids_stay_distinct_and_come_in_natural_order(read_both_ways, dense, ids):
    content = listed("{},x,{}", [(name, place) for place, name in enumerate(ids, 1)][::-1] * 9)
    found = read_both_ways(content, triplets=True)
    assert found.row_labels == ids
    assert dense(found.matrix).ravel().tolist() == [9 * place for place in range(1, len(ids) + 1)]
    assert f"({8 * len(ids)} repeated)" in found.log.notes[-1]


def test_spellings_of_one_number_are_one_id(read, dense):
    found = read("100000 1 2\n1e+05 2 3\n5.0 1 4\n", triplets=True)
    assert (found.row_labels, dense(found.matrix).tolist()) == (["5", "100000"], [[4, 0], [2, 3]])


@pytest.mark.parametrize(
    ("content", "ids"),
    [
        ("# Directed graph\n# FromNodeId\tToNodeId\n0\t5\n5\t12\n0\t12\n", ["0", "5", "12"]),
        ("from,to\n0,5\n5,12\n0,12\n", ["0", "5", "12"]),
        ("Source,Target\nann,bob\nbob,cy\nann,cy\n", ["ann", "bob", "cy"]),
        ("ann bob\nbob cy\nann cy\n", ["ann", "bob", "cy"]),
    ],
)
def test_two_columns_are_edges(read_both_ways, dense, content, ids):
    found = read_both_ways(content, triplets=True)
    assert dense(found.matrix).tolist() == [[0, 1, 1], [0, 0, 1], [0, 0, 0]]
    assert (found.row_labels, found.column_labels, found.log.warnings) == (ids, ids, [])


@pytest.mark.parametrize(
    ("content", "rows", "warning"),
    [
        ("boss,aide\nann,bob\n", ["aide", "ann", "bob", "boss"], "If it is a header"),
        ("#news,a,1\nx,a,2\n#7,b,3\n", ["#7", "#news", "x"], "begin like a comment"),
        ("rating,item,user\n4,7,1\n", ["4"], "values were taken from user"),
        ("EU,a,1\nNA,a,2\n", ["EU", "NA"], "'NA' was taken as an id"),
        ("id,u,i,r\n" + listed("{n},{},{},{}"), list("0123"), "--labels rows"),
    ],
)
def test_a_doubt_about_a_list_is_told(read, content, rows, warning):
    found = read(content, triplets=True)
    assert found.row_labels == rows
    assert warning in found.log.warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n" * 300 + "1,2,NA\n", "line 301: in column 3, 'NA'"),
        ("1,2,3\n" * 300 + "1,2,\n", "line 301: in column 3, a value is missing"),
        ("1,2,3\n" * 300 + "1,,3\n", "line 301: in column 2, an id is missing"),
        ("1 2 3 99\n" * 300 + "1 2 99\n", "line 301: the table has 4 columns"),
        ("1 2\n" * 300 + "1 2 3\n", "line 301: the table has 2 columns"),
        ("1,2\n1,2,3\n4,5,6\n", "line 1: the table has 3 columns"),
        ("1,2,3\n2,2,3\nNA,2,3\n", r"an id is missing \('NA'\)"),
        ("a,b,kind\n1,2,likes\n", "line 2: .*'likes'.*--drop"),
        ("1\n2\n", "has one"),
        ("3 3 3\n1 1 5\n2 3 1\n3 1 2\n", "banner"),
    ],
)
def test_a_bad_list_is_refused_with_its_place(read_both_ways, content, message):
    with pytest.raises(InputError, match=message):
        read_both_ways(content, triplets=True)


@pytest.mark.parametrize("step", [1, 10**12])
def test_a_long_list_is_the_same_within_any_budget(read, dense, step):
    rows, columns, values = np.random.default_rng(0).integers(0, 40, (3, 20000))
    content = listed("{} {} {}", zip(rows * step, columns, values / 4, strict=True))
    whole, streamed = read(content, triplets=True), read(content, triplets=True, memory=1000)
    assert whole.matrix.has_canonical_format and streamed.streamed
    for found in whole, streamed:
        assert np.array_equal(dense(found.matrix), csr_array((values / 4, (rows, columns))).toarray())


def test_ids_beyond_the_budget_are_refused(read, monkeypatch):
    monkeypatch.setattr(store, "SLACK", 0)
    with pytest.raises(InputError, match="ids must be held"):
        read(listed("u{n} {} {}", [(1, 2)] * 100), triplets=True, memory=5000)


def sparse_entries(shape, count, order=np.array):
    rng = np.random.default_rng(0)
    places = order(rng.choice(shape[0] * shape[1], count, replace=False))
    return list(zip(*np.unravel_index(places, shape), rng.integers(1, 6, count), strict=True))


@pytest.mark.parametrize(
    "content",
    [
        listed("{} {} {}", sparse_entries((9, 7), 25)),
        listed("{}\t{}\t{}\t88125{n}", sparse_entries((900, 1600), 400)),
        listed("{} {}", sparse_entries((50, 5000), 400, np.sort)),
        listed("u{},m{},{}", sparse_entries((9, 7), 25)),
        "userId,movieId,rating,timestamp\n" + listed("1,{n},{2},9649", sparse_entries((9, 7), 25)),
        "a,b,weight\n" + listed("{},{},{}", sparse_entries((30, 500), 300, np.sort)),
    ],
    ids=range(6),
)
def test_a_list_read_as_a_table_is_pointed_out(read, content):
    assert "--triplets" in read(content).log.warnings[-1]


@pytest.mark.parametrize(
    "content", ["user,item,rating\n" + listed("{},{},{}"), listed("{}::{}::{}"), "a b\nb c\n"]
)
def test_a_plain_list_is_not_read_as_a_table(read, content):
    with pytest.raises(InputError, match="--triplets"):
        read(content)


@pytest.mark.parametrize("header", ["", "height,weight,age\n"])
@pytest.mark.parametrize("count", [10, 30, 300])
@pytest.mark.parametrize("top", [2, 6, 30, 256])
def test_a_narrow_table_of_measurements_is_not_taken_for_a_list(read, header, count, top):
    for seed in range(5):
        table = np.random.default_rng(seed).integers(0, top, (count, 3))
        assert "--triplets" not in str(read(header + listed("{},{},{}", table)).log.warnings)


def test_labelled_scores_are_not_taken_for_a_list(read):
    assert read("".join(f"s{n},{n * n % 5},{n % 3}\n" for n in range(60))).log.warnings == []


def test_a_calendar_is_not_taken_for_a_list(read):
    months = [(year, month, 0.5) for year in range(1990, 1999) for month in range(1, 13)]
    assert "--triplets" not in str(read("year,month,rain\n" + listed("{},{},{}", months)).log.warnings)


def test_a_last_entry_that_looks_like_a_total_gets_a_warning(read):
    lines = ["ann,3,1\n", "bob,4,2\n", "Total,7,3\n"]
    assert "'Total'" in read("".join(lines), triplets=True).log.warnings[0]
    assert read("".join(lines[::-1]), triplets=True).log.warnings == []


@pytest.mark.parametrize("separator", [";", "\t", "|", " ", "; "])
@pytest.mark.parametrize("header", ["", "shop item amount\n"])
@pytest.mark.parametrize(
    "ids", [("east", "west", "a", "b"), ("u1", "u2", "3", "4"), ("-0,5", "0,25", "0,25", "0,5")]
)
def test_decimal_commas_do_not_part_the_cells(read_both_ways, dense, separator, header, ids):
    content = header + "{0} {2} 7,5\n{0} {3} 1,25\n{1} {2} -3,5\n{1} {3} 2\n".format(*ids)
    found = read_both_ways(content.replace(" ", separator), triplets=True)
    assert dense(found.matrix).tolist() == [[7.5, 1.25], [-3.5, 2]]
    assert (*found.row_labels, *found.column_labels) == ids


def test_ids_may_hold_the_other_separator(read, dense):
    for content in "Li, J;a;7,5\nLi, J;b;1,5\n", "x;1,a,7.5\nx;1,b,1.5\n", '"Li,1";a;7,5\n"Li,1";b;1,5\n':
        assert dense(read(content, triplets=True).matrix).tolist() == [[7.5, 1.5]]


@pytest.mark.parametrize("units", [",,$", ",,-", "-,-,kg"])
def test_a_row_of_units_is_no_entry(read, dense, units):
    assert dense(read(f"u,i,r\n{units}\n" + listed("{},{},{}"), triplets=True).matrix).tolist() == MATRIX


def test_the_row_names_of_r_are_not_ids(read, dense):
    found = read(listed('"1{n}" {} {} {}'), triplets=True)
    assert dense(found.matrix).tolist() == MATRIX
    assert "row names" in found.log.warnings[0]


def test_an_accent_is_the_same_however_it_is_encoded(read, dense):
    found = read("Zo\u00eb,a,1\nZoe\u0308,b,2\n", triplets=True)
    assert (dense(found.matrix).tolist(), found.row_labels) == ([[1, 2]], ["Zo\u00eb"])


@pytest.mark.parametrize(
    "twin", ["Far East", "far east.", "far  east", "ｆａｒ east", "far\xa0east", "far east\u200b"]
)
def test_ids_that_look_alike_stay_apart_with_a_warning(read, twin):
    found = read(f"far east,a,1\n{twin},b,2\nwest,a,3\n", triplets=True)
    assert found.shape == (3, 2)
    assert "two ids" in found.log.warnings[0]


def test_values_taken_for_the_ends_of_edges_are_pointed_out(read):
    assert "column of ids is missing" in read("item,amount\na,7.5\nb,2\n", triplets=True).log.warnings[0]


@pytest.mark.parametrize("header", ["", "shop;item;amount (1,0)\n"])
def test_a_comma_in_a_name_does_not_hide_decimal_commas(read, dense, header):
    found = read(header + "e;cola 0,5l;7,5\nw;b;1,5\nw;cola 0,5l;2,5\n", triplets=True)
    assert dense(found.matrix).tolist() == [[0, 7.5], [1.5, 2.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("e;a;1.234,5\nw;b;1,5\n", "line 1.*thousands"),
        ("e,a,about 4\ne,b,1\nw,a,2\n", "line 1.*not a plain number"),
        ("shop,item,amount\ne,a,about 4\ne,b,1\nw,a,2\n", "line 2.*not a plain number"),
        ("shop,item,amount\ne,a,7,5\ne,b,1,5\n", "line 1.*mark decimals"),
    ],
)
def test_a_first_line_is_not_passed_over_to_hide_a_fault(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, triplets=True)


def test_a_header_of_two_rows_is_no_entry(read, dense):
    found = read("Keys,Keys,Values\nshop,item,amount\ne,a,7.5\ne,b,1.5\n", triplets=True)
    assert dense(found.matrix).tolist() == [[7.5, 1.5]]
