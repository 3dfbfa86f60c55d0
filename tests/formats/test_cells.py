"""AnnData, Cell Ranger and Loom."""

import gzip
import io
import pickle
import shutil
import tracemalloc

import anndata
import h5py
import numpy as np
import pandas
import pytest
import scipy.io
from scipy import sparse

from lowrank_cli.errors import InputError
from lowrank_cli.formats import budget as budgets
from lowrank_cli.formats.load import load
from lowrank_cli.formats.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr", "ignore:Writing zarr v2")
X = np.array([[3, 0, 1], [0, 0, 2], [0, 0, 0], [4, 5, 0]])
CELLS, GENES = ["c1", "c2", "c3", "cé"], ["g1", "g2", "g3"]
NAMES = {"row_labels": CELLS, "column_labels": GENES}


@pytest.fixture(params=[None, 0], ids=["in memory", "streamed"])
def memory(request, tiny_chunks):
    return request.param


def annotated(X, **elements):
    return anndata.AnnData(X, pandas.DataFrame(index=CELLS), pandas.DataFrame(index=GENES), **elements)


def encoded(names):
    return np.array([name.encode() for name in names])


def write_h5(path, arrays):
    with h5py.File(path, "w") as root:
        root.update(arrays)
    return path


def parts(group, matrix):
    return {f"{group}/{name}": getattr(matrix, name) for name in ("data", "indices", "indptr")}


