"""`pca` and `project`, checked against NumPy and read back by the programs that they write for."""

import shutil
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

from lowrank_cli.formats.gaps import fill_means
from lowrank_cli.formats.writers.decimals import decimal_rows
from tests.support import Rows, planted

pytestmark = pytest.mark.slow

VALUES = planted(0.6 ** np.arange(6), (30, 6)) * np.logspace(0, 2, 6) + np.arange(6)
TABLE = pd.DataFrame(VALUES, [f"s{row}" for row in range(30)], list("abcdef"))


def read(path):
    return pd.read_csv(path, index_col=0)


def reference(A, rank, scale=False):
    """Scores, loadings and shares, with the largest score of each component positive."""
    A = np.asarray(A, np.result_type(np.asarray(A), float))
    U, s, Vt = np.linalg.svd(
        (A - A.mean(axis=0)) / (A.std(axis=0, ddof=1) if scale else 1), full_matrices=False
    )
    phases = np.sign(U[np.abs(U).argmax(axis=0), np.arange(len(s))])
    return (U * s / phases)[:, :rank], (Vt.conj().T / phases)[:, :rank], (s**2 / np.sum(s**2))[:rank]


@pytest.fixture
def model(lowrank):
    TABLE.to_csv("t.csv")
    lowrank("pca", "t.csv", "--scale", "--rank", 3)
    return read("t.pca/scores.csv")


@pytest.mark.parametrize("scale", [False, True])
def test_the_tables_are_labelled_and_agree_with_numpy(lowrank, scale):
    TABLE.to_csv("t.csv")
    run = lowrank("pca", "t.csv", "--variance", 0.95, *["--scale"] * scale)
    rank = int((np.cumsum(reference(VALUES, 6, scale)[2]) < 0.95).sum()) + 1
    scores, loadings, shares = reference(VALUES, rank, scale)
    names = [f"PC{index + 1}" for index in range(rank)]
    assert {file.name for file in Path("t.pca").iterdir()} == {
        "scores.csv",
        "loadings.csv",
        "variance.csv",
        "model.npz",
    }
    pd.testing.assert_frame_equal(
        read("t.pca/scores.csv"), pd.DataFrame(scores, TABLE.index, names), rtol=1e-9
    )
    pd.testing.assert_frame_equal(
        read("t.pca/loadings.csv"), pd.DataFrame(loadings, TABLE.columns, names), rtol=1e-9
    )
    expected = np.column_stack([scores.var(axis=0, ddof=1), shares, np.cumsum(shares)])
    np.testing.assert_allclose(read("t.pca/variance.csv").loc[names], expected)
    assert f"{shares[0]:.1%}  {TABLE.columns[np.abs(loadings[:, 0]).argmax()]} (" in run.out
    assert "kB" not in run.out + run.err
    assert lowrank("info", "t.pca", "--json").record["format_version"] == 1 + scale
    assert lowrank("evaluate", "t.csv", "t.pca", "--json").record["error"] ** 2 == pytest.approx(
        1 - shares.sum()
    )


def test_a_scaled_model_reconstructs_in_the_original_units(lowrank):
    TABLE.to_csv("t.csv")
    lowrank("pca", "t.csv", "--scale", "--rank", 6)
    lowrank("reconstruct", "t.pca", "-o", "again.csv")
    pd.testing.assert_frame_equal(read("again.csv"), TABLE)


def test_complex_scores_have_no_brackets_and_project_alike(lowrank):
    np.save("z.npy", A := planted([3, 2, 1], (9, 4), complex))
    lowrank("pca", "z.npy", "--rank", 2)
    lowrank("project", "z.pca", "z.npy", "-o", "again.npy")
    assert "(" not in Path("z.pca/scores.csv").read_text()
    for scores in (read("z.pca/scores.csv").astype(object).map(complex), np.load("again.npy")):
        np.testing.assert_allclose(scores, reference(A, 2)[0], atol=1e-12)


