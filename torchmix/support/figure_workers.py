"""Drawing on two cores: jobs that only write files are shared with a forked worker.

What a worker leaves undone, or would warn of, is done again in its parent, which reports it. A
worker that is stopped first removes the file that it has begun, and none outlives its parent.
"""

import ctypes
import multiprocessing
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import torch

Job = Callable[[], object]
_STOPS = signal.SIGINT, signal.SIGTERM
_PR_SET_PDEATHSIG = 1  # Linux's request for a signal when the parent dies
_now = SimpleNamespace(standby=None, inherited=None)


def _set_up(parent: int, first: Job) -> None:
    """Prepare a new worker. It leaves Ctrl-C to its parent, which stops it with SIGTERM."""
    _now.inherited = first
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGTERM))
    if os.getppid() != parent:
        signal.raise_signal(signal.SIGTERM)


def _unwind(*_: object) -> None:
    signal.signal(signal.SIGTERM, lambda *_: None)  # a second one would interrupt the tidying
    raise KeyboardInterrupt


def _attempt(pickled: bytes | None) -> bool:
    """In a worker, do the pickled jobs or the inherited one. True if nothing failed or warned."""
    try:
        signal.signal(signal.SIGTERM, _unwind)
        with warnings.catch_warnings(record=True) as warned, suppress(Exception):
            _in_two(pickle.loads(pickled)) if pickled else _now.inherited()
            return not warned
    except KeyboardInterrupt:  # the pool would catch this, and keep the worker
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    return False


class _Worker:
    """A pool of one forked process, which begins `first` at once. That need not pickle."""

    def __init__(self, first: Job) -> None:
        others, context = multiprocessing.active_children(), multiprocessing.get_context("fork")
        self._pool = ProcessPoolExecutor(1, context, _set_up, (os.getpid(), first))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of threads, which are idle
            self._work: Future[bool] = self._pool.submit(_attempt, None)
        self.processes = [new for new in multiprocessing.active_children() if new not in others]

    def succeeds(self, jobs: Sequence[Job] | None = None) -> bool:
        """Wait for the worker's first job; or after it, have the worker do these `jobs`."""
        with suppress(BrokenExecutor):
            done = self._work.result()
            return self._pool.submit(_attempt, pickle.dumps(jobs)).result() if jobs else done
        return False

    def close(self) -> None:
        for process in self.processes:
            process.terminate()
        self._pool.shutdown()


@contextmanager
def _forked(first: Job) -> Iterator[_Worker | None]:
    """A worker for the length of the context, or None if the system refuses one."""
    with ExitStack() as stack:
        mask, worker = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS), None
        try:  # signals wait until the worker has its own handlers, and this process can stop it
            with suppress(OSError, NotImplementedError):
                worker = stack.enter_context(closing(_Worker(first)))
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        yield worker


def _can_fork() -> bool:
    has_spare_core = sys.platform == "linux" and torch.get_num_threads() > 1
    return has_spare_core and not multiprocessing.current_process().daemon


def _in_two(jobs: Sequence[Job]) -> None:
    """This process and a worker each take the next job as soon as they are free."""
    left = dict(enumerate(jobs))

    def work() -> None:
        for number, claim in enumerate(claims):
            if claim.acquire(block=False):
                left.pop(number)()

    with ExitStack() as stack:
        claims = []
        with suppress(OSError, ImportError):  # where processes can share no locks
            claims = [multiprocessing.get_context("fork").Lock() for _ in jobs]
        if claims and (worker := stack.enter_context(_forked(work))):
            work()
            if worker.succeeds():
                return
    for job in left.values():
        job()


@contextmanager
def standing_by(rehearse: Job) -> Iterator[None]:
    """Have a worker `rehearse` on a spare core now, and wait to take the jobs of `do`."""
    with ExitStack() as stack:
        if _can_fork():
            stack.callback(setattr, _now, "standby", None)
            _now.standby = stack.enter_context(_forked(rehearse))
        yield


def standby_seconds() -> float:
    """The CPU time that the waiting worker has used."""
    with suppress(AttributeError, IndexError, OSError):
        status = Path(f"/proc/{_now.standby.processes[0].pid}/stat").read_text()
        return sum(map(int, status.rpartition(")")[2].split()[11:13])) / os.sysconf("SC_CLK_TCK")
    return 0.0


def do(jobs: Sequence[Job], *, fork: bool, hand_over: bool = True) -> None:
    """Do the jobs, which are best given longest first.

    With `hand_over`, a worker that is standing by takes them all, so they must pickle. Otherwise,
    with `fork`, a new worker takes a share.
    """
    if hand_over and _now.standby:
        if _now.standby.succeeds(jobs):
            return
    elif fork and len(jobs) > 1 and _can_fork():
        return _in_two(jobs)
    for job in jobs:
        job()
