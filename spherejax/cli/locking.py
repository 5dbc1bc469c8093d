"""Keeps an output folder to one run at a time, and clears the drafts that a killed run left."""

import errno
import os
import re
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

LOCK = ".spherejax.lock"
_ABANDONED_SECONDS = 3600
_held: ContextVar[ExitStack] = ContextVar("held")


@contextmanager
def releasing_folders() -> Iterator[None]:
    """The extent of one command. The folders that it claims are released at the end."""
    with ExitStack() as stack:
        stack.callback(_held.reset, _held.set(stack))
        yield


def claim(folder: Path, names: Iterable[str]) -> None:
    """Take the folder for this command, and delete old drafts of the files `names`."""
    is_locked = _held.get().enter_context(_locked(folder))
    # Without a lock, a recent draft may belong to a run that is alive.
    _clear_drafts(folder, names, None if is_locked else time.time() - _ABANDONED_SECONDS)


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Hold the folder's lock, and yield whether its file system has locks.

    The system drops a lock when its process ends, so the file that a killed run left stops nobody.
    """
    path = folder / LOCK
    while True:
        descriptor = _open(path)
        try:
            _lock(descriptor)
            is_locked = True
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                os.close(descriptor)
                raise ValueError(
                    f"another spherejax run is writing to {folder}: wait for it to end, or choose "
                    "another --out"
                ) from None
            is_locked = False
        if not is_locked or _is_at(path, descriptor):
            break
        os.close(descriptor)  # its last holder deleted the file just after it was opened here
    try:
        yield is_locked
    finally:
        _release(path, descriptor)


def _open(path: Path) -> int:
    flags = os.O_CREAT | getattr(os, "O_NOFOLLOW", 0)
    try:
        return os.open(path, flags | os.O_RDWR, 0o666)  # NFS locks only a file that is writable
    except PermissionError:  # the file is another user's
        return os.open(path, flags | os.O_RDONLY, 0o666)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False


def _release(path: Path, descriptor: int) -> None:
    """Delete the file while it is still locked, except on Windows, which deletes no open file."""
    with ExitStack() as closing, suppress(OSError):
        closing.callback(os.close, descriptor)
        is_ours = _is_at(path, descriptor) and not path.stat().st_size  # a lock file is empty
        if sys.platform == "win32":
            closing.close()
        if is_ours:
            path.unlink()


def _clear_drafts(folder: Path, names: Iterable[str], older_than: float | None) -> None:
    """Delete the temporary files that the library's atomic writes give to these `names`."""
    draft = re.compile(rf"\.({'|'.join(re.escape(n[:100]) for n in names)})\.[0-9a-f]{{8}}\.part")
    for path in folder.glob(".*.part"):
        with suppress(OSError):
            is_draft = draft.fullmatch(path.name) and not path.is_symlink()
            if is_draft and (older_than is None or path.stat().st_mtime < older_than):
                path.unlink()
