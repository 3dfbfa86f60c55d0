import contextlib
import os
import threading
from pathlib import Path

import numpy as np
import pytest

from lowrank_cli.formats import budget as budgets
from lowrank_cli.formats.load import load
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.text.market import entries
from lowrank_cli.formats.text.table import parser
from lowrank_cli.runtime.types import RowSource


def _dense(matrix, max_bytes=200):
    if isinstance(matrix, RowSource):
        return np.vstack([_dense(block) for block in matrix.blocks(max_bytes)])
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


@pytest.fixture(scope="session")
def dense():
    """Any matrix that `load` returns, as an array."""
    return _dense


@pytest.fixture
def read(tmp_path):
    """Load text or bytes from a file whose name says nothing of its format."""

    def read(content, name="input", memory=None, progress=None, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load(tmp_path / name, ReadOptions(**options), memory=memory, progress=progress)

    return read


@pytest.fixture
def tiny_chunks(monkeypatch):
    """Small files take the paths of large ones: many chunks and bands, and SciPy's parser."""
    monkeypatch.setattr(budgets, "WORK_BYTES", (61, 61))
    monkeypatch.setattr(entries, "_SMALLEST_FAST_CHUNK", 0)
    monkeypatch.setattr(parser, "_WORTH_IMPORTING", 0)


@pytest.fixture(params=["in memory", "streamed"])
def read_both_ways(request, read):
    if request.param == "in memory":
        return read
    request.getfixturevalue("tiny_chunks")
    return lambda content, **options: read(content, memory=0, **options)


@pytest.fixture
def pipe(tmp_path):
    """The path of a named pipe into which a thread writes the given bytes."""
    threads = []

    def produce(path, content):
        with contextlib.suppress(BrokenPipeError):
            path.write_bytes(content)

    def pipe(content):
        path = Path(tmp_path, f"pipe{len(threads)}")
        os.mkfifo(path)
        threads.append(threading.Thread(target=produce, args=(path, content), daemon=True))
        threads[-1].start()
        return path

    return pipe
