import io
import re
from itertools import product

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from lowrank_cli.errors import InputError
from lowrank_cli.formats.load import load
from lowrank_cli.formats.text.plain import plain_entries, plain_lines, plain_table, tidied
from lowrank_cli.runtime.types import RowSource

MATRIX = [[2.5, 0, -1], [0, 0.125, 0]]
CLEAN = "%%MatrixMarket matrix coordinate real general\n2 3 3\n1 1 2.5\n2 2 0.125\n1 3 -1\n"


def market(kind, *lines):
    return "\n".join([f"%%MatrixMarket matrix {kind}", *lines, ""])


SPELLINGS = {
    "Fortran exponent": CLEAN.replace("2.5", "0.25D+01").replace("0.125", "1.25d-1"),
    "exponent without its letter": CLEAN.replace("2.5", "0.025+002"),
    "plus sign": CLEAN.replace("2.5", "+2.5").replace("1 3", "+1 +3"),
    "typographic minus": CLEAN.replace("-1", "−1"),
    "bare points": CLEAN.replace("0.125", ".125").replace("-1", "-1."),
    "indices as floats": CLEAN.replace("2 2 ", "2.0 2e0 "),
    "field named double": CLEAN.replace("real", "double"),
    "shouting banner": CLEAN.upper(),
    "banner without symmetry": CLEAN.replace(" general", ""),
    "indented banner after a blank line": "\n  " + CLEAN[1:],
    "comments": CLEAN.replace("\n2 3", "\n% naïve\n\n2 3").replace("2.5\n", "2.5 % first\n% more\n"),
    "tabs and padding": CLEAN.replace(" ", " \t").replace("\n", " \n  "),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "last line ends in a space": CLEAN.rstrip() + " ",
    "code fence": f"```\n{CLEAN}```\n",
    "DOS end mark": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "Latin-1 comment": CLEAN.replace("\n2 3", "\n% Grüße\n2 3").encode("latin-1"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")},
    "array": market("array real general", "2 3", "2.5", "0", "0", "0.125", "-1", "0"),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_matrix_without_a_warning(read_both_ways, dense, content):
    found = read_both_ways(content)
    assert (dense(found.matrix).tolist(), found.log.warnings) == (MATRIX, [])


@pytest.mark.parametrize(
    ("content", "matrix", "warning"),
    [
        (CLEAN.replace("real", "integer"), MATRIX, "fractions"),
        (CLEAN.replace("real", "pattern"), MATRIX, "says pattern"),
        (CLEAN.replace("real", "complex"), MATRIX, "says complex"),
        (market("coordinate real general", "1 2 3", "1 2 1", "1 1 5", "1 2 8"), [[5, 9]], "summed"),
        (market("coordinate real symmetric", "2 2 2", "1 2 4", "2 1 4"), [[0, 4], [4, 0]], "both triangles"),
        (market("coordinate pattern symmetric", "2 2 2", "1 2", "2 1"), [[0, 1], [1, 0]], "both triangles"),
        (market("array real symmetric", "2 2", "1", "2", "2", "3"), [[1, 2], [2, 3]], "both triangles"),
        (market("coordinate real skew-symmetric", "2 2 2", "1 2 4", "2 2 1"), [[0, 4], [-4, 1]], "diagonal"),
    ],
)
def test_a_choice_comes_with_a_warning(read_both_ways, dense, content, matrix, warning):
    found = read_both_ways(content)
    assert dense(found.matrix).tolist() == matrix
    assert len(found.log.warnings) == 1
    assert warning in found.log.warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.125", "0,125"), "line 4: '0,125' has a comma"),
        (CLEAN.replace("0.125", "nan"), "line 4: 'nan' is a missing or infinite"),
        (CLEAN.replace("0.125", "1.#INF"), "line 4: '1.#INF' is not a plain number"),
        (CLEAN.replace("0.125", "12%"), "line 4: '12%' is not a plain number"),
        (CLEAN.replace("0.125", "1e999"), "line 4: '1e999' is too large"),
        (CLEAN.replace("0.125", "1.2.5"), "line 4: '1.2.5' is not a plain number"),
        (CLEAN.replace("0.125", "1 7"), "line 4: there are 4 numbers"),
        (CLEAN.replace(" 0.125", ""), "line 4: there are 2 numbers"),
        (CLEAN.replace("2 2 ", "2 0 "), "line 4: the column index is 0"),
        (CLEAN.replace("2 2 ", "3 2 "), "line 4: the row index 3 is outside 1 to 2"),
        (CLEAN.replace("2 2 ", "4294967297 2 "), "line 4: the row index 4294967297 is outside"),
        (CLEAN.replace("2 2 ", "2 1.5 "), "line 4: the column index 1.5 is not a whole"),
        (CLEAN.replace("2 3 3", "2 3 4"), "promises 4 entries .* has 3"),
        (CLEAN.replace("2 3 3\n", "2 3 2\n%\n"), "line 6: more entries follow than the 2"),
        (CLEAN.replace("2 3 3", "2 3"), "line 2: expected a size line of 3"),
        (CLEAN.replace("2 3 3", "0 3 3"), "empty"),
        (CLEAN.replace("2 3 3", f"{10**13} 3 3"), "too large"),
        (CLEAN.replace("2 3 3", f"2 3 {10**15}"), r"too large: it needs \d+ PB"),
        (CLEAN.replace("general", "symmetric"), "line 2: a symmetric matrix must be square"),
        (CLEAN.replace("real", "quaternion"), "line 1: the banner has 'quaternion'"),
        (CLEAN.partition("\n")[0], "found the end of the file"),
        (market("coordinate real general", "1 1 1", "1 1 5").replace("ket", "kt"), "line 2: this looks like"),
        (CLEAN.partition("\n")[2], "line 1: this looks like Matrix Market without its first line"),
        (market("coordinate real symmetric", "2 2 2", "2 1 0", "", "1 2 3"), r"line 5: .*\(2, 1\) disagree"),
        (market("array real symmetric", "2 2", "1", "2", "5", "3"), "disagree"),
        (market("array real symmetric", "2 2", "1", "2"), "promises 3 entries"),
        (market("array real general", "2 2", "1 2", "3 4"), "line 3: there are 2 numbers"),
        (market("array real general", f"{10**7} {10**7}", "1"), "too large: it needs 800 TB"),
    ],
)
def test_damage_is_refused_with_its_place_and_cause(read_both_ways, content, message):
    with pytest.raises(InputError, match=message):
        read_both_ways(content)


