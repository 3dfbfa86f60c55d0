"""factor, svd, evaluate, reconstruct and info, as a script would use them."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import io, sparse

from lowrank_cli import load_matrix, qb, svd
from lowrank_cli.bench.matrices import landscape
from tests.support import optimal_rank, planted, true_error

SPECTRUM = 0.7 ** np.arange(40)
A = planted(SPECTRUM, (120, 80))
KEYS = "input output shape method seed tol rank error converged passes seconds input_bytes output_bytes"


@pytest.fixture(autouse=True)
def matrix_file(lowrank):
    np.save("A.npy", A)


def stored(path):
    with np.load(path) as arrays:
        return dict(arrays)


@pytest.mark.parametrize(("command", "output"), [("factor", "A.qb.npz"), ("svd", "A.svd.npz")])
def test_the_result_goes_beside_the_input_and_meets_the_default_tolerance(lowrank, command, output):
    record = lowrank(command, "A.npy", "--json").record
    assert set(KEYS.split()) <= set(record)
    assert (record["output"], record["output_bytes"]) == (output, Path(output).stat().st_size)
    assert record["error"] == pytest.approx(true_error(A, stored(output)))
    assert record["rank"] == optimal_rank(SPECTRUM, 0.1)


def test_the_same_seed_gives_the_same_bytes_from_any_folder(lowrank, tmp_path):
    lowrank("factor", "A.npy", "--power", 1, "-o", "first.npz")
    lowrank("factor", tmp_path / "A.npy", "--power", 1, "-o", "second.npz")
    lowrank("factor", "A.npy", "--power", 1, "-o", "other.npz", "--seed", 1)
    assert Path("first.npz").read_bytes() == Path("second.npz").read_bytes()
    assert not np.array_equal(stored("first.npz")["Q"], stored("other.npz")["Q"])


def test_the_largest_entry_of_each_column_is_positive(lowrank):
    np.save("C.npy", planted(SPECTRUM, (120, 80), complex))
    lowrank("svd", "C.npy")
    U = stored("C.svd.npz")["U"]
    np.testing.assert_allclose(U[np.abs(U).argmax(axis=0), range(U.shape[1])], np.abs(U).max(axis=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "output", [["r.npz"], ["r.mat"], *(["r/", "--format", f] for f in ("mtx", "npy", "csv"))]
)
@pytest.mark.parametrize("command", [["factor", "--method", "qrcp"], ["svd", "--center"]])
@pytest.mark.parametrize("budget", [[], ["--memory", "1M"]])
def test_every_way_out_is_read_back(lowrank, output, command, budget):
    made = lowrank(*command, "A.npy", "--tol", 1e-3, "--json", *budget, "-o", *output).record
    checked = lowrank("evaluate", "A.npy", output[0], "--json", *budget).record
    assert (checked["tol"], checked["converged"], checked["rank"]) == (1e-3, True, made["rank"])
    assert checked["error"] == pytest.approx(made["error"])
    assert checked["orthogonality"] < 1e-13
    assert lowrank("info", output[0], "--json").record["rank"] == made["rank"]
    lowrank("reconstruct", output[0], "-o", "again.npy", *budget)
    assert 0 < np.linalg.norm(np.load("again.npy") - A) <= 1e-3 * np.linalg.norm(A)


@pytest.mark.parametrize("name", ["Q", "U", "mean"])
def test_evaluate_trusts_nothing_in_the_file(lowrank, name):
    lowrank(*(["factor"] if name == "Q" else ["svd", "--center"]), "A.npy", "-o", "r.npz")
    arrays = stored("r.npz")
    np.savez("r.npz", **(arrays | {name: arrays[name] + 0.05}))
    centred = A - (name != "Q") * A.mean(axis=0)
    lowrank("reconstruct", "r.npz", "-o", "again.npy")
    record = lowrank("evaluate", "A.npy", "r.npz", "--json", status=3).record
    assert record["error"] == pytest.approx(
        np.linalg.norm(np.load("again.npy") - A) / np.linalg.norm(centred)
    )


def test_evaluate_gives_the_optimum_and_draws_it(lowrank):
    lowrank("factor", "A.npy", "--method", "qrcp", "--tol", 0.01)
    record = lowrank("evaluate", "A.npy", "A.qb.npz", "--optimal", "--plot", "p.png", "--json").record
    assert record["optimal_rank"] == optimal_rank(SPECTRUM, 0.01)
    assert record["optimal_error"] == pytest.approx(0.7 ** record["rank"])
    with Image.open("p.png") as plot:
        assert plot.format == "PNG"
        colours = {colour for _, colour in plot.convert("RGB").getcolors(1 << 20)}
    assert {(31, 119, 180), (214, 39, 40)} <= colours  # the curve and the tolerance
    lowrank("evaluate", "A.npy", "A.qb.npz", "--tol", 1e-4, status=3)


def test_a_pca_of_rank_zero_has_every_key(lowrank):
    np.save("C.npy", np.ones((4, 3)))
    record = lowrank("svd", "C.npy", "--center", "--json").record
    keys = ("rank", "singular_values", "explained_variance", "explained_variance_ratio")
    assert [record[key] for key in keys] == [0, [], [], []]


@pytest.mark.parametrize("function", [qb, svd])
@pytest.mark.parametrize("keyword", ["scheduler", "tolerance"])
def test_the_python_functions_refuse_a_keyword_that_they_lack(function, keyword):
    with pytest.raises(TypeError, match=rf"{function.__name__}\(\) has no keyword '{keyword}'"):
        function(A, **{keyword: "nonsense"})


def test_a_missed_tolerance_keeps_the_work_under_another_name(lowrank):
    run = lowrank("factor", "A.npy", "--tol", 1e-4, "--max-rank", 3, "--json", status=3)
    assert (run.record["converged"], run.record["output"]) == (False, "A.qb.partial.npz")
    assert "--max-rank" in run.err
    assert not Path("A.qb.npz").exists()
    assert json.loads(str(stored("A.qb.partial.npz")["meta"]))["rank"] == 3


@pytest.mark.parametrize(("name", "flags"), [("A.qb.npz", []), ("A.qb.partial.npz", ["--max-rank", 1])])
def test_a_default_name_is_replaced_only_if_lowrank_wrote_it_or_by_force(lowrank, name, flags):
    Path(name).write_text("mine")
    assert "--force" in lowrank("factor", "A.npy", *flags, status=1).err
    assert Path(name).read_text() == "mine"
    lowrank("factor", "A.npy", *flags, "--force", status=3 if flags else 0)
    lowrank("factor", "A.npy", *flags, status=3 if flags else 0)


def test_the_input_is_never_replaced(lowrank):
    np.savez("A.npz", A)
    lowrank("factor", "A.npz", "-o", "r.npz")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert "input" in lowrank("factor", "A.npz", "-o", "A.npz", "--force", status=1).err
    assert "input" in lowrank("reconstruct", "r.npz", "-o", "r.npz", "--force", status=1).err
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("factor missing.mtx", 1, "missing.mtx"),
        ("factor nan.npy", 1, "nan.npy: the entry at row 2, column 1"),
        ("factor nan.npy -o nowhere/r.npz", 1, "no folder"),
        ("factor A.npy --tol 0", 2, "between 0 and 1"),
        ("factor A.npy --tol nan", 2, "between 0 and 1"),
        ("factor A.npy --tol 5", 2, "0.05"),
        ("factor A.npy --tol 1e-13", 2, "1e-12"),
        ("factor A.npy --tol 1e-7 --dtype float32", 2, "float64"),
        ("factor A.npy --tol 0.1 --rank 3", 2, "--max-rank"),
        ("factor A.npy --rank 81", 2, "80 or less"),
        ("factor A.npy --rank 0", 2, "1 or more"),
        ("factor A.npy --method krylov --power 1", 2, "no power steps"),
        ("factor A.npy --center", 2, "--center"),
        ("factor A.npy --memory lots", 2, "512M"),
        ("factor A.npy -o r.csv", 2, "--format"),
        ("factor one.csv --scheduler tcp://127.0.0.1:1", 2, "HDF5"),
        ("evaluate one.csv good.npz", 1, "120 × 80"),
        ("evaluate A.npy A.npy", 1, "not a result"),
        ("reconstruct good.npz -o picture.png", 2, "not made from an image"),
        ("factor A.npy -o r.pdf", 2, "does not write"),
        ("factor A.npy -o r.xls", 2, "does not write"),
        ("factor A.npy --method nonesuch", 2, "krylov"),
        ("factor A.npy -o r.zarr", 2, "--format"),
        ("factor A.npy -o folder/", 2, "no folder"),
        ("bench accuracy -o s.png --plot s.png", 2, "of its own"),
        ("bench -o rows.csv", 2, "Name a suite"),
        ("bench nonesuch", 2, "peers"),
    ],
)
def test_a_failure_is_one_message_and_touches_nothing(lowrank, arguments, status, words):
    np.save("nan.npy", [[1, 2], [np.nan, 4]])
    Path("one.csv").write_text("1,2\n3,4\n")
    lowrank("factor", "A.npy", "-o", "good.npz")
    before = set(Path().iterdir())
    run = lowrank(*arguments.split(), status=status)
    assert words in run.err
    assert run.err.lower().count("error: ") == 1
    assert (run.out, set(Path().iterdir())) == ("", before)


def test_the_summary_is_plain_text_that_warns_of_growth(lowrank):
    io.mmwrite("[red]I\x1b.mtx", sparse.eye(50))
    run = lowrank("factor", "[red]I\x1b.mtx")
    assert run.out.startswith("[red]I\\x1b.mtx → ")
    assert all(word in run.out for word in ("50 × 50", "method", "rank", "error", "pass", "curve", " in, "))
    assert "larger than the input" in run.err
    assert "\x1b" not in run.out + run.err
    assert lowrank("factor", "A.npy", "-q").out == ""


def test_labels_and_the_flags_that_chose_the_matrix_follow_the_result(lowrank):
    Path("t.csv").write_text("0,2001,2002\n7,1,2\n8,3,5\n")
    lowrank("factor", "t.csv", "--labels", "both", "--tol", 1e-9)
    assert lowrank("evaluate", "t.csv", "t.qb.npz", "--json").record["converged"]
    lowrank("reconstruct", "t.qb.npz", "-o", "again.csv")
    np.testing.assert_allclose(load_matrix("again.csv", labels="both"), [[1, 2], [3, 5]])
    assert "2001, 2002" in lowrank("info", "t.qb.npz").out


def test_an_image_is_factored_as_its_stacked_planes_and_comes_back_a_picture(lowrank):
    pixels = landscape(40, 60)
    Image.fromarray(pixels).save("p.png")
    assert lowrank("factor", "p.png", "--tol", 1e-6, "--json").record["shape"] == [120, 60]
    lowrank("reconstruct", "p.qb.npz", "-o", "again.png")
    with Image.open("again.png") as again:
        np.testing.assert_array_equal(again, pixels)
    assert lowrank("evaluate", "p.png", "again.png", "--json").record["error"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags", "tol", "optimal"),
    [
        ("bcsstk13.mtx", [], 0.1, 128),
        ("young1c.mtx", [], 0.5, 267),
        ("cora_ml_features.npz", [], 0.7, 289),
        ("blogcatalog.mat", ["--key", "network"], 0.7, 160),
        ("COIL20.mat", ["--key", "X"], 0.1, 129),
        ("NCI60_X.csv", [], 0.5, 26),
    ],
)
def test_real_matrices_get_their_optimal_rank(lowrank, real_data, name, flags, tol, optimal):
    path = real_data / "matrices" / name
    lowrank("factor", path, *flags, "--tol", tol, "-o", "r.npz")
    assert optimal <= lowrank("evaluate", path, "r.npz", "--json").record["rank"] <= 1.01 * optimal + 1
