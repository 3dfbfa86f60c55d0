import tracemalloc

import pytest

from lowrank_cli.formats.metadata import Axis, Metadata
from lowrank_cli.results.frame import Frame


@pytest.mark.parametrize(
    ("side", "expected"),
    [(0, ["1", "2"]), (1, ["[x=1, band=red]", "[x=1, band=blue]", "[x=2, band=red]", "[x=2, band=blue]"])],
)
def test_rows_and_columns_are_named_by_their_places(side, expected):
    axes = Axis("time"), Axis("x"), Axis("band", ["red", "blue"])
    names = Frame((2, 2, 2), False, Metadata(axes=axes)).names(side, {})
    assert list(names) == [names[place] for place in range(len(names))] == expected


def test_the_names_of_millions_of_rows_take_no_memory():
    tracemalloc.start()
    try:
        names = Frame((3_000_000, 2), False, Metadata()).names(0, {})
        assert (len(names), next(iter(names)), names[-1]) == (3_000_000, "1", "3000000")
        assert tracemalloc.get_traced_memory()[1] < 100_000
    finally:
        tracemalloc.stop()
