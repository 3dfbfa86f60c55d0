"""The manual is true: its page is current, its examples run, and its links lead somewhere."""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from lowrank_cli.bench.measure import LOWRANK
from lowrank_cli.bench.suites import SUITES
from man.generate import manpage

ROOT = Path(__file__).parent.parent
README = (ROOT / "README.md").read_text()


@pytest.fixture
def checkout(lowrank, tmp_path):
    shutil.copytree(
        ROOT / "samples",
        tmp_path / "samples",
        ignore=shutil.ignore_patterns("out", "*.npz", "*.lrk", "*.pca"),
    )
    return tmp_path


def test_the_man_page_is_current():
    stored = (ROOT / "man/lowrank.1").read_text()
    assert stored == manpage(), "run: python man/generate.py > man/lowrank.1"


@pytest.mark.slow
def test_the_man_pages_examples_run(lowrank, checkout):
    examples = re.findall(r"^ +lowrank (.*)", manpage().replace(r"\-", "-"), re.MULTILINE)
    assert len(examples) > 15
    for example in dict.fromkeys(examples):
        lowrank(*shlex.split(example))


@pytest.mark.slow
def test_the_readmes_examples_run(checkout):
    shell = "\n".join(re.findall(r"```sh\n(.*?)```", README, re.DOTALL))
    # Installing is left to .ci/run; what follows it on the same line is run here.
    examples = [line.rpartition(".venv/bin/")[2] for line in shell.splitlines() if "lowrank " in line]
    assert len(examples) > 5
    script = f'lowrank() {{ {shlex.join(LOWRANK)} "$@"; }}\n' + "\n".join(examples)
    subprocess.run(["bash", "-e", "-o", "pipefail", "-c", script], check=True, capture_output=True)
    for program in re.findall(r"```python\n(.*?)```", README, re.DOTALL):
        exec(program, {})


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["compress", "data-sets", "cur", "images", "json", "pca", "python", "tables"]
)
def test_a_reference_pages_examples_run(lowrank, checkout, name):
    page = (ROOT / f"man/{name}.md").read_text().partition("## Zarr")[0]  # that has a test of its own
    blocks = re.findall(r"```(sh|python)\n(.*?)```", page, re.DOTALL)
    assert blocks
    for language, code in blocks:
        if language == "python":
            exec(code, {})
        else:
            for line in code.splitlines():
                lowrank(*shlex.split(line.removeprefix("lowrank ")))


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("man/*.md"))], ids=lambda page: page.name
)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_make_builds_once_and_stops_at_a_missed_tolerance(checkout):
    def make(*arguments):
        command = ["make", "-C", "samples", f"LOWRANK={shlex.join(LOWRANK)}", "SUITES=indicator", *arguments]
        return subprocess.run(command, capture_output=True, env=os.environ | {"MAKEFLAGS": ""}).returncode

    assert make("CAP=5") == 2
    assert not (checkout / "samples/out/kernel.qb.npz").exists()
    assert (make("-j4"), make("--question")) == (0, 0)
    assert f"SUITES ?= {' '.join(SUITES)}\n" in (checkout / "samples/Makefile").read_text()
