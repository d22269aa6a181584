"""A fused time step as a list of work items, which any number of threads work through together.

Here a *task* is such an item: one Runge-Kutta stage's work on a group of Fourier modes, or on a
slab of grid rows. It has nothing to do with the command's `task=`.

The tasks of a *phase* are independent, and begin once all earlier ones are done. Threads take them
from both ends, so that each meets the same data again, in its own cache. No task's result depends
on who runs it, so the step is the same to the bit on any number of threads.
"""

from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from torchmix.schemes.spectral.kernels.arrays import (
    GROUP,
    Context,
    KernelTables,
    Scratch,
    Step,
    Work,
)
from torchmix.schemes.spectral.kernels.columns import Columns
from torchmix.schemes.spectral.kernels.lines import Lines
from torchmix.schemes.spectral.kernels.vector import Array, Index, cases, loop, traced, when
from torchmix.schemes.spectral.weak_form import WeakForm

# The kinds of task: `Columns.advance`, three methods of `Lines`, and those three for a whole slab
COLUMNS, ALONG_X, TO_PLANE, FROM_PLANE, WHOLE = range(5)
_BACK = 2**32  # one word counts the tasks taken from the front and, in these units, from the back
_BRIEF_WAIT = 2500  # turns of `wait_for`: a few tenths of a millisecond
_PIECES = 12  # in 3D, the tasks into which each phase of a shared slab is divided


@lru_cache(16)
def task_list(reach: tuple[int, ...], batch: int, slabs: int, kx: int, z: int, threads: int) -> Any:
    """The work items of one time step, in order, as an integer array with a row for each.

    A row is (items in its phase, kind, stage, member or slab, start, stop, reach or plane), where
    `reach` has the number of streamfunctions that each mode uses. In 3D the `threads` each take
    whole slabs of rows, which then stay in their own caches. They share the slabs left over.
    """
    tasks: list[tuple[int, ...]] = []

    def add_phase(kind: int, stage: int, spans: list[tuple[int, ...]]) -> None:
        tasks.extend((len(spans), kind, stage, *span) for span in spans)

    starts = range(0, len(reach), GROUP)
    spans = [(n, min(n + GROUP, len(reach)), max(reach[n : n + GROUP])) for n in starts]
    groups: list[tuple[int, ...]] = [(member, *span) for span in spans for member in range(batch)]
    for stage in range(4):
        add_phase(COLUMNS, stage, groups)
        if z == 1:
            add_phase(ALONG_X, stage, [(slab, 0, 1, 0) for slab in range(slabs)])
            continue
        rounds = slabs // threads
        for first in range(rounds):
            add_phase(WHOLE, stage, [(first + n * rounds, 0, 0, n) for n in range(threads)])
        for slab in range(rounds * threads, slabs):
            for kind, count in ((TO_PLANE, kx), (ALONG_X, z), (FROM_PLANE, kx)):
                edges = sorted({count * n // _PIECES for n in range(_PIECES + 1)})
                add_phase(kind, stage, [(slab, *span, 0) for span in pairwise(edges)])
    add_phase(COLUMNS, 4, groups)
    return np.array(tasks, np.int64)


def parts(tasks: Any) -> list[Any]:
    """Split a step's work items into nine lists, between which processes exchange spectra.

    The lists alternate between work on Fourier modes and work on slabs of grid rows.
    """
    sections = 2 * tasks[:, 2] + (tasks[:, 1] != COLUMNS)
    return [tasks[sections == n] for n in range(9)]


def _nth_step(steps: Step, number: Index, adjoint: bool) -> Step:
    """Select from `steps` the arrays of the time step that is taken `number`-th.

    The adjoint goes back in time, and overwrites one result in place.
    """
    now = steps.record.shape[0] - 1 - number if adjoint else number
    first = number.equals(0)
    before, after = (0, 0) if adjoint else ((number - 1).unless(first, 0), number)
    start = steps.result[before].unless(first, steps.start)
    second = tuple(part[now] for part in steps.second)
    return Step(start, steps.result[after], steps.record[now], steps.source[now], second)


def perform(
    form: WeakForm,
    task: Array,
    number: Index,
    direction: Index,
    tables: KernelTables,
    work: Work,
    own: Scratch,
    steps: Step,
) -> None:
    """Emit the code for one work item of a time step: a group of Fourier modes, or of grid rows.

    `task` is a row of `task_list`, and `form` the model's weak form. `number` counts the steps of
    this call, and `direction` is 0 forwards and 1 for the adjoint.
    """
    kind, stage, slab, start, stop, last = (task[n] for n in range(1, 7))
    whole, spanwise = kind.equals(WHOLE), form.model.dimensions == 3
    for adjoint in map(bool, cases(direction, (0, 1))):
        context = Context(form, adjoint, tables, work, own, _nth_step(steps, number, adjoint))
        with when(kind.equals(COLUMNS)):
            Columns(context, (slab, start, stop, last)).advance(stage)
        with when(kind > COLUMNS):
            lines = Lines(context, slab, last)
            jobs: dict[int, Any] = {ALONG_X: partial(lines.along_x, stage)}
            if spanwise:
                jobs = {TO_PLANE: lines.to_plane, **jobs, FROM_PLANE: lines.from_plane}
            for job, run in jobs.items():
                with when(kind.unless(whole, job).equals(job)):
                    for n in loop(start, stop.unless(whole, tables.signs.shape[job == ALONG_X])):
                        run(n)


traced_perform: Any = None  # each model's copy of `work_through` has its own: see compiling.py
_count = traced(lambda counter, amount: counter.count(amount))
_wait = traced(lambda counter, least: counter.wait_for(least))
_wait_briefly = traced(lambda counter, least: counter.wait_for(least, _BRIEF_WAIT))


def work_through(
    tasks: Any,
    taken: Any,
    done: Any,
    adjoint: bool,
    tables: KernelTables,
    work: Work,
    steps: Step,
    own: Scratch,
    thread: int,
    call: int,
) -> None:
    """Take and run work items until none is left: the compiled function that each thread runs.

    `taken` has a counter for each item of each step, of which a phase uses its first, and `done`
    counts the finished items. Thread 0, the caller's, returns when all are done. The others stay
    until the next call has begun, if that is soon. Were they to sleep, the system would often wake
    them on the caller's core.
    """
    if not thread:
        _count(work.calls_begun, 1)
    before = 0
    while before < len(taken):
        number, first = divmod(before, len(tasks))
        size = tasks[first, 0]
        back, front = divmod(_count(taken[before], _BACK if thread % 2 else 1), _BACK)
        if front + back >= size:
            before += size
            continue
        task = tasks[first + (size - 1 - back if thread % 2 else front)]
        _wait(done, before)
        traced_perform(task, number, adjoint, tables, work, own, steps)
        _count(done, 1)
    _wait(done, len(taken))
    _wait_briefly(work.calls_begun, call + 1 if thread else 0)
