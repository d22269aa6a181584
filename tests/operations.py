"""Counting the operations that Torch dispatches in a step of a gradient."""

from collections import Counter

from helpers import gradient, small
from torch.utils._python_dispatch import TorchDispatchMode


class Counting(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = Counter()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.seen[op] += 1
        return op(*args, **kwargs or {})


def in_a_step(**keys):
    """How often each is called, forwards and backwards: the difference between two horizons."""
    counts = []
    for horizon in (0.4, 0.8):
        problem = small(kernels="torch", horizon=horizon, dt=0.1, **keys)
        gradient(problem, control := problem.random_control())
        with Counting() as counting:
            gradient(problem, control)
        counts.append(counting.seen)
    return {op: count / 4 for op, count in (counts[1] - counts[0]).items()}


def totals(counts):
    """Those that compute or allocate, and views, which only describe memory."""
    return [sum(n for op, n in counts.items() if op.is_view == view) for view in (False, True)]
