import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numba
import pytest
from packaging.requirements import Requirement

import lowrank_cli

PART = """
from lowrank_cli.runtime.compiling import inlined

@inlined
def part(x):
    return x + {}
"""
KERNEL = """
from lowrank_cli.runtime.compiling import announcing, compiled
from part import part

@compiled
def kernel(x):
    return 2 * part(x)

with announcing(lambda: print("compiling")):
    print(kernel(1), kernel(1.0))
"""


@pytest.fixture
def run(tmp_path):
    """Runs a kernel in a new process, and returns the words that it prints."""
    (tmp_path / "part.py").write_text(PART.format(1))
    (tmp_path / "kernel.py").write_text(KERNEL)
    (tmp_path / "home").mkdir()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home" / "cache")}
    environment["PYTHONPATH"] = str(Path(lowrank_cli.__file__).parents[1])
    command = [sys.executable, "-B", str(tmp_path / "kernel.py")]
    return lambda: subprocess.check_output(command, env=environment, text=True).split()


@pytest.mark.slow
def test_a_kernel_is_compiled_once_and_again_when_a_part_in_another_file_changes(run, tmp_path):
    assert run() == ["compiling", "4", "4.0"]
    assert run() == ["4", "4.0"]
    (tmp_path / "part.py").write_text(PART.format(2))
    assert run() == ["compiling", "6", "6.0"]


def zeroed_in_the_middle(data):
    return data[: len(data) // 4] + bytes(64) + data[len(data) // 4 + 64 :]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda data: b""),
        ("nbi", lambda data: data[:-20]),
        ("nbc", lambda data: b""),
        ("nbc", lambda data: data[: len(data) // 2]),
        ("nbc", zeroed_in_the_middle),
    ],
)
def test_a_damaged_cache_is_compiled_again_and_mended(run, tmp_path, suffix, damage):
    run()
    for file in tmp_path.rglob(f"*.{suffix}"):
        file.write_bytes(damage(file.read_bytes()))
    assert run() == ["compiling", "4", "4.0"]
    assert run() == ["4", "4.0"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="has no limit on the size of a file")
def test_a_cache_that_runs_out_of_room_fails_nothing_and_serves_no_older_code(run, tmp_path):
    run()
    room_for_the_index = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
    lines = KERNEL.replace("2 * part", "3 * part")
    (tmp_path / "kernel.py").write_text(room_for_the_index + lines)
    assert run() == ["compiling", "6", "6.0"]
    assert run() == ["compiling", "6", "6.0"]


def test_the_next_numba_is_not_admitted_untried():
    project = tomllib.loads((Path(lowrank_cli.__file__).parents[1] / "pyproject.toml").read_text())["project"]
    (admitted,) = (
        each.specifier for each in map(Requirement, project["dependencies"]) if each.name == "numba"
    )
    assert numba.__version__ in admitted
    assert "0.999" not in admitted


# A file in the place of a folder stops even root from writing there.


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the user's cache does not follow HOME")
def test_a_read_only_installation_uses_the_cache_of_the_user(run, tmp_path):
    (tmp_path / "__pycache__").touch()
    assert run() == ["compiling", "4", "4.0"]
    assert run() == ["4", "4.0"]
    assert list((tmp_path / "home").rglob("*.nbi"))


@pytest.mark.slow
def test_a_kernel_runs_where_nothing_is_writable(run, tmp_path):
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").rmdir()
    (tmp_path / "home").touch()
    assert run() == ["compiling", "4", "4.0"]


@pytest.mark.slow
def test_a_cached_kernel_that_allocates_runs_without_the_imports_of_the_compiler(run, tmp_path):
    (tmp_path / "kernel.py").write_text(
        "import sys, numpy as np\n"
        "from lowrank_cli.runtime.compiling import compiled\n"
        "@compiled\n"
        "def kernel(n):\n"
        "    return np.arange(n)\n"
        "print(kernel(5).sum(), 'scipy.linalg' in sys.modules)\n"
    )
    assert run()[0] == "10"
    assert run() == ["10", "False"]
