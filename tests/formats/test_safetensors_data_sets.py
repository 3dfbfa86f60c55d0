import gzip
import json

import ml_dtypes
import numpy as np
import pytest
import safetensors.numpy

from lowrank_cli.errors import FileError
from lowrank_cli.formats.load import load_data_set
from tests.flat_data_sets import assert_same_safetensors, changed, copy_data_set, only

W = np.random.default_rng(0).normal(size=(6, 5))
TENSORS = {name: (9 * abs(W)).astype(name) for name in ("f8", "f4", "f2", "i8", "u2", "i1", "?", "c8")} | {
    "bf16": W.astype(ml_dtypes.bfloat16),
    "scalar": np.array(1.5, ml_dtypes.bfloat16),
    "float8": W.astype(ml_dtypes.float8_e4m3fn),
    "empty/é": np.zeros((0, 3), "f4"),
}


@pytest.fixture
def original(tmp_path):
    safetensors.numpy.save_file(TENSORS, tmp_path / "a.safetensors", {"format": "pt"})
    return tmp_path / "a.safetensors"


def test_the_file_comes_back_byte_for_byte(original, tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(original.read_bytes()))
    variables = copy_data_set(tmp_path / "a.gz", tmp_path / "b").variables
    assert (tmp_path / "b").read_bytes() == original.read_bytes()
    assert variables["bf16"].metadata.bfloat16
    assert variables["float8"].metadata.exact
    np.testing.assert_array_equal(next(variables["bf16"].blocks()), TENSORS["bf16"].astype("f4"), strict=True)


def test_values_that_share_a_byte_are_carried(tmp_path):
    header = json.dumps({"w": {"dtype": "F4", "shape": [2, 4], "data_offsets": [0, 4]}}).encode()
    (tmp_path / "a").write_bytes(len(header).to_bytes(8, "little") + header + b"abcd")
    copy_data_set(tmp_path / "a", tmp_path / "b")
    assert_same_safetensors(tmp_path / "a", tmp_path / "b")


def test_the_error_is_recorded_and_read_back(original, tmp_path):
    error = {"lowrank_max_error": np.float64(0.25)}
    copy_data_set(
        original, tmp_path / "b", lambda each: changed(each, "f8", 9 * abs(W) + 0.2, attributes=error)
    )
    assert_same_safetensors(original, tmp_path / "b", 0.25)
    copy = load_data_set(tmp_path / "b")
    assert (copy.variables["f8"].metadata.attributes, copy.groups) == (error, {"": {"format": "pt"}})


def test_a_part_can_be_written(original, tmp_path):
    copy_data_set(original, tmp_path / "b", lambda each: changed(only(each, "i1", "f8"), "f8", W[2]))
    found = safetensors.numpy.load_file(tmp_path / "b")
    np.testing.assert_equal(found, {"i1": TENSORS["i1"], "f8": W[2]})


def test_bfloat16_is_never_rounded_on_writing(original, tmp_path):
    with pytest.raises(ValueError, match="bfloat16"):
        copy_data_set(original, tmp_path / "b", lambda each: changed(each, "bf16", W.astype("f4")))
    assert not (tmp_path / "b").exists()


def test_a_cut_file_is_refused(original):
    original.write_bytes(original.read_bytes()[:-1])
    with pytest.raises(FileError, match="damaged"):
        load_data_set(original)
