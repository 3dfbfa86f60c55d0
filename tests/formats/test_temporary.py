"""Which leftovers a later run removes."""

import os

import pytest

from lowrank_cli.formats.io import temporary
from lowrank_cli.formats.io.atomic import write_bytes

NO_PROCESS = 999_999_999


def name(process=NO_PROCESS, host=None):
    return f".lowrank-{host or temporary._host()}-{process}-0123456789ab.tmp"


@pytest.mark.parametrize(
    ("file", "stays"),
    [
        (name(), False),
        (f"{name()}/Q.npy", False),
        (f"{name()}/{temporary.REPLACED}/Q.npy", True),
        (name(os.getpid()), True),
        (name(host="0" * 12), True),
        (f"{name()}.saved", True),
        (".lowrank-0123456789ab.tmp", True),
        (".lowrank-notes.tmp", True),
    ],
    ids=["file", "folder", "half exchanged", "alive", "elsewhere", "renamed", "unsigned", "a user's"],
)
def test_only_what_a_writer_of_this_machine_has_abandoned_is_removed(tmp_path, file, stays):
    (path := tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    path.write_text("left")
    write_bytes(tmp_path / "new", b"new")
    assert (path.exists(), len(list(tmp_path.iterdir()))) == (stays, 1 + stays)


def test_a_link_is_not_followed(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "data").write_text("mine")
    (tmp_path / name()).symlink_to(tmp_path / "mine")
    write_bytes(tmp_path / "new", b"new")
    assert (tmp_path / "mine" / "data").read_text() == "mine"