def test_a_constant_column_is_named_and_a_dominant_one_is_warned_of(lowrank):
    TABLE.assign(dose=0.1, f=1e4 * TABLE.f).to_csv("t.csv")
    assert "f alone has at least 99% of the variance" in lowrank("pca", "t.csv").err
    assert "Constant columns have no weight (1 of 7): dose" in lowrank("pca", "t.csv", "--scale").err
    assert not read("t.pca/loadings.csv").loc["dose"].any()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--variance", 80], "for 80%, write 0.8"),
        (["--variance", 0.5, "--rank", 2], "Give one of them"),
        (["--rank", 7], "Use 6 or less"),
        (["-o", "scores.csv"], "name a folder"),
        (["-o", "t.h5ad"], "must be a plain .h5ad file"),
    ],
)
def test_a_slip_gets_its_remedy(lowrank, flags, message):
    TABLE.to_csv("t.csv")
    assert message in lowrank("pca", "t.csv", *flags, status=2).err
    assert [file.name for file in Path().iterdir()] == ["t.csv"]


def test_a_variance_beyond_the_range_of_doubles_is_null(lowrank):
    np.save("huge.npy", 1e200 * VALUES)
    assert lowrank("pca", "huge.npy", "--rank", 1, "--json").record["explained_variance"] == [None]


def test_a_streamed_input_keeps_its_share_and_is_said_to_be_rough(lowrank):
    np.save("tall.npy", A := np.tile(VALUES, (1500, 5)))
    run = lowrank("pca", "tall.npy", "--scale", "--variance", 0.8, "--memory", "80M", "--json")
    assert (run.record["streamed"], "later components are rough" in run.err) == (True, True)
    lowrank("project", "tall.pca", "tall.npy", "--memory", "80M", "-o", "s.npy")
    assert np.load("s.npy").var(axis=0, ddof=1).sum() >= 0.8 * A.shape[1]


def test_data_that_does_not_vary_is_refused(lowrank):
    np.save("flat.npy", np.ones((4, 3)))
    assert "no column varies" in lowrank("pca", "flat.npy", status=1).err


def test_only_lowranks_own_tables_are_replaced(lowrank, model):
    Path("t.pca/notes.txt").write_text("mine")
    lowrank("pca", "t.csv", "--rank", 1)
    assert (read("t.pca/scores.csv").shape, Path("t.pca/notes.txt").read_text()) == ((30, 1), "mine")
    assert "is the input" in lowrank("pca", "t.pca/scores.csv", "-o", "t.pca", status=1).err
    lowrank("project", "t.pca", "t.csv", "-o", "t.pca/scores.csv", status=1)
    assert "holds a PCA already" in lowrank("svd", "t.csv", "-o", "t.pca", "--format", "csv", status=1).err
    lowrank("svd", "t.csv", "--format", "csv")
    assert "holds factors already" in lowrank("pca", "t.csv", "-o", "t.svd", status=1).err
    Path("mine").mkdir()
    Path("mine/scores.csv").write_text("mine")
    lowrank("svd", "t.csv", "-o", "mine/model.npz")
    assert "did not write" in lowrank("pca", "t.csv", "-o", "mine", "--force", status=1).err
    assert Path("mine/scores.csv").read_text() == "mine"


def test_a_guarded_label_is_noted_and_comes_back(lowrank):
    table = TABLE.rename(index={"s0": "-ctrl", "s1": "'s"}, columns={"a": "=a"})
    table.to_csv("t.csv")
    assert "apostrophe before -ctrl, 's, =a" in lowrank("pca", "t.csv", "--rank", 6).err
    assert read("t.pca/scores.csv").index[0] == "'-ctrl"
    assert "apostrophe before -ctrl" in lowrank("reconstruct", "t.pca", "-o", "again.csv").err
    lowrank("svd", "again.csv", "-o", "again.npz")
    with np.load("again.npz") as result:
        assert (list(result["row_labels"]), list(result["column_labels"])) == (list(table.index), list(table))


