"""Blocks of any height become boxes of whole chunks."""

import numpy as np
import pytest

from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.datasets.chunks import whole_chunks

BUDGET = Budget("test", 1)


@pytest.mark.parametrize("chunks", [None, (1, 300, 200), (7, 64, 64), (20, 10, 999), (99, 99, 99)])
@pytest.mark.parametrize("cuts", [[], [1, 2, 3, 19], [8, 8, 22]])
def test_each_entry_comes_once_in_a_small_box_of_whole_chunks(chunks, cuts):
    array = np.arange(23 * 300 * 200.0).reshape(23, 300, 200)
    total = np.zeros_like(array)
    for box, values in whole_chunks(np.split(array, cuts), array.shape, chunks, BUDGET):
        total[box] += values
        assert values.nbytes <= max(BUDGET.work_bytes, 8 * np.prod(chunks or 1))
        for span, side, length in zip(box, chunks or (1, 1, 1), array.shape, strict=True):
            assert span.start % side == 0
            assert span.stop % side == 0 or span.stop == length
    assert np.array_equal(total, array)


def test_a_scalar_is_one_box_and_an_empty_array_none():
    assert list(whole_chunks([np.array(3)], (), None, BUDGET)) == [((), 3)]
    assert list(whole_chunks([], (4, 0), (2, 2), BUDGET)) == []


def test_missing_rows_are_refused():
    with pytest.raises(ValueError, match="3 rows where 4 belong"):
        list(whole_chunks([np.ones(3)], (4,), (2,), BUDGET))
