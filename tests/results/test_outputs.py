import errno
import os
import stat
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from lowrank_cli.errors import OutputError
from lowrank_cli.formats.io.atomic import atomic_file, check_room
from lowrank_cli.tasks.destination import partial_name
from lowrank_cli.tasks.outputs import check_output


@pytest.fixture
def old(tmp_path):
    (tmp_path / "out.npz").write_bytes(b"old")
    return tmp_path / "out.npz"


def write(path, failure=None):
    with atomic_file(path) as file:
        file.write(b"new")
        if failure:
            raise failure


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt),
        (SystemExit(143), SystemExit),
        (OSError(errno.ENOSPC, "No space left on device"), OutputError),
    ],
)
def test_a_failure_leaves_the_older_file_and_nothing_else(old, failure, raised):
    with pytest.raises(raised):
        write(old, failure)
    assert (old.read_bytes(), list(old.parent.iterdir())) == (b"old", [old])


def test_permissions_follow_the_older_file_or_the_umask(old, tmp_path):
    usual = old.stat().st_mode
    old.chmod(0o600)
    write(old)
    write(tmp_path / ("n" * 255))
    assert stat.S_IMODE(old.stat().st_mode) == 0o600
    assert (tmp_path / ("n" * 255)).stat().st_mode == usual


def test_a_link_is_written_through(old, tmp_path):
    (link := tmp_path / "link").symlink_to(old)
    write(link)
    assert (link.is_symlink(), old.read_bytes()) == (True, b"new")


def test_a_pipe_receives_the_bytes_and_stays_a_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    check_output(path, inputs=[], replaceable=False)
    writer = threading.Thread(target=write, args=(path,))
    writer.start()
    assert path.read_bytes() == b"new"
    writer.join()
    assert path.is_fifo()


def test_the_input_is_refused_under_any_name(old, tmp_path):
    (tmp_path / "soft").symlink_to(old)
    (tmp_path / "hard").hardlink_to(old)
    for name in (old.name, "soft", "hard"):
        with pytest.raises(OutputError, match="is the input"):
            check_output(tmp_path / name, inputs=[tmp_path / "absent", old], replaceable=True)


def test_an_existing_file_must_be_replaceable(old):
    check_output(old, inputs=[], replaceable=True)
    with pytest.raises(OutputError, match="--force"):
        check_output(old, inputs=[], replaceable=False)
    assert list(old.parent.iterdir()) == [old]


def test_impossible_places_are_refused(old, tmp_path):
    for path, folder, message in (
        (tmp_path / "absent" / "out", False, "there is no folder"),
        (old / "out", False, "there is no folder"),
        (tmp_path, False, "it is a folder"),
        (old, True, "it is a file"),
        (tmp_path / ("n" * 300), False, "too long"),
    ):
        with pytest.raises(OutputError, match=message):
            check_output(path, inputs=[], replaceable=True, folder=folder)
    with pytest.raises(OutputError, match="needs at least 1 EB"):
        check_room(old, 10**18)


_AS_ORDINARY_USER = """
import os, pathlib, tempfile
from lowrank_cli.errors import OutputError
from lowrank_cli.tasks.outputs import check_output
if os.geteuid() == 0:  # permissions do not bind root
    os.setuid(65534)
with tempfile.TemporaryDirectory() as name:
    folder = pathlib.Path(name)
    (folder / "old").touch(0o400)
    (folder / "locked").mkdir(0o500)
    for path in ("free", "old", "locked/out"):
        try:
            print(check_output(folder / path, inputs=[], replaceable=True))
        except OutputError as error:
            print(error)
"""


@pytest.mark.slow
def test_what_is_write_protected_is_refused():
    free, old, locked = subprocess.check_output(
        [sys.executable, "-c", _AS_ORDINARY_USER], text=True
    ).splitlines()
    assert (free, "write-protected" in old, "permission denied" in locked) == ("None", True, True)


def test_partial_goes_before_the_last_suffix():
    assert partial_name(Path("a/x.qb.npz")) == Path("a/x.qb.partial.npz")
    assert partial_name(Path("factors")) == Path("factors.partial")


def test_nothing_is_written_inside_an_input_folder(tmp_path):
    (store := tmp_path / "k.zarr").mkdir()
    (store / "zarr.json").write_text("{}")
    (tmp_path / "link").symlink_to(store)
    for name, folder in (("k.zarr/zarr.json", False), ("link/new.npz", False), ("k.zarr", True)):
        with pytest.raises(OutputError, match="is the input"):
            check_output(tmp_path / name, inputs=[store], replaceable=True, folder=folder)
    check_output(store / ".." / "k.zarr.npz", inputs=[store], replaceable=True)


def test_a_result_folder_may_get_new_files_but_keeps_its_own(tmp_path):
    (tmp_path / "meta.json").write_text('{"format_version": 1, "files": {"Q.npy": {}}}')
    (tmp_path / "Q.npy").touch()
    check_output(tmp_path / "A.npy", inputs=[tmp_path], replaceable=True)
    for name in ("Q.npy", "meta.json"):
        with pytest.raises(OutputError, match="is the input"):
            check_output(tmp_path / name, inputs=[tmp_path], replaceable=True)


def test_a_descriptor_is_written_through_and_appends(old, tmp_path):
    with old.open("ab") as log:
        (link := tmp_path / "stdout").symlink_to(f"/dev/fd/{log.fileno()}")
        check_output(link, inputs=[], replaceable=False)
        write(link)
        with pytest.raises(OutputError, match="is the input"):
            check_output(link, inputs=[old], replaceable=True)
    assert old.read_bytes() == b"oldnew"
