"""A file's bytes have standard output to themselves."""

import io
import subprocess
from pathlib import Path

import numpy as np
import pytest

from lowrank_cli.bench.measure import LOWRANK
from lowrank_cli.commands.app import command_line

WRITING = [
    (name, flag)
    for name, command in command_line().commands.items()
    for flag in ("--output", "--plot", "--preview")
    if any(flag in each.opts for each in command.params)
]


@pytest.mark.parametrize(("name", "flag"), WRITING)
@pytest.mark.parametrize("place", ["/dev/stdout", "/dev/fd/1", "link.png"])
def test_json_is_refused_beside_a_file_on_standard_output(lowrank, name, flag, place):
    Path("link.png").symlink_to("/dev/stdout")
    operands = ["A.npy"] * (2 if name in ("project", "evaluate") else 1)
    done = lowrank(name, *operands, flag, place, "--json", status=2)
    assert f"{place} is standard output" in done.err


@pytest.mark.slow
def test_the_summary_gives_way_to_the_file_and_json_may_share_the_null_device(tmp_path):
    np.save(tmp_path / "A.npy", np.eye(4))
    command = [*LOWRANK, "factor", "A.npy", "-o"]
    piped = subprocess.check_output([*command, "/dev/stdout"], cwd=tmp_path)
    with np.load(io.BytesIO(piped)) as factors:
        np.testing.assert_allclose(factors["Q"] @ factors["B"], np.eye(4), atol=1e-12)
    assert b"A.npy" not in piped
    subprocess.run([*command, "/dev/null", "--json"], cwd=tmp_path, stdout=subprocess.DEVNULL, check=True)
