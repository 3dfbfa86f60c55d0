import pytest

from lowrank_cli.errors import UsageError
from lowrank_cli.report.keywords import naming_keywords


def test_a_function_names_its_own_keywords_and_the_options_but_no_other_flag():
    @naming_keywords
    def function(range_error: float | None = None, fast: bool = False):
        raise UsageError("--range-error 0.5 and --fast need --method ei or --max-rank, not --force.")

    with pytest.raises(UsageError) as caught:
        function()
    assert str(caught.value) == 'range_error=0.5 and fast=True need method="ei" or `max_rank`, not --force.'
