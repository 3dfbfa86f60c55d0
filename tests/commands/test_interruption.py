"""A signal ends the process wherever it is, with status 130, and nothing is left or lost."""

import os
import pty
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest

from lowrank_cli.formats import manifest

# The command line, in which one function first runs some lines. `stall` is a call that never returns to
# Python, as a long LAPACK call does not: it locks a mutex twice.
_PROGRAM = """
import ctypes, os, pathlib, signal, subprocess, sys, time
from pkgutil import resolve_name
from lowrank_cli.__main__ import main

def stall():
    lock, mutex = ctypes.CDLL(None).pthread_mutex_lock, ctypes.create_string_buffer(256)
    lock(mutex)
    print("stalled", flush=True)
    lock(mutex)

place, lines = sys.argv.pop(1), sys.argv.pop(1)
owner, name = resolve_name(place.rpartition(".")[0]), place.rpartition(".")[2]
def changed(*arguments, original=getattr(owner, name), **keywords):
    exec(lines)
    return original(*arguments, **keywords)
setattr(owner, name, changed)
main()
"""
ENGINE = "lowrank_cli.engine.driver.finish"
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="stalls by means of glibc")


@pytest.fixture(autouse=True)
def older(lowrank, tmp_path):
    """A matrix, and results of it as a file and as a folder."""
    np.save("A.npy", np.diag(0.5 ** np.arange(20)))
    lowrank("factor", "A.npy", "--rank", 2, "-o", "old.npz")
    lowrank("factor", "A.npy", "--rank", 2, "-o", "old", "--format", "npy")
    return contents(tmp_path)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@contextmanager
def started(line, place, lines="stall()", shell=(), sigint=signal.SIG_DFL, stderr=subprocess.PIPE):
    def reset_signals():  # a background job would ignore the first, and one under nohup the second
        signal.signal(signal.SIGINT, sigint)
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)

    with subprocess.Popen(
        [*shell, sys.executable, "-c", _PROGRAM, place, lines, *line.split()],
        stdout=subprocess.PIPE,
        stderr=stderr,
        env=os.environ | {"TMPDIR": ".", "TERM": "xterm"},
        preexec_fn=reset_signals,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "line", "place"),
    [
        (signal.SIGINT, "factor A.npy -o old.npz", ENGINE),
        (signal.SIGTERM, "factor A.npy -o old.npz", "os.fsync"),
        (signal.SIGHUP, "factor A.npy -o old --format csv", "os.fsync"),
        (signal.SIGINT, "pca A.npy -o new", "os.fsync"),
        (signal.SIGINT, "reconstruct old.npz -o -", "os.fsync"),
        (signal.SIGINT, "bench start-up --quick -q", "numpy.savetxt"),
    ],
)
def test_a_call_that_never_returns_is_ended_and_leaves_all_as_it_was(tmp_path, older, number, line, place):
    with started(line, place) as process:
        assert process.stdout.readline() == b"stalled\n"
        assert place == ENGINE or contents(tmp_path) != older
        process.send_signal(number)
        assert (process.wait(30), process.stderr.read()) == (130, b"")
    assert contents(tmp_path) == older


@pytest.mark.slow
@pytest.mark.parametrize(
    "line", ["factor A.npy -o old.npz", "factor A.npy -o old --format npy", "reconstruct old.npz -o -"]
)
def test_a_later_run_removes_what_a_killed_one_left_but_not_what_a_live_one_writes(tmp_path, line):
    def left_after_another_run():
        command = [sys.executable, "-m", "lowrank_cli", *line.split()]
        subprocess.run(command, env=os.environ | {"TMPDIR": "."}, capture_output=True, check=True)
        return set(tmp_path.rglob(".lowrank-*"))

    with started(line, "os.fsync") as process:
        assert process.stdout.readline() == b"stalled\n"
        in_use = set(tmp_path.rglob(".lowrank-*"))
        assert in_use and left_after_another_run() == in_use
        process.kill()
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)  # which leaves it a zombie
        assert left_after_another_run() == set()


_AS_ON_WINDOWS = """
def unlink(path, unlink=pathlib.Path.unlink):
    if any(os.path.realpath(each) == os.path.realpath(path) for each in pathlib.Path("/dev/fd").iterdir()):
        raise PermissionError
    unlink(path)
pathlib.Path.unlink = unlink
stall()
"""


@pytest.mark.slow
def test_nothing_is_left_where_an_open_file_cannot_be_removed(tmp_path, older):
    with started("factor A.npy -o old.npz", "os.fsync", _AS_ON_WINDOWS) as process:
        assert process.stdout.readline() == b"stalled\n"
        process.terminate()
        assert (process.wait(30), process.stderr.read()) == (130, b"")
    assert contents(tmp_path) == older


@pytest.mark.slow
def test_a_folder_is_not_left_half_exchanged(lowrank, tmp_path):
    lines = "os.kill(os.getpid(), signal.SIGTERM); time.sleep(0.05)"
    with started("factor A.npy --rank 3 -o old --format npy", "pathlib.Path.rename", lines) as process:
        assert (process.wait(30), process.stderr.read()) == (130, b"")
    assert {path.name for path in (tmp_path / "old").iterdir()} == {manifest.NAME, "Q.npy", "B.npy"}
    assert lowrank("evaluate", "A.npy", "old", "--json").record["rank"] == 3


@pytest.mark.slow
def test_our_children_end_too_but_not_one_that_the_shell_left():
    shell = ["sh", "-c", 'sleep 60 & echo $!; exec "$@"', "sh"]
    with started("factor A.npy", ENGINE, "subprocess.Popen(['sleep', '60']); stall()", shell) as process:
        theirs = psutil.Process(int(process.stdout.readline()))
        assert process.stdout.readline() == b"stalled\n"
        process.terminate()
        assert process.wait(30) == 130
        assert theirs.status() != psutil.STATUS_ZOMBIE
        theirs.kill()
        assert process.communicate(timeout=30) == (b"", b"")  # a child of ours would hold these pipes open


@pytest.mark.slow
def test_an_ignored_signal_stays_ignored():
    lines = "os.kill(os.getpid(), signal.SIGINT); time.sleep(0.1)"
    with started("factor A.npy", ENGINE, lines, sigint=signal.SIG_IGN) as process:
        assert process.wait(30) == 0


@pytest.mark.slow
def test_the_terminal_gets_its_cursor_back():
    (screen, terminal), shown = pty.openpty(), b""
    with started("factor A.npy", ENGINE, stderr=terminal) as process:
        os.close(terminal)
        assert process.stdout.readline() == b"stalled\n"
        process.send_signal(signal.SIGINT)
        with suppress(OSError):  # how a terminal says that its other end has closed
            while piece := os.read(screen, 4096):
                shown += piece
        assert process.wait(30) == 130
    os.close(screen)
    assert 0 <= shown.rfind(b"\x1b[?25l") < shown.rfind(b"\x1b[?25h")
