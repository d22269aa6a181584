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


_take = traced(lambda counters: counters[TAKEN].count())
_finish = traced(lambda counters: counters[DONE].count())
_wait = traced(lambda counters, least: counters[DONE].wait_for(least))


def work_through(
    tasks: Any, counters: Any, adjoint: bool, tables: Tables, work: Work, own: Scratch, step: Step
) -> None:
    """What each thread runs. It returns when every task is done."""
    n = _take(counters)
    while n < len(tasks):
        _wait(counters, tasks[n, 0])
        _perform(tasks[n], adjoint, tables, work, own, step)
        _finish(counters)
        n = _take(counters)
    _wait(counters, len(tasks))