def test_a_vector_is_a_column(read_both_ways, dense):
    for body in ("coordinate real general\n3 2\n3 7\n1 5\n", "array real general\n3\n5\n0\n7\n"):
        assert dense(read_both_ways(f"%%MatrixMarket vector {body}").matrix).tolist() == [[5], [0], [7]]


def test_a_file_without_entries_is_a_zero_matrix(read_both_ways, dense):
    assert dense(read_both_ways(market("coordinate real symmetric", "2 2 0")).matrix).tolist() == [[0, 0]] * 2


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("layout", ["array", "coordinate"])
def test_every_symmetry_is_expanded_whatever_the_order_of_entries(read_both_ways, dense, layout, symmetry):
    rng = np.random.default_rng(0)
    A = (rng.standard_normal((13, 13)) + 1j * rng.standard_normal((13, 13))) * (rng.random((13, 13)) < 0.2)
    A = {"general": A[:, :9], "symmetric": A + A.T, "skew-symmetric": A - A.T}.get(symmetry, A + A.conj().T)
    file = io.BytesIO()
    scipy.io.mmwrite(file, A if layout == "array" else scipy.sparse.coo_array(A), symmetry=symmetry)
    lines = file.getvalue().splitlines(keepends=True)
    body = lines[3:] if layout == "array" else rng.permutation(lines[3:])
    found = read_both_ways(b"".join([*lines[:3], *body]))
    assert np.array_equal(dense(found.matrix), A)
    assert not found.log.warnings


def test_streamed_sparse_blocks_keep_to_their_size_and_range(read, tiny_chunks):
    A = scipy.sparse.random_array((70_000, 50), density=1e-4, rng=0, format="coo")
    scipy.io.mmwrite(file := io.BytesIO(), A)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lowrank_cli.formats.budget.WORK_BYTES", (20_000, 20_000))
        source = read(file.getvalue(), memory=1000).matrix
    assert isinstance(source, RowSource)
    assert source.nonzeros == A.nnz
    blocks = list(source.blocks(24_000, 100, 60_001))
    assert all(block.has_canonical_format and block.shape[0] + block.nnz <= 2000 for block in blocks)
    assert (scipy.sparse.vstack(blocks) != A.tocsr()[100:60_001]).nnz == 0


WORD = r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"


def test_plain_is_exactly_the_grammar_and_scipy_then_agrees_with_python():
    for word in ("".join(letters) for length in range(5) for letters in product("1.-+e ", repeat=length)):
        text = f"1 2 {word}\n".encode()
        assert plain_lines(text, 3, b" ", integers=2) == bool(re.fullmatch(WORD, word)), word
        assert plain_lines(f"1 {word} 3\n".encode(), 3, b" ", integers=2) == word.isdigit(), word
        if re.fullmatch(WORD, word):
            assert plain_entries(text, 3, (1, 2)).data.tolist() == [float(word)]
            assert plain_table(text, 3, b" ").tolist() == [[1, 2, float(word)]]
    assert not plain_lines(b"1 2\n3 4 5 6\n", 3, b" ")


@settings(max_examples=200)
@given(st.text("12 \t\n+-.D", max_size=20))
def test_tidying_changes_no_number_and_mends_no_fault(text):
    lines = [[re.sub(r"^\+(?=[\d.])", "", word) for word in line.split()] for line in text.split("\n")]
    expected = "".join(" ".join(words).replace("D", "e") + "\n" for words in lines if words)
    assert tidied(f"{text}\n".encode()).decode() == expected


@pytest.mark.slow
def test_real_files_agree_with_scipy(real_data, dense):
    paths = [*real_data.glob("matrix-market/**/*.mtx"), *real_data.glob("matrices/*.mtx")]
    assert len(paths) > 70
    for path in paths:
        text = path.read_text()
        if "1E310" in text:
            with pytest.raises(InputError, match="too large for double"):
                load(path)
        elif "vector" not in text.partition("\n")[0]:
            expected = scipy.io.mmread(io.StringIO(text.strip() + "\n"), spmatrix=False)
            assert abs(load(path).matrix - expected).max() == 0, path
