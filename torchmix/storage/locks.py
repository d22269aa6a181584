"""A lock between processes, which is released when its holder ends or is killed.

It is the operating system's file lock where the file system has one. Elsewhere each process leaves
a *claim*: an empty file, named after its host and process id, that it touches regularly.
"""

import hashlib
import os
import random
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from torchmix.storage.atomic import writing
from torchmix.support.errors import InputError

_RENEWAL, _EXPIRY = 5, 60  # seconds between a claim's renewals, and until it lapses without one


def _system_lock(path: Path, held: ExitStack) -> bool:
    """Try to take the operating system's lock on `path` until `held` closes; True on success.

    Raises OSError if the file system has no locks.
    """
    if sys.platform == "win32":
        from filelock import FileLock, Timeout

        with suppress(Timeout):
            held.enter_context(FileLock(path, timeout=0))
            return True
        return False
    import fcntl  # not filelock, whose versions differ in what they make of a refusal

    file = held.enter_context(path.open("a"))
    with suppress(BlockingIOError):
        fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        held.callback(fcntl.flock, file.fileno(), fcntl.LOCK_UN)  # a forked child shares the file
        return True
    return False


def _tag(text: str) -> str:
    """A hash of `text` in eight hexadecimal digits, for use in a file name."""
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:8]


def _is_valid(claim: Path, now: float) -> bool:
    """Whether `claim`, a file that stands for a process's lock, still holds at time `now`.

    It holds if it was touched recently and, where that can be checked, its process is alive.
    Otherwise it is deleted.
    """
    *_, host, process, _ = claim.name.split("-")
    with suppress(FileNotFoundError, ProcessLookupError):
        if host == _tag(socket.gethostname()) and os.name == "posix":
            with suppress(PermissionError):  # the process lives, and is another user's
                os.kill(int(process), 0)
        if now - claim.stat().st_mtime < _EXPIRY:
            return True
    claim.unlink(missing_ok=True)
    return False


def _claim(path: Path, held: ExitStack) -> bool:
    """Try to lock `path` on a file system without locks, by leaving an empty file beside it.

    Returns True if no other process has such a claim that is still valid. A thread keeps touching
    the file until `held` closes, which also deletes it.
    """
    stem, ended = f".claim-{_tag(path.name)}", threading.Event()
    own = path.with_name(f"{stem}-{_tag(socket.gethostname())}-{os.getpid()}-{uuid.uuid4().hex}")
    own.touch()
    held.callback(own.unlink, missing_ok=True)
    now = own.stat().st_mtime  # by the file system's clock, which all machines share
    if any(_is_valid(other, now) for other in path.parent.glob(f"{stem}-*") if other != own):
        return False

    def renew() -> None:
        while not ended.wait(_RENEWAL):
            with suppress(OSError):
                os.utime(own)

    threading.Thread(target=renew, daemon=True).start()
    held.callback(ended.set)
    return True


@contextmanager
def holding(path: Path, *, wait: bool) -> Iterator[None]:
    """Hold the lock at `path` for the block. If it is taken, `wait` for it or raise InputError."""
    tries = 0
    while True:
        with ExitStack() as held:
            with writing(path.parent):
                path.parent.mkdir(parents=True, exist_ok=True)
                try:
                    free, note = _system_lock(path, held), ""
                except OSError:
                    free = _claim(path, held)
                    note = f" A run killed on another machine holds it for {_EXPIRY} s more."
            if free:
                yield
                return
        tries += 1
        if not wait and tries > 3:  # two that claim at one moment both withdraw
            raise InputError(
                f"{path.parent} is in use by another run: wait for it, or stop it.{note}"
            )
        time.sleep(random.SystemRandom().uniform(0.02, 0.1))
