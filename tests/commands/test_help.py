"""Help, refusals of usage and advice on extras are in lowrank's words, and say what to do."""

import re
import shlex
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from lowrank_cli import errors
from lowrank_cli.codec.targets import Targets
from lowrank_cli.commands.app import COMMANDS, command_line
from lowrank_cli.commands.help import MAIN, flag_sections
from lowrank_cli.engine.methods.table import METHODS

ROOT = Path(__file__).parents[2]


def test_every_command_is_listed_once_under_a_heading(lowrank):
    listing = lowrank("--help").out.partition("Examples:")[2].partition("Options:")[0].split("\n\n")[1:-1]
    assert len(listing) == 4
    assert [name for block in listing for name in re.findall(r"^  (\S+)", block, re.M)] == list(COMMANDS)
    assert lowrank(status=2).err == lowrank("-h").out


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_help_has_every_flag_in_small_groups_and_no_librarys_text(lowrank, monkeypatch, name):
    monkeypatch.setenv("COLUMNS", "80")
    text, command = lowrank(name, "--help").out, command_line([name]).commands[name]
    assert not re.search(r"[<>{}]|\[(required|default)|\.\.\.\.|None|Show this message", text)
    assert max(len(line) for line in text.splitlines() if not line.startswith("  lowrank")) < 80
    flags = [each.opts[-1] for each in command.params if each.param_type_name == "option"]
    assert sorted(re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.M)) == sorted(flags)
    assert max(map(len, flag_sections(command).values())) <= 7


def test_the_flags_that_matter_come_first_and_each_method_is_explained(lowrank, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    text = lowrank("factor", "-h").out
    first = text.partition("Arguments:")[2].split("\n\n")[1]
    assert first.startswith(MAIN)
    assert re.findall(r"^  (?:-\w, )?(--\w+)", first, re.M) == ["--tol", "--rank", "--output"]
    assert all(f" {name}: {method.summary}\n" in text for name, method in METHODS.items())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fctor A.npy", "There is no command 'fctor'. Did you mean factor?"),
        ("--tol 0.1 factor A.npy", "--tol is no flag of `lowrank` itself."),
        ("factor", "INPUT is missing."),
        ("reconstruct", "FILE is missing."),
        ("evaluate A.npy", "FILE is missing."),
        ("factor A.npy out.npz", "`lowrank factor` takes only INPUT, which leaves out.npz over. Put -o"),
        ("factor A.npy --tolerance 0.1", "`lowrank factor` has no flag --tolerance. Did you mean --tol?"),
        ("factor A.npy -x", "`lowrank factor` has no flag -x."),
        ("factor A.npy --tol", "--tol needs a value."),
        ("factor A.npy --json=yes", "--json takes no value."),
        ("factor A.npy --tol=", "--tol '' is not a number."),
        ("factor A.npy --tol some%", "--tol 'some%' is not a number."),
        ("factor A.npy --tol 100%", "--tol 1.0 is out of range."),
        ("compress A.npy --max-error 1%", "--max-error '1%' is not a number."),
        ("factor A.npy --rank 2.5", "--rank '2.5' is not a whole number."),
        ("factor A.npy --seed two", "--seed 'two' is not a whole number."),
        ("factor A.npy --dtype float16", "--dtype 'float16' is not offered. Choose float32 or float64."),
        ("info A.npy --labels some", "--labels 'some' is not offered. Choose auto, none, rows, columns or"),
    ],
)
def test_a_slip_gets_one_line(lowrank, line, message):
    done = lowrank(*line.split(), status=2)
    assert done.err.startswith(f"error: {message}")
    assert (done.err.count("\n"), done.out) == (1, "")


def test_a_tolerance_may_be_a_percentage_on_every_command():
    taken = {}
    for name, command in command_line().commands.items():
        if any("--tol" in each.opts for each in command.params):
            files = ["A.npy"] * (2 if name == "evaluate" else 1)
            taken[name] = command.make_context(name, [*files, "--tol", "0.7%"]).params["tol"]
    taken["compress"] = Targets.parse(tol=taken["compress"]).rest.value
    assert len(taken) == 7
    assert set(taken.values()) == {0.007}  # which 0.7 / 100 is not


def test_a_whole_number_may_end_in_a_point_and_zeros(lowrank):
    np.save("A.npy", np.eye(4))
    assert lowrank("factor", "A.npy", "--rank", "2.0", "--json").record["rank"] == 2


def test_a_share_of_the_variance_may_be_a_percentage(lowrank):
    np.save("A.npy", np.diag([8.0, 4, 2, 1, 0.5]))
    ranks = [lowrank("pca", "A.npy", "--variance", share, "--json").record["rank"] for share in ("97%", 0.97)]
    assert ranks == [3, 3]


def test_the_extras_name_the_packages_that_the_project_declares():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]

    def packages(extra):
        for name in (re.match(r"[\w-]+(\[.*\])?", each)[0] for each in declared[extra]):
            yield from packages(name[12:-1]) if name.startswith("lowrank-cli[") else [name]

    assert {extra: " ".join(packages(extra)) for extra in errors.EXTRAS} == errors.EXTRAS
    source = "".join(path.read_text() for path in (ROOT / "lowrank_cli").rglob("*.py"))
    assert set(re.findall(r'import_extra\(\s*"[\w.]+", "(\w+)"', source)) == set(errors.EXTRAS)


@pytest.mark.parametrize(
    ("mark", "has_pip", "installer"),
    [
        ("pyvenv.cfg", True, ["/a b/python", "-m", "pip", "install"]),
        ("pipx_metadata.json", True, ["pipx", "inject", "lowrank-cli"]),
        ("uv-receipt.toml", False, ["uv", "pip", "install", "--python", "/a b/python"]),
        ("pyvenv.cfg", False, ["pip", "--python", "/a b/python", "install"]),
    ],
)
def test_advice_on_an_extra_suits_the_installation(tmp_path, monkeypatch, mark, has_pip, installer):
    (home := tmp_path / "lowrank-cli").mkdir()
    (home / mark).touch()
    monkeypatch.setenv("PATH", str(home))
    monkeypatch.setattr(sys, "prefix", str(home))
    monkeypatch.setattr(sys, "executable", "/a b/python")
    monkeypatch.setattr(errors, "find_spec", lambda name: has_pip)
    with pytest.raises(errors.LowrankError) as failure:
        errors.import_extra("absent_module", "hdf5", "Reading")
    assert shlex.split(str(failure.value).partition("extra: ")[2]) == [*installer, "h5py", "hdf5plugin"]