def test_gaps_are_refused_or_filled_with_column_means(lowrank):
    table = TABLE.mask(np.random.default_rng(0).random(TABLE.shape) < 0.1)
    table.assign(empty=np.nan).to_csv("t.csv")
    assert "--fill mean" in lowrank("pca", "t.csv", status=1).err
    run = lowrank("pca", "t.csv", "--fill", "mean", "--scale", "--rank", 2, "--json")
    assert run.record["filled"] == table.isna().sum().sum()
    scores = reference(table.fillna(table.mean()), 2, scale=True)[0]
    np.testing.assert_allclose(read("t.pca/scores.csv"), scores, atol=1e-11)
    assert lowrank("evaluate", "t.csv", "t.pca", "--json").record["error"] == pytest.approx(
        run.record["error"]
    )
    assert lowrank("project", "t.pca", "t.csv", "--json").record["filled"] == run.record["filled"]
    np.testing.assert_allclose(read("t.scores.csv"), scores, atol=1e-11)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("streamed", [False, True])
def test_every_storage_is_filled_alike_and_a_constant_stays_one(form, streamed):
    A = np.where(VALUES % 1 < 0.3, 0, VALUES)
    A[:, 2], A[np.random.default_rng(0).random(A.shape) < 0.2] = 0.1, np.nan
    matrix, gaps, count = fill_means(Rows(form(A), height=7) if streamed else form(A))
    filled = np.vstack(
        [sparse.csr_array(block).toarray() for block in (matrix.blocks(0) if streamed else [matrix])]
    )
    np.testing.assert_allclose(filled, np.where(np.isnan(A), np.nanmean(A, axis=0), A))
    assert (gaps, count, set(filled[:, 2])) == (None, np.isnan(A).sum(), {0.1})


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("peak", [1e-4, 0.99999999999999999, 0.9999999999999999, 9.5, 1000, 9999999])
def test_rounded_tables_keep_their_digits(dtype, peak):
    block = (
        np.array([[1, -1, 0], [-1e-20, 0.123456789012345678, -0.001]]) * peak * 1.0000001 ** (peak < 0.1)
    ).astype(dtype)
    found = np.array([row.split(b",") for row in decimal_rows(block, ",")], float)
    np.testing.assert_allclose(
        found, block, rtol=0, atol=max(peak, 0.1) * (1e-14 if dtype is np.float64 else 1e-8)
    )


def test_new_columns_are_matched_by_label(lowrank, model):
    TABLE[list("fedcba")].assign(g=1.0).iloc[:5].to_csv("new.csv")
    run = lowrank("project", "t.pca", "new.csv", "-o", "s.csv", "--json")
    assert "the model does not have: g." in run.err
    pd.testing.assert_frame_equal(read("s.csv"), model[:5], rtol=1e-9)
    whole = np.square((TABLE - TABLE.mean()) / TABLE.std())[:5].to_numpy().sum()
    assert run.record["explained"] == pytest.approx(np.square(model[:5].to_numpy()).sum() / whole)


def test_missing_columns_and_entries_are_named_or_filled(lowrank, model):
    TABLE.drop(columns=["b", "e"]).to_csv("new.csv")
    assert "lacks 2 of the model's 6 columns: b, e." in lowrank("project", "t.pca", "new.csv", status=1).err
    TABLE.assign(b=TABLE.b.mean(), e=TABLE.e.mean()).to_csv("full.csv")
    lowrank("project", "t.pca", "full.csv")
    lowrank("project", "t.pca", "new.csv", "--fill", "mean")
    pd.testing.assert_frame_equal(read("new.scores.csv"), read("full.scores.csv"))
    assert "--force" in lowrank("project", "t.pca", "full.csv", status=1).err
    TABLE.assign(c=TABLE.c.mask(TABLE.index == "s3")).to_csv("gap.csv")
    assert "row 4, column 3 (c) is missing" in lowrank("project", "t.pca", "gap.csv", status=1).err
    TABLE.T.to_csv("turned.csv")
    assert "add --transpose" in lowrank("project", "t.pca", "turned.csv", status=1).err
    np.save("narrow.npy", VALUES[:, 1:])
    assert "5 columns, and the model 6" in lowrank("project", "t.pca", "narrow.npy", status=1).err


