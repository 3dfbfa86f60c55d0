"""A hopeless job says so early and once, and the live line never sits full and still."""

import io
import re

import numpy as np
import pytest
from rich.console import Console
from scipy import sparse

from lowrank_cli.report import progress
from lowrank_cli.tasks import forecast
from tests.support import planted


@pytest.fixture
def scaled_down(lowrank, monkeypatch):
    """Thresholds that let matrices of side 400 stand for large ones."""
    monkeypatch.setattr(forecast, "WORTH_A_WARNING", 3e5)
    monkeypatch.setattr(forecast, "SETTLING_SECONDS", 0)
    sparse.save_npz("flat.npz", sparse.diags_array(np.linspace(1, 1.5, 400)).tocsr())


@pytest.mark.parametrize("line", ["factor --power 1", "factor --method krylov", "svd --method fp", "cur"])
def test_a_flat_spectrum_is_warned_of_early_and_once_with_a_fair_forecast(lowrank, scaled_down, line):
    done = lowrank(*line.split(), "flat.npz", "--tol", 0.1, "-v", "--json")
    before, warning = re.split(r"^warning: ", done.err, flags=re.M)
    assert int(re.findall(r"^rank (\d+)", before, re.M)[-1]) < done.record["rank"] / 2
    rank, megabytes = re.match(r".* rank of about (\d+), ([\d.]+) MB .* roughly [\d.e-]+ s", warning).groups()
    assert int(rank) == pytest.approx(done.record["rank"], rel=0.3)
    assert float(megabytes) * 1e6 == pytest.approx(done.record["output_bytes"], rel=0.3)
    assert "`lowrank compress`" in warning
    assert ("`lowrank cur`" in warning) == (line != "cur")


def test_the_warning_comes_before_a_direct_method_takes_over(lowrank, scaled_down, monkeypatch):
    monkeypatch.setattr(forecast, "SETTLING_SECONDS", 1e9)
    sparse.save_npz("flat.npz", sparse.diags_array(np.linspace(1, 1.5, 900)).tocsr())
    assert re.search(
        r"chose exact.*\nwarning: The error falls slowly", lowrank("factor", "flat.npz", "-v").err
    )


@pytest.mark.slow
def test_a_pca_is_advised_in_its_own_flags(lowrank, scaled_down):
    sparse.save_npz("flat.npz", sparse.diags_array(np.linspace(1, 1.5, 1200)).tocsr())
    warning = re.search(r"warning: The error falls slowly.*", lowrank("pca", "flat.npz").err)[0]
    assert "--variance" in warning
    assert "--tol" not in warning


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--power 1", "--power 0", "--method krylov", "--method qrcp"])
@pytest.mark.parametrize(
    ("spectrum", "tol"),
    [
        (np.r_[np.ones(150), np.full(250, 1e-4)], 0.01),  # a plateau, then a cliff
        (0.95 ** np.arange(400), 1e-3),
        (1 / np.arange(1, 401), 0.1),
    ],
    ids=["cliff", "exponential", "power law"],
)
def test_a_job_that_ends_well_raises_no_alarm(lowrank, scaled_down, spectrum, tol, flags):
    np.save("A.npy", planted(spectrum, (400, 400)))
    done = lowrank("factor", "A.npy", "--tol", tol, *flags.split(), "--json")
    assert 3e5 < done.record["output_bytes"] < done.record["input_bytes"]
    assert done.err == ""


def test_a_small_cur_of_a_wide_matrix_raises_no_alarm(lowrank, scaled_down):
    sparse.save_npz("wide.npz", sparse.eye_array(100, 2000).tocsr())
    assert "falls slowly" not in lowrank("cur", "wide.npz").err


@pytest.mark.parametrize("flags", ["--rank 300", "--max-rank 40"])
def test_a_rank_that_the_user_has_bounded_raises_no_alarm(lowrank, scaled_down, flags):
    done = lowrank("factor", "flat.npz", "--power", 1, *flags.split(), status=3 if "max" in flags else 0)
    assert "falls slowly" not in done.err


@pytest.mark.parametrize(("done", "promises"), [(100, False), (140, False), (99, True), (30, True)])
def test_a_full_or_stalled_bar_gives_way_to_a_dash_and_the_time(monkeypatch, done, promises):
    clock, console = [10.0], Console(file=io.StringIO(), width=100)
    monkeypatch.setattr(progress, "perf_counter", lambda: clock[0])
    live = progress.LiveProgress(console, "reading")

    def shown(at):
        clock[0] = at
        _, _, bar, text = (next(iter(column.cells)) for column in live.line().columns)
        return getattr(bar, "plain", None), text.plain

    clock[0] = 11.0
    live.advance(done, 100, "news")
    dash, text = shown(11.5)
    assert (dash is None, text.endswith("left")) == (promises, promises)
    assert shown(17) == ("   ━━━      ", "news  7 s so far")
    assert shown(18) == ("         ━━━", "news  8 s so far")


@pytest.mark.parametrize(("tol", "offered"), [("1e-4", True), ("1e-6", False)])
def test_float32_is_offered_for_large_factors_only_where_it_would_be_accepted(lowrank, tol, offered):
    np.save("A.npy", np.random.default_rng(0).standard_normal((30, 30)))
    warning = lowrank("factor", "A.npy", "--tol", tol).err
    assert "larger than the input" in warning
    assert ("--dtype float32" in warning) == offered
