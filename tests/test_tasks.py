"""The worked tasks of man/tasks.md, run from the page's own text.

A `text` block there is what the block before it prints.
"""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lowrank_cli import load_matrix, svd
from lowrank_cli.bench.measure import LOWRANK

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "man/tasks.md").read_text()
SECTIONS = dict(re.findall(r"^##+ (.*?)\n(.*?)(?=^##|\Z)", PAGE, re.DOTALL | re.MULTILINE))
INTERPRETERS = {"matlab": ["octave", "--no-gui", "--norc"], "r": ["Rscript", "--vanilla"]}


def output_of(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def without_figures(summary):
    """Times differ from run to run, and last digits from machine to machine."""
    return re.sub(r"\d[\d.]*( (s|min)\b)?", "#", summary).split()


@pytest.fixture
def work_through(lowrank, tmp_path, monkeypatch, capsys):
    (tmp_path / "samples").mkdir()
    for name in ("plume.npy", "kernel.npy", "assays.csv", "new-assays.csv", "terms.mtx", "hills.png"):
        shutil.copy(ROOT / "samples" / name, "samples")
    (launcher := tmp_path / "bin/lowrank").parent.mkdir()
    launcher.write_text(f'#!/bin/sh\nexec {shlex.join(LOWRANK)} "$@"\n')
    launcher.chmod(0o755)
    monkeypatch.setenv("PATH", str(launcher.parent), prepend=os.pathsep)
    monkeypatch.delenv("MAKEFLAGS", raising=False)

    def shell(line):
        program, *arguments = shlex.split(line)
        return lowrank(*arguments).out if program == "lowrank" else output_of("sh", "-c", line)

    def run(heading):
        """Returns the variables of the section's Python."""
        names, printed, view = {}, "", str
        for language, code in re.findall(r"```(\w+)\n(.*?)```", SECTIONS[heading], re.DOTALL):
            if language == "text":
                assert view(printed) == view(code)
            elif language == "sh":
                printed, view = "".join(map(shell, code.splitlines())), without_figures
            elif language == "python":
                exec(code, names)
                printed, view = capsys.readouterr().out, str
            elif language == "make":
                Path("Makefile").write_text(code)
            else:
                Path("script").write_text(code)
                printed, view = output_of(*INTERPRETERS[language], "script"), str
        return names

    return run


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def test_every_section_with_code_is_run_here():
    source = Path(__file__).read_text()
    assert [name for name, text in SECTIONS.items() if "```" in text and f'"{name}"' not in source] == []


def test_a_tolerance_keeps_the_share_of_variance_in_the_table():
    lines = [line for line in SECTIONS["Choosing a tolerance"].splitlines() if line.startswith("| ")]
    tolerances, shares = (map(float, re.findall(r"\d[\d.]*", line)) for line in lines[:2])
    table = load_matrix(ROOT / "samples/plume.npy")
    for tol, share in zip(tolerances, shares, strict=True):
        assert 100 * (1 - tol**2) == pytest.approx(share, rel=2e-4)
        assert 100 * svd(table, tol, center=True).explained_variance_ratio.sum() >= share


@pytest.mark.slow
def test_a_simulation(work_through):
    work_through("Compress a simulation and get it back")
    assert Path("plume.lrk").stat().st_size == pytest.approx(6400, rel=0.05)


@pytest.mark.slow
def test_a_pca(work_through):
    work_through("A PCA from table to plot")
    first = load_matrix("assays.pca/scores.csv")[:, 0]
    assert first[12:].mean() - first[:12].mean() > 2 * max(first[:12].std(), first[12:].std())
    assert load_matrix("new-scores.csv").shape == (3, 2)
    assert Path("assays.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_factors_in_python(work_through):
    y, sums = work_through("In Python")["y"], load_matrix("samples/terms.mtx").sum(axis=1)
    assert np.linalg.norm(y - sums) < 0.2 * np.linalg.norm(sums)


@pytest.mark.slow
@needs("octave")
def test_factors_in_octave(work_through):
    work_through("In MATLAB")


@pytest.mark.slow
@needs("Rscript")
def test_factors_in_r(work_through):
    work_through("In R")


@pytest.mark.slow
def test_photographs(work_through):
    work_through("Compress photographs")
    with Image.open("restored/summer/hills.png") as copy, Image.open("samples/hills.png") as original:
        squares = (np.asarray(copy, float) - np.asarray(original)) ** 2
    assert 10 * np.log10(255**2 / squares.mean()) >= 35
    assert Path("small.lrk").stat().st_size <= 10_000


@pytest.mark.slow
@needs("make")
def test_a_makefile(work_through):
    work_through("Use lowrank in a Makefile")
    assert sorted(path.name for path in Path("archive").iterdir()) == ["kernel.lrk", "plume.lrk"]
    output_of("make", "--question")
