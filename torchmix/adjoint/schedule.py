"""Which steps a forward pass records, so that the backward pass stays within a memory budget."""

import math
from typing import NamedTuple

from torchmix.support.errors import InputError

# What a stored byte costs the process, given the gaps that the allocator leaves between records.
_OVERHEAD = 1.25
_LONGEST = 32  # steps in a segment, where memory does not decide it


class Segment(NamedTuple):
    """Consecutive steps. Unless `recorded`, the backward pass recomputes them from their start."""

    steps: range
    recorded: bool


def divide(steps: range, recorded: bool, stride: int = _LONGEST) -> list[Segment]:
    return [Segment(steps[n : n + stride], recorded) for n in range(0, len(steps), stride)]


def plan(steps: int, state_bytes: int, record_size: float, memory_gb: float) -> list[Segment]:
    """The segments that recompute least. `record_size` is a step's record, counted in states.

    No step is recomputed twice, so a gradient costs at most one more forward pass.
    """
    states = memory_gb * 1e9 / (_OVERHEAD * state_bytes)
    step = 1 + record_size
    if steps * step <= states:
        return divide(range(steps), True)
    stride = max(1, round(math.sqrt(steps / step)))  # minimises what follows
    least = math.ceil(steps / stride) + stride * step
    if least > states:
        needed = memory_gb * least / states
        raise InputError(
            f"memory_gb={memory_gb:g} cannot hold the checkpoints of {steps} steps on this grid: "
            f"give memory_gb={1.1 * needed:.2g} or more, or lower nx, ny or horizon."
        )
    first = steps - int((states - least) / step)
    return divide(range(first), False, stride) + divide(range(first, steps), True)
