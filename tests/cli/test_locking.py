"""One run at a time writes to a folder."""

import errno
import os
import socket
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from spherejax.cli import locking
from spherejax.cli.output import Folder

from support import assert_refused, python

fcntl = pytest.importorskip("fcntl")


@contextmanager
def running(out, names=("walk.npz",)):
    with locking.releasing_folders():
        yield Folder(out, names)


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize(
    "words",
    ["simulate", "passage", "solve", "fit", "reproduce", "tracks in.npy", "smooth in.npy --tau 1"],
)
def test_every_subcommand_is_refused_while_another_runs(words, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", np.arange(32.0).reshape(4, 8))
    with running(tmp_path / "out"):
        (tmp_path / "out" / ".walk.npz.0123abcd.part").touch()
        assert_refused(command(*words.split(), "--out", "out"), "another spherejax run", "--out")
        assert listing(tmp_path / "out") == [locking.LOCK, ".walk.npz.0123abcd.part"]


def test_a_command_that_fails_releases_its_folder(command, tmp_path):
    for _ in range(2):
        assert_refused(command("simulate", "--tau", -1, "--out", tmp_path), "--tau")
        assert listing(tmp_path) == []


WRITING = """
import sys, time
from pathlib import Path
from spherejax.cli import locking
from spherejax.io.files import atomic_write
with locking.releasing_folders():
    locking.claim(Path(sys.argv[1]), ["walk.npz"])
    with atomic_write(Path(sys.argv[1], "walk.npz")):
        print("writing", flush=True)
        time.sleep(100)
"""


def test_a_killed_run_blocks_nobody_and_only_its_draft_is_cleared(tmp_path):
    users = [".notes.0123abcd.part", ".walk.npz.mine.part", ".walkXnpz.0123abcd.part", "walk.npz"]
    for name in users:
        (tmp_path / name).touch()
    with python("-c", WRITING, tmp_path) as process:
        try:
            assert process.stdout.readline() == "writing\n"
            with pytest.raises(ValueError, match="another spherejax run"), running(tmp_path):
                pass
        finally:
            process.kill()
    assert len(listing(tmp_path)) == len(users) + 2
    with running(tmp_path):
        pass
    assert listing(tmp_path) == users


def test_a_file_with_content_is_kept_even_under_the_name_of_the_lock(tmp_path):
    (tmp_path / locking.LOCK).write_text("mine")
    with running(tmp_path):
        pass
    assert (tmp_path / locking.LOCK).read_text() == "mine"


def test_a_lock_on_a_file_that_was_just_deleted_does_not_count(tmp_path, monkeypatch):
    def late(descriptor):
        monkeypatch.undo()
        (tmp_path / locking.LOCK).unlink()
        locking._lock(descriptor)

    monkeypatch.setattr(locking, "_lock", late)
    with running(tmp_path), pytest.raises(ValueError, match="another"), running(tmp_path):
        pass


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_without_locks_runs_proceed_and_recent_drafts_stay(code, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    old, recent = (tmp_path / f".walk.npz.{8 * digit}.part" for digit in "01")
    old.touch(), recent.touch(), os.utime(old, (0, 0))
    with running(tmp_path), running(tmp_path):
        pass
    assert listing(tmp_path) == [recent.name]


def test_windows_locks_through_its_own_call(tmp_path, monkeypatch):
    calls = []

    def lock(descriptor, mode, size):
        calls.append(descriptor)
        if calls[1:]:
            raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=lock, LK_NBLCK=2))
    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setattr(locking, "sys", SimpleNamespace(platform="win32"))
    with running(tmp_path), pytest.raises(ValueError, match="another"), running(tmp_path):
        pass
    assert listing(tmp_path) == []


JOB = """
import sys, jax
address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address,
                           cluster_detection_method="deactivate")
from spherejax.cli.main import main
flags = "simulate --distributed --walkers 64 --steps 2 --out".split()
print([main([*flags, out]) for out in sys.argv[3:]])
"""


@pytest.mark.slow
def test_the_processes_of_a_job_share_a_folder_and_are_refused_together(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    taken, free = tmp_path / "taken", tmp_path / "free"
    with running(taken):
        processes = [python("-c", JOB, port, i, taken, free, devices=1) for i in range(2)]
        try:
            outputs, errors = zip(*(p.communicate(timeout=100) for p in processes), strict=True)
        finally:
            for process in processes:
                process.kill()
    assert [output.splitlines()[-1] for output in outputs] == ["[2, 0]"] * 2, errors
    assert "".join(errors).count("spherejax: error") == 1
    assert listing(free) == ["walk.npz", "walk.png"]
