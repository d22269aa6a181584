"""Sharing out jobs that only write files, such as figures, between two forked processes.

What a child leaves undone, or would warn of, is done again in its parent, which reports it.
"""

import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import BinaryIO

import torch

from torchmix.support import collector

Job = Callable[[], object]
_standby = SimpleNamespace(child=None, inbox=None)
_STOPS = signal.SIGINT, signal.SIGTERM


def _stop_once(*_: object) -> None:
    """A second signal would interrupt the removal of a file that has been begun."""
    for stop in _STOPS:
        signal.signal(stop, lambda *_: None)
    raise KeyboardInterrupt


class _Child:
    """A process that does `work`, where one can be forked. Leaving the `with` stops it."""

    def __init__(self, work: Job) -> None:
        self.pid: int | None = None
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)  # until the child is in its `try`
        with suppress(OSError), warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of threads, which are idle
            self.pid = os.fork()
        if self.pid == 0:
            try:
                for stop in _STOPS:
                    signal.signal(stop, _stop_once)
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
                torch.set_num_threads(1)
                with warnings.catch_warnings(record=True) as warned, collector.paused():
                    work()
                    os._exit(bool(warned))
            finally:
                os._exit(1)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def succeeds(self) -> bool:
        status = 1
        with suppress(ChildProcessError):  # where SIGCHLD is ignored, there is no status
            status = os.waitpid(self.pid, 0)[1] if self.pid else 1
        self.pid = None
        return not status

    def __enter__(self) -> "_Child":
        return self

    def __exit__(self, *_: object) -> None:
        if self.pid:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGTERM)
            self.succeeds()


def _can_fork() -> bool:
    return sys.platform == "linux" and torch.get_num_threads() > 1


@contextmanager
def _pipe() -> Iterator[tuple[BinaryIO, BinaryIO]]:
    out, into = os.pipe()
    with open(out, "rb") as reader, open(into, "wb") as writer:
        yield reader, writer


def _in_two(jobs: Sequence[Job]) -> None:
    """This process and a child each take the next job as soon as they are free."""
    left = dict(enumerate(jobs))
    with _pipe() as (queue, writer):
        writer.write(bytes(left))
        writer.close()

        def work() -> None:
            while ticket := os.read(queue.fileno(), 1):
                left.pop(ticket[0])()

        with _Child(work) as child:
            work()
            if child.succeeds():
                return
    for job in left.values():
        job()


@contextmanager
def standing_by(rehearse: Job) -> Iterator[None]:
    """Have a child `rehearse` on a spare core now, and wait to take the jobs of `do`."""
    with ExitStack() as stack:
        if _can_fork():
            reader, inbox = stack.enter_context(_pipe())

            def serve() -> None:
                inbox.close()  # so that the reading ends if the parent is killed
                rehearse()
                _in_two(pickle.load(reader))

            _standby.child, _standby.inbox = stack.enter_context(_Child(serve)), inbox
            stack.callback(setattr, _standby, "child", None)
            stack.callback(inbox.close)
            reader.close()
        yield


def standby_seconds() -> float:
    """The CPU time that the waiting child has used."""
    with suppress(AttributeError, OSError):
        counts = Path(f"/proc/{_standby.child.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(counts[11]) + int(counts[12])) / os.sysconf("SC_CLK_TCK")
    return 0.0


def do(jobs: Sequence[Job], *, fork: bool, hand_over: bool = True) -> None:
    """Do the jobs, which are best given longest first. They must pickle, to be handed over."""
    with collector.paused():
        if hand_over and _standby.child and _standby.child.pid:
            with suppress(OSError), _standby.inbox as inbox:
                pickle.dump(jobs, inbox, pickle.HIGHEST_PROTOCOL)
            if _standby.child.succeeds():
                return
            fork = False  # so that it fails here, where that is reported
        if fork and _can_fork():
            return _in_two(jobs)
        for job in jobs:
            job()