def test_repeated_labels_pair_off_in_order_or_are_refused(lowrank):
    table = TABLE.set_axis(list("abadef"), axis=1)
    for name, columns in {"t": range(6), "moved": [5, 0, 1, 2, 3, 4], "fewer": range(1, 6)}.items():
        table.iloc[:, list(columns)].to_csv(f"{name}.csv")
    lowrank("pca", "t.csv", "--scale")
    assert "warning" not in lowrank("project", "t.pca", "t.csv").err
    assert "matched in their order: a." in lowrank("project", "t.pca", "moved.csv").err
    pd.testing.assert_frame_equal(read("moved.scores.csv"), read("t.pca/scores.csv"))
    assert "cannot be told apart: it has a " in lowrank("project", "t.pca", "fewer.csv", status=1).err


def test_new_rows_are_read_as_the_models_were_where_that_fits(lowrank):
    TABLE.T.to_csv("turned.csv")
    TABLE.to_csv("plain.csv")
    TABLE.assign(age=1.5).to_csv("more.csv")
    for source, flags in {"turned": ["--transpose"], "more": ["--drop", "age"]}.items():
        lowrank("pca", f"{source}.csv", "--scale", *flags)
        for new in (source, "plain"):
            assert "warning" not in lowrank("project", f"{source}.pca", f"{new}.csv", "-o", "s.csv").err
            pd.testing.assert_frame_equal(read("s.csv"), read(f"{source}.pca/scores.csv"))


def test_ids_that_a_new_list_of_entries_lacks_are_zeros(lowrank):
    entries = (
        TABLE.where(TABLE > 1.1).stack().dropna().rename_axis(["user", "item"]).rename("rating").reset_index()
    )
    entries.to_csv("all.csv", index=False)
    lowrank("pca", "all.csv", "--triplets", "--rank", 2)
    entries[entries.user == "s3"].to_csv("one.csv", index=False)
    assert "taken as zeros" in lowrank("project", "all.pca", "one.csv").err
    pd.testing.assert_frame_equal(read("one.scores.csv"), read("all.pca/scores.csv").loc[["s3"]])


def test_any_svd_is_a_model_and_no_other_result_is(lowrank):
    sparse.save_npz("A.npz", sparse.csr_array(VALUES))
    error = lowrank("svd", "A.npz", "--rank", 2, "-o", "A.mat", "--json").record["error"]
    assert lowrank("project", "A.mat", "A.npz", "--json").record["explained"] == pytest.approx(1 - error**2)
    lowrank("factor", "A.npz")
    assert "holds no components" in lowrank("project", "A.qb.npz", "A.npz", "-f", status=1).err


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_an_anndata_copy_has_scanpys_keys_and_all_that_it_had(lowrank, form):
    cells = anndata.AnnData(form(VALUES), obs=TABLE[["a"]], obsm={"X_pca": VALUES, "X_umap": VALUES[:, :2]})
    cells.write_h5ad("in.h5ad")
    before = Path("in.h5ad").read_bytes()
    lowrank("pca", "in.h5ad", "--scale", "--rank", 3, "-o", "out.h5ad")
    found = anndata.read_h5ad("out.h5ad")
    ours = found.obsm["X_pca"], found.varm["PCs"], found.uns["pca"]["variance_ratio"]
    for each, expected in zip(ours, reference(VALUES, 3, scale=True), strict=True):
        np.testing.assert_allclose(each, expected, atol=1e-11)
    assert found.obs.equals(cells.obs)
    assert np.array_equal(found.obsm["X_umap"], VALUES[:, :2])
    assert "Drop --key" in lowrank("pca", "in.h5ad", "--key", "obsm/X_pca", "-o", "out.h5ad", status=2).err
    lowrank("pca", "in.h5ad", "-o", "in.h5ad", status=1)
    assert Path("in.h5ad").read_bytes() == before


@pytest.fixture
def field():
    values = planted([3, 2, 1], (12, 20)).reshape(12, 4, 5) + 280
    values[:, 1, 2] = np.nan
    grid = {"time": pd.date_range("2000", periods=12), "lat": [0.0, 5, 10, 15], "lon": np.arange(5.0)}
    return xr.DataArray(values, grid, name="t", attrs={"units": "K"})


