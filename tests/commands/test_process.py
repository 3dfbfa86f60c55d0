"""What only a real process shows: imports, pipes, signals and terminals."""

import io
import json
import os
import pty
import shlex
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from lowrank_cli import __version__
from lowrank_cli.bench.measure import LOWRANK
from tests.support import planted, true_error

A = planted(0.8 ** np.arange(50), (400, 50))


@pytest.mark.slow
def test_help_loads_neither_numpy_nor_scipy():
    done = subprocess.run([sys.executable, "-X", "importtime", *LOWRANK[1:], "--help"], capture_output=True)
    assert done.stdout.index(b"Examples:") < done.stdout.index(b"Options:")
    assert b"typer" in done.stderr
    assert b"numpy" not in done.stderr
    assert b"scipy" not in done.stderr


def test_the_version_is_printed(lowrank):
    assert lowrank("--version").out == f"lowrank {__version__}\n"


@pytest.mark.slow
@pytest.mark.parametrize(("line", "expected"), [("lowrank fa", "factor"), ("lowrank svd --ce", "--center")])
def test_the_shell_completes_commands_and_flags(line, expected):
    asked = {"_LOWRANK_COMPLETE": "complete_bash", "COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
    assert subprocess.check_output(LOWRANK, env=os.environ | asked, text=True).split() == [expected]


@pytest.mark.slow
@pytest.mark.parametrize("save", [np.save, np.savetxt])
def test_rows_from_a_pipe_take_one_pass(tmp_path, save):
    save(data := io.BytesIO(), A)
    command = [*LOWRANK, "factor", "-", "--method", "fp", "--power", "0", "--max-rank", "30", "--json"]
    record = json.loads(subprocess.check_output(command, input=data.getvalue(), cwd=tmp_path))
    assert (record["passes"], record["shape"], record["input_bytes"]) == (1, [400, 50], data.tell())
    with np.load(tmp_path / "stdin.qb.npz") as arrays:
        assert true_error(A, arrays) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_the_older_output_and_nothing_else(tmp_path, interruption):
    (tmp_path / "r.npz").write_text("older")
    with subprocess.Popen(
        [*LOWRANK, "factor", "-", "--power", "0", "-o", "r.npz"],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        row = b"1.0000000000000000 2.0000000000000000 3.0000000000000000\n"
        process.stdin.write(row * 320_000)  # returns once the reader is well under way
        process.stdin.flush()
        process.send_signal(interruption)
        assert (process.wait(30), process.stderr.read()) == (130, b"")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("r.npz", "older")]


@pytest.mark.slow
def test_a_closed_pipe_is_no_traceback(tmp_path):
    np.save(tmp_path / "A.npy", A)
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*LOWRANK, "info", tmp_path / "A.npy"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


@pytest.mark.slow
@pytest.mark.parametrize("no_color", ["", "1"])
def test_a_terminal_gets_live_progress_and_colour_unless_declined(tmp_path, no_color):
    np.save(tmp_path / "A.npy", A)
    screen, terminal = pty.openpty()
    variables, shown = os.environ | {"TERM": "xterm", "NO_COLOR": no_color, "COLUMNS": "80"}, b""
    command = [*LOWRANK, "factor", "A.npy", "--power", "1"]
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, cwd=tmp_path, env=variables):
        os.close(terminal)
        with suppress(OSError):  # how a terminal says that its other end has closed
            while piece := os.read(screen, 4096):
                shown += piece
    os.close(screen)
    assert b"reading A.npy" in shown
    assert "→ 0.1".encode() in shown
    assert (b"\x1b[1m" in shown) != bool(no_color)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line", ["PYTHONIOENCODING=latin-1 {} -h", "{} factor A.npy >&-", "{} svd A.npy -v 2>&-"]
)
def test_a_narrow_encoding_or_a_closed_stream_is_no_failure(tmp_path, line):
    np.save(tmp_path / "A.npy", A)
    done = subprocess.run(line.format(shlex.join(LOWRANK)), shell=True, cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
