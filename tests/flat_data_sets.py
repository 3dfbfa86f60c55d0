"""Round trips of data sets without the codec, and comparisons of files by each format's own library."""

import json
import zipfile
from dataclasses import replace

import numpy as np

from lowrank_cli.formats.datasets.kinds import write_data_set
from lowrank_cli.formats.load import load_data_set
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.plain_json import from_plain, to_plain
from lowrank_cli.runtime.watcher import Watcher


def described(data_set):
    """As it comes out of a .lrk: all but the values has been JSON."""

    def passed(value):
        return json.loads(json.dumps(value, allow_nan=False))

    variables = {
        name: replace(each, metadata=Metadata.from_json(passed(each.metadata.to_json(compact=True))))
        for name, each in data_set.variables.items()
    }
    groups, storage = from_plain(passed(to_plain([list(data_set.groups.items()), data_set.storage], True)))
    return replace(data_set, variables=variables, groups=dict(groups), storage=storage)


def copy_data_set(original, copy, change=lambda data_set: data_set, memory=None):
    data_set = load_data_set(original, memory=memory)
    size = write_data_set(copy, described(change(data_set)), data_set.kind, Watcher())
    files = copy.rglob("*") if copy.is_dir() else [copy]
    assert size == sum(file.stat().st_size for file in files if file.is_file())
    return data_set


def assert_same_values(first, second, tolerance=0):
    assert (first.shape, first.dtype) == (second.shape, second.dtype)
    if tolerance and first.dtype.kind in "iufc":
        np.testing.assert_allclose(second + 0.0, first + 0.0, rtol=0, atol=tolerance)
    elif first.dtype.kind in "OT":
        assert first.tolist() == second.tolist()
    else:
        assert first.tobytes() == second.tobytes()


def assert_same_npz(original, copy, tolerance=0):
    with zipfile.ZipFile(original) as first, zipfile.ZipFile(copy) as second:
        assert (first.namelist(), first.comment) == (second.namelist(), second.comment)
        for name in first.namelist():
            assert first.getinfo(name).compress_type == second.getinfo(name).compress_type
            if first.read(name) != second.read(name):
                before, after = (np.lib.format.read_array(each.open(name)) for each in (first, second))
                assert before.flags.f_contiguous == after.flags.f_contiguous
                assert_same_values(before, after, tolerance)
