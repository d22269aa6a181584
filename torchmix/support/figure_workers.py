"""Drawing figures on two cores, by sharing the work with a forked worker process.

A job here is a function of no arguments that only writes files, so it is safe to run twice. If a
worker fails or warns, the parent does the work again, and so reports the fault itself. A worker
that is stopped first removes the file that it has begun, and no worker outlives its parent.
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
# standby: the worker that `standing_by` keeps. inherited: in a worker, the job it was forked with.
_workers = SimpleNamespace(standby=None, inherited=None)


def _set_up(parent: int, first: Job) -> None:
    """Prepare a newly forked worker: one thread, its `first` job, and its signal handlers.

    The worker ignores Ctrl-C. Its parent stops it with SIGTERM, which Linux also sends if the
    parent dies.
    """
    _workers.inherited = first
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGTERM))
    if os.getppid() != parent:
        signal.raise_signal(signal.SIGTERM)


def _unwind(*_: object) -> None:
    """Handle SIGTERM in a worker by raising, so that a half-written file is removed."""
    signal.signal(signal.SIGTERM, lambda *_: None)  # a second SIGTERM would interrupt the clean-up
    raise KeyboardInterrupt


def _attempt(pickled: bytes | None) -> bool:
    """Draw figures in a worker process, and return True if nothing failed or warned.

    `pickled` holds the functions that draw them. Given None, it calls instead the function that the
    worker was forked with.
    """
    try:
        signal.signal(signal.SIGTERM, _unwind)
        with warnings.catch_warnings(record=True) as warned, suppress(Exception):
            _share_with_worker(pickle.loads(pickled)) if pickled else _workers.inherited()
            return not warned
    except KeyboardInterrupt:  # the pool would catch this, and keep the worker
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    return False


class _Worker:
    """One forked worker process, which starts on the job `first` at once.

    The worker inherits that job through the fork, so it need not be picklable.
    """

    def __init__(self, first: Job) -> None:
        others, context = multiprocessing.active_children(), multiprocessing.get_context("fork")
        self._pool = ProcessPoolExecutor(1, context, _set_up, (os.getpid(), first))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # fork's warning of (idle) threads
            self._work: Future[bool] = self._pool.submit(_attempt, None)
        self.processes = [new for new in multiprocessing.active_children() if new not in others]

    def succeeds(self, jobs: Sequence[Job] | None = None) -> bool:
        """Wait for the worker's first job, then have it run `jobs`, if any are given.

        Returns True if `jobs`, or without them the first job, ran with no error or warning.
        """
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
    """Fork a worker that starts on `first`, and stop it on exit. Yields None if forking fails."""
    with ExitStack() as stack:
        mask, worker = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS), None
        try:  # signals wait until the worker has its own handlers, and this process can stop it
            with suppress(OSError, NotImplementedError):
                worker = stack.enter_context(closing(_Worker(first)))
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        yield worker


def _can_fork() -> bool:
    """Whether a second process may be forked to draw figures.

    That needs Linux, a Torch thread count above one, and a caller that is not a daemon process.
    """
    has_spare_core = sys.platform == "linux" and torch.get_num_threads() > 1
    return has_spare_core and not multiprocessing.current_process().daemon


def _share_with_worker(jobs: Sequence[Job]) -> None:
    """Share the jobs between this process and a new worker: each takes the next when it is free.

    If the worker fails, or cannot be started, this process runs all that it has not yet run itself.
    """
    left = dict(enumerate(jobs))

    def work() -> None:
        for number, claim in enumerate(claims):
            if claim.acquire(block=False):
                left.pop(number)()

    with ExitStack() as stack:
        claims = []
        with suppress(OSError, ImportError):  # some systems have no locks between processes
            claims = [multiprocessing.get_context("fork").Lock() for _ in jobs]
        if claims and (worker := stack.enter_context(_forked(work))):
            work()
            if worker.succeeds():
                return
    for job in left.values():
        job()


@contextmanager
def standing_by(rehearse: Job) -> Iterator[None]:
    """Keep a forked process ready to draw the run's figures, for the length of this context.

    That worker first calls `rehearse`, which warms it up on a spare core while the caller computes.
    `do` then hands it the figures. Where no worker can be forked, the context does nothing.
    """
    with ExitStack() as stack:
        if _can_fork():
            stack.callback(setattr, _workers, "standby", None)
            _workers.standby = stack.enter_context(_forked(rehearse))
        yield


def standby_seconds() -> float:
    """Return the CPU seconds used by the process kept ready to draw figures; 0 if there is none."""
    with suppress(AttributeError, IndexError, OSError):
        status = Path(f"/proc/{_workers.standby.processes[0].pid}/stat").read_text()
        return sum(map(int, status.rpartition(")")[2].split()[11:13])) / os.sysconf("SC_CLK_TCK")
    return 0.0


def do(jobs: Sequence[Job], *, fork: bool, hand_over: bool = True) -> None:
    """Run jobs that draw figures, on two cores where possible, and wait until all are done.

    Args:
        jobs: functions of no arguments that only write files, best given slowest first.
        fork: whether a new worker process may be forked to take a share of them.
        hand_over: whether a worker kept by `standing_by` takes them all instead. They must then be
            picklable.
    """
    if hand_over and _workers.standby:
        if _workers.standby.succeeds(jobs):
            return
    elif fork and len(jobs) > 1 and _can_fork():
        return _share_with_worker(jobs)
    for job in jobs:
        job()
