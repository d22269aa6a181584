"""A time step as a list of tasks, which any number of threads work through together.

Each thread takes the next task, and waits until those that it depends on are done. No task's result
depends on who runs it, so the step is the same to the bit on any number of threads.
"""

from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from torchmix.schemes.spectral.kernels.arrays import GROUP, Scratch, Step, Tables, Work
from torchmix.schemes.spectral.kernels.columns import Columns
from torchmix.schemes.spectral.kernels.lines import Lines
from torchmix.schemes.spectral.kernels.vector import Array, Index, cases, loop, traced

COLUMNS, ALONG_X, TO_PLANE, FROM_PLANE = range(4)
TAKEN, DONE = 0, 1  # rows of the counters, a cache line apart
_PATIENCE = 2500  # turns of `wait_for`: a few tenths of a millisecond
_PIECES = 12  # of each part of a slab's work, in three dimensions


@lru_cache(16)
def plan(reach: tuple[int, ...], batch: int, slabs: int, kx: int, z: int) -> Any:
    """Rows of (tasks to be done first, kind, stage, member or slab, start, stop, reach)."""
    tasks: list[tuple[int, ...]] = []

    def together(kind: int, stage: int, spans: list[tuple[int, ...]]) -> None:
        before = len(tasks)
        tasks.extend((before, kind, stage, *span, 0)[:7] for span in spans)

    starts = range(0, len(reach), GROUP)
    spans = [(n, min(n + GROUP, len(reach)), max(reach[n : n + GROUP])) for n in starts]
    groups: list[tuple[int, ...]] = [(member, *span) for span in spans for member in range(batch)]
    for stage in range(4):
        together(COLUMNS, stage, groups)
        if z == 1:
            together(ALONG_X, stage, [(slab, 0, 1) for slab in range(slabs)])
            continue
        for slab in range(slabs):
            for kind, count in ((TO_PLANE, kx), (ALONG_X, z), (FROM_PLANE, kx)):
                edges = sorted({count * n // _PIECES for n in range(_PIECES + 1)})
                together(kind, stage, [(slab, *span) for span in pairwise(edges)])
    together(COLUMNS, 4, groups)
    return np.array(tasks, np.int64)


def parts(tasks: Any) -> list[Any]:
    """The nine runs of tasks that a team's exchanges divide: columns, slabs, columns and so on."""
    runs = 2 * tasks[:, 2] + (tasks[:, 1] != COLUMNS)
    pieces = [tasks[runs == n] for n in range(9)]
    for piece in pieces:
        piece[:, 0] -= piece[:1, 0].copy()
    return pieces


@traced
def _perform(
    task: Array, direction: Index, tables: Tables, work: Work, own: Scratch, step: Step
) -> None:
    kind, stage, slab, *span, reach = (task[n] for n in range(1, 7))
    for adjoint in map(bool, cases(direction, (0, 1))):
        for job in cases(kind, range(4 if len(tables.values) == 3 else 2)):
            if job == COLUMNS:
                Columns(tables, work, own, step, adjoint, (slab, *span, reach)).advance(stage)
                continue
            lines = Lines(tables, work, own, step, adjoint, slab)
            for n in loop(*span):
                if job == ALONG_X:
                    lines.along_x(stage, n)
                else:
                    (lines.to_plane if job == TO_PLANE else lines.from_plane)(n)


_count = traced(lambda counter: counter.count())
_wait = traced(lambda counter, least: counter.wait_for(least))
_linger = traced(lambda counter, least: counter.wait_for(least, _PATIENCE))


def work_through(
    tasks: Any,
    counters: Any,
    adjoint: bool,
    tables: Tables,
    work: Work,
    step: Step,
    own: Scratch,
    following: int,
) -> None:
    """What each thread runs. The caller's returns when every task is done.

    The others stay until the step numbered `following` has begun, if that is soon. Were they to
    sleep, the system would often wake them on the caller's core.
    """
    if not following:
        _count(work.steps_begun)
    n = _count(counters[TAKEN])
    while n < len(tasks):
        _wait(counters[DONE], tasks[n, 0])
        _perform(tasks[n], adjoint, tables, work, own, step)
        _count(counters[DONE])
        n = _count(counters[TAKEN])
    _wait(counters[DONE], len(tasks))
    _linger(work.steps_begun, following)
