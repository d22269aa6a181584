"""Which steps a forward pass records, so that the backward pass stays within a memory budget."""

import math
from typing import NamedTuple

from torchmix.processes import team
from torchmix.support import machine
from torchmix.support.errors import InputError

MEMORY_GB = 2.0
_OVERHEAD = 1.25  # what a stored byte costs the process, given the gaps that the allocator leaves


class Segment(NamedTuple):
    """Consecutive steps. Unless `recorded`, the backward pass recomputes them from their start.

    A `fleeting` record lasts only for the backward pass that made it again.
    """

    steps: range
    recorded: bool
    fleeting: bool = False


def usual_stride(state_bytes: int) -> int:
    """The steps in a segment, where memory does not decide it. Each segment has a fixed cost."""
    return 16 * max(2, min(16, 2**17 // state_bytes))


def divide(steps: range, recorded: bool, stride: int) -> list[Segment]:
    return [Segment(steps[n : n + stride], recorded) for n in range(0, len(steps), stride)]


def _least(steps: int, record_size: float) -> tuple[int, float]:
    """The stride that stores least, and how many states that is."""
    stride = max(1, round(math.sqrt(steps / (1 + record_size))))
    return stride, math.ceil(steps / stride) + stride * (1 + record_size)


def least_gb(steps: int, state_bytes: int, record_size: float) -> float:
    """A budget that just does."""
    return 1.01 * _least(steps, record_size)[1] * _OVERHEAD * state_bytes / 1e9


def plan(
    steps: int, state_bytes: int, record_size: float, memory_gb: float | None
) -> list[Segment]:
    """The segments that recompute least. `record_size` is a step's record, counted in states.

    No step is recomputed twice, so a gradient costs at most one more forward pass. With no
    `memory_gb`, the budget is `MEMORY_GB`, or the least that will do if the machine can spare it.
    """
    step, state_gb = 1 + record_size, _OVERHEAD * state_bytes / 1e9
    (stride, least), needed = _least(steps, record_size), least_gb(steps, state_bytes, record_size)
    memory_gb = memory_gb or max(MEMORY_GB / team.size(), min(needed, 0.8 * machine.memory_gb()))
    states, usual = memory_gb / state_gb, usual_stride(state_bytes)
    if steps * step <= states:
        return divide(range(steps), True, usual)
    if least > states:
        raise InputError(
            f"memory_gb={memory_gb:g} cannot hold the checkpoints of {steps} steps on this grid: "
            f"give memory_gb={1.1 * needed:.2g} or more, or lower nx, ny, nz or horizon."
        )
    first = steps - int((states - least) / step)
    return divide(range(first), False, stride) + divide(range(first, steps), True, usual)


def peak(segments: list[Segment], record_size: float) -> float:
    """The most that a gradient stores, counted in states."""
    recorded = sum(len(part.steps) for part in segments if part.recorded)
    replayed = max((len(part.steps) for part in segments if not part.recorded), default=0)
    return len(segments) + max(recorded, replayed) * (1 + record_size)
