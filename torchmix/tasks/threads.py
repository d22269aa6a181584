"""How many threads a run uses, from moment to moment."""

import time

import torch

from torchmix.problem import Problem
from torchmix.support import figure_workers, machine

_SMALL = {"torch": 2500, "fused": 1000}  # modes x ny below which a second thread saves nothing
_WINDOW = 0.2  # seconds: the kernel counts in hundredths
_IDLE = 0.3  # cores


class Threads:
    """`fixed` if it is given; else the free cores, shared among `workers`.

    Threads that wait for one another are several times slower than a single one as soon as another
    program takes a core, so the load is watched throughout the run.
    """

    def __init__(self, fixed: int | None, workers: int) -> None:
        self._fixed = fixed
        self._most = max(1, min(torch.get_num_threads(), machine.cores() // workers))
        self._free = 1  # until the load has been measured
        self._since, self._busy = time.monotonic(), machine.busy_seconds()
        self._standby = figure_workers.standby_seconds()

    def settled(self, problem: Problem) -> int:
        """`choose`, once the load has been measured."""
        time.sleep(max(0, self._since + _WINDOW - time.monotonic()))
        return self.choose(problem)

    def choose(self, problem: Problem) -> int:
        if self._fixed is not None:
            return self._fixed
        now, busy = time.monotonic(), machine.busy_seconds()
        if busy is None or self._busy is None:
            self._free = self._most
        elif now - self._since >= _WINDOW:
            standby, window = figure_workers.standby_seconds(), now - self._since
            load, own = (busy - self._busy) / window, max(0, standby - self._standby) / window
            # Our child soon rests. But if anything else ran, the child hid some of what that wants.
            self._free = int(machine.cores() - load + own * (load - own < _IDLE) + 0.7)
            self._since, self._busy, self._standby = now, busy, standby
        if problem.lattice.size * problem.grid.ny < _SMALL[problem.kernels]:
            return 1
        return max(1, min(self._most, self._free))
