"""Threads, memory and scratch space."""

import errno
import os
import subprocess
import sys
from contextvars import Context, copy_context

import numpy as np
import psutil
import pytest
from scipy.sparse.linalg import aslinearoperator
from threadpoolctl import threadpool_info, threadpool_limits

from lowrank_cli import qb
from lowrank_cli.engine.driver import factorize
from lowrank_cli.engine.forms import QB
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import LowrankError, OutputError
from lowrank_cli.runtime import machine
from lowrank_cli.runtime.threads import serial_blas, thread_count
from lowrank_cli.runtime.watcher import Watcher
from tests.support import Rows, planted


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.slow
def test_the_thread_count_follows_a_callers_limit_from_the_first_call_on():
    script = """
import numpy
from scipy.sparse.linalg import aslinearoperator
from threadpoolctl import threadpool_limits
from lowrank_cli.runtime.threads import thread_count
for limit in (1, 2, 1):
    with threadpool_limits(limit):
        print(thread_count())
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["1", "2", "1"]


@pytest.mark.parametrize(("storage", "of_blas"), [(np.asarray, 1), (aslinearoperator, 2)])
def test_threads_holds_for_the_run_and_no_longer(storage, of_blas):
    watcher, seen = Watcher(), []
    watcher.grew = lambda *progress: seen.append((thread_count(), blas_threads()))
    with threadpool_limits(1):
        factorize(storage(np.eye(3)), QB, Options(threads=2), watcher)
        assert (thread_count(), blas_threads()) == (1, {1})
    assert seen == [(2, {of_blas})]


def test_blas_can_be_serial_while_other_work_is_shared():
    with threadpool_limits(2), serial_blas():
        assert (thread_count(), min(blas_threads())) == (2, 1)


@pytest.mark.parametrize(
    ("options", "remedy"), [({"tol": 0.1}, "raise `tol`"), ({"rank": 30}, "lower `rank`")]
)
def test_a_b_beyond_the_budget_is_refused_with_the_remedy(options, remedy):
    with pytest.raises(LowrankError, match=f"B takes .* Raise `memory`, or {remedy}"):
        qb(np.eye(30, 30_000), method="exact", memory="1M", **options)


def test_a_full_scratch_disk_is_a_clear_error(monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    with pytest.raises(OutputError, match=r"No space left on device\. Free some space, set TMPDIR"):
        qb(Rows(planted(np.ones(60), (20_000, 60)), height=5000), memory="1M")


def test_blas_gets_its_threads_back_whichever_caller_leaves_last():
    first, second = ((copy_context(), serial_blas()) for _ in range(2))
    with threadpool_limits(2):
        for context, limit in (first, second):
            context.run(limit.__enter__)
        first[0].run(first[1].__exit__, None, None, None)
        assert thread_count() == 1
        second[0].run(second[1].__exit__, None, None, None)
        assert thread_count() == 2


def test_the_memory_available_agrees_with_psutil():
    assert machine._physical_memory() == pytest.approx(psutil.virtual_memory().available, rel=0.5)


def test_a_second_caller_is_not_held_to_the_one_thread_that_the_first_left_blas():
    def count():
        with serial_blas():
            return thread_count()

    with threadpool_limits(2), serial_blas():
        assert Context().run(count) == 2
