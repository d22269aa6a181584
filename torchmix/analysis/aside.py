"""Measuring a flow on one core while the others advance it.

Measuring is a sort and many small operations, which cannot share cores. In 3D without the sort it
costs so little that the steps make better use of the core.
"""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import torch
from torch import Tensor

from torchmix.analysis.budgets import Gauge
from torchmix.analysis.clock import Clock, Observer
from torchmix.processes import team
from torchmix.support import machine, transforms


def _prepare() -> None:
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)


class _Relay:
    """Passes states to a gauge in another thread, which falls at most three batches behind."""

    def __init__(self, gauge: Gauge, thread: ThreadPoolExecutor) -> None:
        self._gauge, self._thread, self._sent = gauge, thread, deque[Future[None]]()

    def begin(self, clock: Clock) -> None:
        self._gauge.begin(clock)

    def see(self, t: float, state: Tensor) -> None:
        self._sent.append(self._thread.submit(self._gauge.see, t, state))
        self.wait(3 * self._gauge.together)

    def wait(self, behind: int = 0) -> None:
        while len(self._sent) > behind:
            self._sent.popleft().result()


@contextmanager
def aside(gauge: Gauge) -> Iterator[Observer]:
    """The gauge, or where it pays a stand-in. On leaving, the gauge has seen all that it did."""
    threads, scheme = torch.get_num_threads(), gauge.scheme
    alone = team.size() == 1 and not transforms.transformed()
    costly = not scheme.lattice.spanwise or scheme.physics.numbers.ri > 0
    if not (alone and costly and threads > 1 and scheme.setup.fused):
        yield gauge
        return
    with machine.threads(threads - 1), ThreadPoolExecutor(1, "torchmix", _prepare) as thread:
        yield (relay := _Relay(gauge, thread))
        relay.wait()