@pytest.mark.parametrize("kind", [np.array, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("container", ["h5ad", "zarr"])
def test_anndata_gives_x_with_its_names(tmp_path, dense, memory, kind, container):
    getattr(annotated(kind(X), obsm={"X_pca": np.ones((4, 9))}), f"write_{container}")(tmp_path / "a")
    found = load(tmp_path / "a", memory=memory)
    assert np.array_equal(dense(found.values, 30), X)
    assert (found.labels, found.log.warnings, found.streamed) == (NAMES, [], memory == 0)
    assert found.nonzeros == (None if kind is np.array else 5)


def test_other_elements_are_chosen_by_key_and_keep_their_names(tmp_path, dense):
    data = annotated(X, layers={"twice": sparse.csr_matrix(2 * X)}, obsm={"X_pca": X[:, :2]})
    data.raw = data
    data[:, :2].copy().write_h5ad(path := tmp_path / "a.h5ad")
    for key, values, columns in (
        ("layers/twice", 2 * X[:, :2], GENES[:2]),
        ("raw/X", X, GENES),
        ("obsm/X_pca", X[:, :2], None),
    ):
        found = load(path, ReadOptions(key=key))
        assert np.array_equal(dense(found.values), values)
        assert (found.row_labels, found.column_labels) == (CELLS, columns)


def test_without_x_the_choices_are_listed(tmp_path):
    annotated(None, obsm={"X_umap": X[:, :2]}).write_h5ad(tmp_path / "a.h5ad")
    with pytest.raises(InputError, match=r"--key NAME: obsm/X_umap \(4×2\)"):
        load(tmp_path / "a.h5ad")


def test_an_unreadable_sibling_is_no_obstacle(tmp_path):
    annotated(X).write_h5ad(path := tmp_path / "a.h5ad")
    with h5py.File(path, "a") as root:
        root.update({"uns/gone": h5py.SoftLink("/nowhere"), "obsp/odd/indptr": [0, 1]})
        root["obsp/odd"].attrs["encoding-type"] = "csr_matrix"
    assert ((found := load(path)).values.tolist(), found.log.warnings) == (X.tolist(), [])


def test_anndata_from_before_its_tables_were_groups(tmp_path):
    tables = {"obs": CELLS, "var": GENES}
    records = {key: np.rec.fromarrays([encoded(names)], names="index") for key, names in tables.items()}
    path = write_h5(tmp_path / "a.h5ad", parts("X", sparse.csr_array(X)) | records | {"layers/other": -X})
    with h5py.File(path, "a") as root:
        root["X"].attrs.update(h5sparse_format="csr", h5sparse_shape=X.shape)
    assert ((found := load(path)).values.toarray().tolist(), found.labels) == (X.tolist(), NAMES)


@pytest.mark.parametrize(
    "index",
    [
        {"values": encoded(CELLS), "mask": [False] * 4},
        {"categories": encoded(CELLS[::-1]), "codes": [3, 2, 1, 0]},
    ],
    ids=["nullable", "categorical"],
)
def test_names_that_are_stored_as_a_group(tmp_path, index):
    annotated(X).write_h5ad(path := tmp_path / "a.h5ad")
    with h5py.File(path, "a") as root:
        del root["obs/_index"]
        root.create_group("obs/_index").update(index)
    assert load(path).labels == NAMES


def test_compressed_rows_are_read_in_place_also_by_a_worker(tmp_path):
    annotated(sparse.csr_matrix(X)).write_h5ad(tmp_path / "a.h5ad")
    source = pickle.loads(pickle.dumps(load(tmp_path / "a.h5ad", memory=0).values))
    assert source.portable
    assert np.array_equal(sparse.vstack(list(source.blocks(1, 1, 4))).toarray(), X[1:4])


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_sparse_streaming_keeps_to_the_budget(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(budgets, "WORK_BYTES", (1, 8 << 20))
    large = sparse.random_array((1000, 500), density=0.5, format=layout, rng=0)
    anndata.AnnData(large).write_h5ad(tmp_path / "a.h5ad")
    budget = large.data.nbytes
    load(tmp_path / "a.h5ad")  # so that imports are not counted
    tracemalloc.start()
    try:
        source = load(tmp_path / "a.h5ad", memory=budget).values
        sums = np.concatenate([block.sum(axis=1) for block in source.blocks(budget // 8)])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sums == pytest.approx(large.sum(axis=1))
    assert peak < budget


@pytest.mark.parametrize(
    ("part", "values"),
    [
        ("indices", [0, 2, 2, 0, 3]),
        ("indices", [0, 2, 2, 0, -1]),
        ("indptr", [0, 3, 2, 3, 5]),
        ("indptr", [1, 2, 3, 3, 5]),
        ("indptr", [0, 2, 3, 3, 10**12]),
        ("indptr", [0, 2, 5]),
        ("data", [1.0]),
    ],
    ids=str,
)
def test_damaged_sparse_arrays_are_refused(tmp_path, dense, memory, part, values):
    annotated(sparse.csr_matrix(X)).write_h5ad(path := tmp_path / "a.h5ad")
    with h5py.File(path, "a") as root:
        del root["X"][part]
        root["X"][part] = values
    with pytest.raises(InputError, match="damaged"):
        dense(load(path, memory=memory).values)


def counts(group, **names):
    # Cell Ranger lists the genes of a cell in falling order.
    stored = sparse.csc_array(([1, 3, 2, 5, 4], [2, 0, 2, 1, 0], [0, 2, 3, 3, 5]), shape=(3, 4))
    texts = {f"{group}/{key}": encoded(each) for key, each in (names | {"barcodes": CELLS}).items()}
    return parts(group, stored) | {f"{group}/shape": stored.shape} | texts


@pytest.mark.parametrize(
    "arrays",
    [
        counts("GRCh38", gene_names=GENES, genes="xyz"),
        counts("matrix", **{"features/name": GENES, "features/feature_type": ["Gene Expression"] * 3}),
    ],
    ids=["version 2", "version 3"],
)
def test_cell_rangers_cells_become_the_rows(tmp_path, dense, memory, arrays):
    found = load(write_h5(tmp_path / "a.h5", arrays), memory=memory)
    assert found.streamed or found.values.dtype.kind == "i"
    assert np.array_equal(dense(found.values), X)
    assert (found.labels, found.log.warnings) == (NAMES, [])
    assert "cells were taken as the rows" in found.log.notes[-1]


def write_folder(folder, prefix="", suffix="", features="features.tsv", types=("",) * 3, matrix=X.T):
    scipy.io.mmwrite(text := io.BytesIO(), sparse.coo_array(matrix))
    lines = (f"id\t{gene}\t{kind}".strip() + "\n" for gene, kind in zip(GENES, types, strict=True))
    files = {
        "matrix.mtx": text.getvalue().decode(),
        features: "".join(lines),
        "barcodes.tsv": "\n".join(CELLS),
    }
    for name, content in files.items():
        (folder / f"{prefix}{name}{suffix}").write_bytes(
            (gzip.compress if suffix else bytes)(content.encode())
        )
    return folder


@pytest.mark.parametrize(
    "style", [{"suffix": ".gz"}, {"features": "genes.tsv"}, {"prefix": "GSM1_"}], ids=str
)
def test_cell_rangers_folder(tmp_path, dense, memory, style):
    found = load(write_folder(tmp_path, **style), memory=memory)
    assert np.array_equal(dense(found.values), X)
    assert (found.labels, found.log.warnings, found.streamed) == (NAMES, [], memory == 0)
    assert "cells were taken as the rows" in found.log.notes[-1]


@pytest.mark.parametrize("kind", ["gztar", "zip"])
def test_cell_rangers_folder_in_an_archive(tmp_path, dense, memory, kind):
    def packed():
        return tmp_path / shutil.make_archive(tmp_path / "a", kind, tmp_path, "counts")

    for genome in ("hg19", "mm10"):
        (tmp_path / "counts" / genome).mkdir(parents=True)
    write_folder(tmp_path / "counts/hg19", suffix=".gz")
    found = load(packed(), memory=memory)
    assert np.array_equal(dense(found.values), X)
    assert (found.labels, found.log.warnings) == (NAMES, [])
    assert np.array_equal(dense(load(packed(), ReadOptions(key="matrix.mtx.gz")).values), X.T)
    write_folder(tmp_path / "counts/mm10", matrix=2 * X.T)
    with pytest.raises(InputError, match="counts/hg19, counts/mm10"):
        load(packed())
    assert np.array_equal(dense(load(packed(), ReadOptions(key="counts/mm10"), memory=memory).values), 2 * X)


def test_several_samples_in_a_folder_need_a_key(tmp_path):
    write_folder(write_folder(tmp_path, "GSM1_"), "GSM2_", matrix=2 * X.T)
    with pytest.raises(InputError, match=r"GSM1, GSM2.*--key"):
        load(tmp_path)
    found = load(tmp_path, ReadOptions(key="GSM2"))
    assert (found.values.toarray().tolist(), found.log.warnings) == ((2 * X).tolist(), [])


def test_a_folder_whose_files_do_not_fit_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"is 4×3, but features\.tsv lists 3 genes"):
        load(write_folder(tmp_path, matrix=X))
    (tmp_path / "barcodes.tsv").unlink()
    with pytest.raises(InputError, match=r"without Cell Ranger's barcodes\.tsv"):
        load(tmp_path)


def test_a_mix_of_feature_types_is_pointed_out(tmp_path):
    types = ["Gene Expression", "Gene Expression", "Antibody Capture"]
    file = write_h5(tmp_path / "a.h5", counts("matrix", **{"features/feature_type": types}))
    for path in (file, write_folder(tmp_path, types=types)):
        assert "Gene Expression (2), Antibody Capture (1)" in load(path).log.warnings[0]


@pytest.mark.parametrize(("key", "factor"), [(None, 1), ("layers/spliced", 2)])
def test_loom_stays_as_stored_with_its_names(tmp_path, key, factor):
    names = {"row_attrs/Gene": encoded(GENES), "col_attrs/CellID": encoded(CELLS), "col_attrs/umap": X}
    path = write_h5(tmp_path / "a.loom", names | {"matrix": X.T, "layers/spliced": 2 * X.T})
    found = load(path, ReadOptions(key=key))
    assert np.array_equal(found.values, factor * X.T)
    assert (found.row_labels, found.column_labels, found.variables_in_rows) == (GENES, CELLS, True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_real_files_agree_with_anndata_and_h5py(real_data):
    expected = anndata.read_h5ad(path := real_data / "cells" / "pbmc68k_reduced.h5ad")
    assert np.array_equal((found := load(path)).values, expected.X)
    assert (found.row_labels, found.column_labels) == (list(expected.obs_names), list(expected.var_names))
    with h5py.File(path := real_data / "cells" / "filtered_feature_bc_matrix.h5") as root:
        *arrays, shape = (root["matrix"][name][:] for name in ("data", "indices", "indptr", "shape"))
    assert np.array_equal(load(path).values.toarray(), sparse.csc_array(tuple(arrays), shape).toarray().T)


def test_a_wrong_key_lists_the_matrices_first(tmp_path):
    columns = {f"obs/{number}": np.ones(4) for number in range(20)}
    with pytest.raises(InputError, match=r"It holds X \(4×3\), raw/X \(4×3\), obs"):
        load(write_h5(tmp_path / "a.h5", columns | {"X": X, "raw/X": X}), ReadOptions(key="raw"))
