"""The same problem, and the same control, on other grids.

`finer` and `rougher` scale a problem's own grid. A `Ladder` holds the problems that stand in for
the user's during a search, on coarser grids and shorter cells.
"""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchmix.adjoint.schedule import least_gb
from torchmix.problem import Problem
from torchmix.processes import team
from torchmix.schemes import resolution
from torchmix.schemes.base import Coarsening
from torchmix.support.errors import DivergenceError

_WEAK = 3e-3  # a speed that float32 loses beside that of the base flow
_LITTLE_GB = 0.1
_ROUGH = 0.6  # the share of the modes along each axis that `rougher` keeps
_FEWEST = 12, 16  # modes along the walls of a cell, and across: they hold a streak and its waves
_WORTHWHILE = 0.4  # the largest share of the points at which a rougher grid pays
SKETCH = -1


def moved(control: Tensor, source: Problem, target: Problem) -> Tensor:
    """A control of `source` as the nearest one of `target`, which may have any grid or cell."""
    return target.space.transfer(control[None], source.space)[0]


def _scaled(problem: Problem, factor: float) -> dict[str, int]:
    """`factor` times the modes along each axis. It never goes down below the fewest."""
    sizes, fewest = problem.grid.sizes, resolution.per_axis(problem.cell, *_FEWEST)
    least = {key: min(size, fewest[key]) for key, size in sizes.items()}
    even = resolution.per_axis(problem.cell, 2, 2)
    return resolution.scaled(sizes, factor, multiple=even, least=least)


def finer(problem: Problem, factor: float) -> Problem:
    """The problem with `factor` times the modes along each axis, and a step to suit."""
    return problem.replace(**_scaled(problem, factor), dt=1 / math.ceil(factor / problem.dt))


def rougher(problem: Problem, **keys: Any) -> Problem | None:
    """A much cheaper stand-in for a 3D problem, if it has one. `keys` change it further."""
    sizes, own = _scaled(problem, _ROUGH), problem.grid.sizes
    if "nz" not in own or math.prod(sizes.values()) > _WORTHWHILE * math.prod(own.values()):
        return None
    return problem.replace(**sizes, **keys)


class Level(NamedTuple):
    wavenumber: int
    rung: int  # 0 is the coarsest grid whose J is trusted. Below it lies `SKETCH`
    spanwise_wavenumber: int = 1

    @classmethod
    def on(cls, cell: resolution.Cell, rung: int) -> "Level":
        return cls(cell[0], rung, cell[1])

    @property
    def cell(self) -> resolution.Cell:
        return self.wavenumber, self.spanwise_wavenumber


def _points(grid: resolution.Grid) -> int:
    return math.prod(grid.sizes.values())


class Ladder:
    """The `top` rung has the user's own grid. Noise starts on the `bottom` one.

    Attributes:
        cheap: the keys that put the coarse rungs in float32, if there are any and it will do.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.retries: dict[Level, int] = {}  # times that a level's step was halved
        self._problems: dict[Level, Problem] = {}
        self._coarsenings = [
            coarsening
            for coarsening in problem.kind.coarsenings
            if _points(self._grid(problem.cell, coarsening)) < 0.7 * _points(problem.grid)
        ]
        self.top, self.bottom = len(self._coarsenings), 0
        strong = problem.physics.scales.swirl > _WEAK
        self.cheap = {"dtype": "float32"} if self.top and strong else {}
        if self.top and (sketch := problem.kind.sketch) and not problem.space.is_forcing:
            rough, coarse = (self._grid(problem.cell, c) for c in (sketch, self._coarsenings[0]))
            self._coarsenings.append(sketch)  # so that its index is `SKETCH`
            self.bottom = SKETCH if _points(rough) < 0.6 * _points(coarse) else 0

    def _grid(self, cell: resolution.Cell, how: Coarsening) -> resolution.Grid:
        problem = self.problem
        return resolution.coarse_grid(problem.kind, problem.physics, cell, problem.grid, how)

    def __getitem__(self, level: Level) -> Problem:
        if level not in self._problems:
            problem, changes = self.problem, dict[str, Any]()
            if level.cell != problem.cell:
                changes = problem.grid.sizes | level._asdict()
                del changes["rung"]
            if level.rung < self.top:
                changes |= self._grid(level.cell, self._coarsenings[level.rung]).sizes
                changes |= self.cheap | {"dt": None}
            problem = problem.replace(**changes) if changes else problem
            if level.rung == SKETCH:  # its step need not divide a unit of time
                problem = problem.on_same_grid(dt=problem.grid.dt / problem.solver.step_ratio)
            self._problems[level] = problem.with_halved_step(self.retries.get(level, 0))
        return self._problems[level]

    def for_one_gradient(self, level: Level) -> Problem:
        """A level's problem; but on a refined top rung, where one gradient is often the last, in
        little memory. Recomputing its steps costs about what fresh pages for their record would."""
        problem = self[level]
        plain = problem.kernels == "fused" and not (
            problem.objective.running or problem.space.is_forcing
        )
        if not (plain and level.rung == self.top > 0 and team.size() == 1):
            return problem
        state, record, _ = problem.kind.sizes(problem.setup)
        budget = max(_LITTLE_GB, least_gb(problem.steps, state, record / state))
        return problem.on_same_grid(memory_gb=budget) if budget < problem.memory_gb else problem

    def shorten_step(self, level: Level, error: DivergenceError) -> None:
        """Halve a level's time step because of `error`, which is raised if the step must stay."""
        self._problems[level] = self[level].with_shorter_step(error)
        self.retries[level] = self.retries.get(level, 0) + 1
