"""Which states a forward pass keeps, so that the backward pass stays within a memory budget."""

import math
from dataclasses import dataclass

from torchmix.errors import InputError

# What a stored byte costs the process, given the gaps that the allocator leaves between records.
_OVERHEAD = 1.25


@dataclass(frozen=True)
class Schedule:
    """Steps from `recorded_from` on are recorded. Earlier ones keep every `stride`-th state only.

    The backward pass recomputes each of those once, so a gradient costs at most one more forward
    pass, however small the budget.
    """

    recorded_from: int
    stride: int


def plan(steps: int, state_bytes: int, record_size: float, memory_gb: float) -> Schedule:
    """The schedule that recomputes least. `record_size` is a step's record, counted in states."""
    states = memory_gb * 1e9 / (_OVERHEAD * state_bytes)
    step = 1 + record_size
    if steps * step <= states:
        return Schedule(recorded_from=0, stride=1)
    stride = max(1, round(math.sqrt(steps / step)))  # minimises what follows
    least = math.ceil(steps / stride) + stride * step
    if least > states:
        needed = memory_gb * least / states
        raise InputError(
            f"memory_gb={memory_gb:g} cannot hold the checkpoints of {steps} steps on this grid: "
            f"give memory_gb={1.1 * needed:.2g} or more, or lower nx, ny or horizon."
        )
    return Schedule(recorded_from=steps - int((states - least) / step), stride=stride)