def test_netcdf_holds_the_components_on_the_inputs_grid(lowrank, field):
    field.to_netcdf("in.nc")
    assert "[lat=" in lowrank("pca", "in.nc", "--rank", 3, "-o", "out.nc", "--plot", "out.png").out
    found = xr.load_dataset("out.nc")
    assert (found.components.dims, found.scores.dims) == (("mode", "lat", "lon"), ("time", "mode"))
    xr.testing.assert_allclose(xr.dot(found.scores, found.components, dim="mode") + found["mean"], field)
    assert found["mean"].units == found.scores.units == "K"
    with Image.open("out.png") as figure:
        assert figure.height > 1000  # with its maps
    lowrank("pca", "in.nc", "--transpose", "--rank", 3, "-o", "out.nc")
    assert xr.load_dataset("out.nc").scores.dims == ("lat", "lon", "mode")


def test_a_field_is_projected_only_from_the_models_grid(lowrank, field):
    field.to_netcdf("in.nc")
    field[:1].to_netcdf("first.nc")
    field[:, ::-1].to_netcdf("flipped.nc")
    field.transpose("time", "lon", "lat").to_netcdf("turned.nc")
    lowrank("pca", "in.nc", "--scale")
    assert "warning" not in lowrank("project", "in.pca", "first.nc").err
    np.testing.assert_allclose(read("first.scores.csv"), read("in.pca/scores.csv")[:1])
    assert "its lat has other coordinates" in lowrank("project", "in.pca", "flipped.nc", status=1).err
    assert "its grid is 5 × 4" in lowrank("project", "in.pca", "turned.nc", status=1).err


@pytest.mark.parametrize("copies", [1, 15], ids=["samples", "groups"])
def test_the_plot_shows_labels_as_text(lowrank, copies):
    TABLE[: 2 * copies].set_axis([r"$\bad{$", "s7"] * copies).to_csv("t.csv")
    lowrank("pca", "t.csv", "--rank", 1, "--plot", "t.svg")
    assert all(text in Path("t.svg").read_text() for text in (r"$\bad{$", "s7", "PC1 (", "cumulative share"))


def test_nci60_agrees_with_scikit_learn_and_projects_onto_its_scores(lowrank, real_data):
    shutil.copyfile(real_data / "matrices/NCI60_X.csv", "x.csv")
    lowrank("pca", "x.csv", "--scale")
    lowrank("project", "x.pca", "x.csv")
    theirs = PCA(0.9, svd_solver="full").fit_transform(
        StandardScaler().fit_transform(read("x.csv").to_numpy())
    )
    ours = read("x.pca/scores.csv")
    np.testing.assert_allclose(np.abs(ours), np.abs(theirs) * np.sqrt(63 / 64), rtol=0, atol=1e-10)
    np.testing.assert_allclose(read("x.scores.csv"), ours, rtol=0, atol=1e-10)


def test_real_cells_and_a_real_ocean_agree_with_numpy(lowrank, real_data):
    lowrank("pca", real_data / "cells/pbmc68k_reduced.h5ad", "--rank", 50, "-o", "cells.h5ad")
    cells = anndata.read_h5ad("cells.h5ad")
    scores, loadings, shares = reference(cells.X, 50)
    np.testing.assert_allclose(cells.obsm["X_pca"], scores, rtol=0, atol=1e-3)
    np.testing.assert_allclose(cells.varm["PCs"], loadings, rtol=0, atol=1e-4)
    np.testing.assert_allclose(cells.uns["pca"]["variance_ratio"], shares, rtol=1e-5)
    lowrank("pca", source := real_data / "arrays/sst_ostia.nc", "-o", "sst.nc")
    found, sst = xr.load_dataset("sst.nc"), xr.load_dataset(source).surface_temperature.to_numpy()
    scores, loadings, shares = reference(sst[:, sea := np.isfinite(sst[0])], 4)
    np.testing.assert_allclose(found.scores, scores, rtol=0, atol=1e-3)
    np.testing.assert_allclose(found.components.to_numpy()[:, sea], loadings.T, rtol=0, atol=1e-6)
    assert np.isnan(found.components.to_numpy()[:, ~sea]).all()
