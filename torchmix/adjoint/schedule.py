"""Checkpointing: which steps a forward pass stores, so that a gradient fits a memory budget.

The *record* of a step is what its adjoint needs of the flow. A step is either recorded in the
forward pass, or recomputed in the backward pass from an earlier state, the checkpoint.
"""

import math
from typing import NamedTuple

from torchmix.processes import team
from torchmix.support import machine
from torchmix.support.errors import InputError

MEMORY_GB = 2.0
_OVERHEAD = 1.25  # bytes of memory used per byte stored, since the allocator leaves gaps


class Segment(NamedTuple):
    """Consecutive time steps, which one call of the autograd function `Solve` covers.

    Attributes:
        steps: the numbers of the steps, counted from 0 at the start of the integration.
        recorded: whether the forward pass stores what the adjoint needs. If not, the backward pass
            recomputes the steps from the segment's first state.
        temporary: whether that record is dropped after the forward pass, and exists again only
            during the backward pass that recomputes it.
    """

    steps: range
    recorded: bool
    temporary: bool = False


def usual_stride(state_bytes: int) -> int:
    """The number of steps in a segment when memory is no constraint: from 32 to 256.

    Each segment has a fixed overhead, so small states get longer segments.
    """
    return 16 * max(2, min(16, 2**17 // state_bytes))


def divide(steps: range, recorded: bool, stride: int) -> list[Segment]:
    """Split `steps` into segments of `stride` steps, of which the last may be shorter."""
    return [Segment(steps[n : n + stride], recorded) for n in range(0, len(steps), stride)]


def _least(steps: int, record_size: float) -> tuple[int, float]:
    """The checkpoint spacing, in steps, that needs least memory; and that memory, in states."""
    stride = max(1, round(math.sqrt(steps / (1 + record_size))))
    return stride, math.ceil(steps / stride) + stride * (1 + record_size)


def least_gb(steps: int, state_bytes: int, record_size: float) -> float:
    """The smallest `memory_gb` that allows a gradient over `steps` steps, with 1% to spare.

    `record_size` is what the adjoint needs stored for one step, in units of one state.
    """
    return 1.01 * _least(steps, record_size)[1] * _OVERHEAD * state_bytes / 1e9


def plan(
    steps: int, state_bytes: int, record_size: float, memory_gb: float | None
) -> list[Segment]:
    """Divide `steps` time steps into the segments that recompute least within `memory_gb`.

    `record_size` is what the adjoint needs stored for one step, in units of one state. No step is
    recomputed twice, so a gradient costs at most one more forward pass. With no `memory_gb`, the
    budget is `MEMORY_GB`, or the least that will do if that is more and the machine can spare it.
    Raises `InputError` if the budget is too small.
    """
    step, state_gb = 1 + record_size, _OVERHEAD * state_bytes / 1e9
    (stride, least), needed = _least(steps, record_size), least_gb(steps, state_bytes, record_size)
    memory_gb = memory_gb or max(MEMORY_GB / team.size(), min(needed, 0.8 * machine.memory_gb()))
    states, usual = memory_gb / state_gb, usual_stride(state_bytes)
    if steps * step <= states:
        return divide(range(steps), True, usual)
    if least > states:
        raise InputError(
            f"memory_gb={memory_gb:g} cannot hold the states that a gradient over {steps} time "
            f"steps stores on this grid: give memory_gb={1.1 * needed:.2g} or more, or lower nx, "
            "ny, nz or horizon."
        )
    first = steps - int((states - least) / step)
    return divide(range(first), False, stride) + divide(range(first, steps), True, usual)


def peak(segments: list[Segment], record_size: float) -> float:
    """The peak memory of a gradient over these `segments`, in units of one state."""
    recorded = sum(len(part.steps) for part in segments if part.recorded)
    replayed = max((len(part.steps) for part in segments if not part.recorded), default=0)
    return len(segments) + max(recorded, replayed) * (1 + record_size)
