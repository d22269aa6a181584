"""Copies of a problem on coarser and finer grids, and the transfer of a control between them.

`finer` and `rougher` scale a problem's own grid. A `Ladder` is the sequence of grids, from coarse
up to the user's, on which a search does its work.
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

_WEAK = 3e-3  # below this speed, float32 loses a disturbance in the base flow's round-off
_LITTLE_GB = 0.1  # the memory budget of `Ladder.for_one_gradient`
_ROUGH = 0.6  # the share of the modes along each axis that `rougher` keeps
_FEWEST = 12, 16  # the fewest modes of a cell in x or z, and in y, for a streak and its waves
_WORTHWHILE = 0.4  # the largest share of the points at which a rougher grid pays
SKETCH = -1  # the index of the sketch grid: extra coarse, it only finds a control's rough shape


def moved(control: Tensor, source: Problem, target: Problem) -> Tensor:
    """Project a control of the problem `source` onto the grid and periodic cell of `target`.

    The result is not rescaled, so it lacks the energy of any modes that `target` cannot hold.
    """
    return target.space.transfer(control[None], source.space)[0]


def _scaled(problem: Problem, factor: float) -> dict[str, int]:
    """The grid sizes nx, ny and nz of `problem` times `factor`, for a finer or coarser copy.

    None is reduced below 16 modes in y, or 12 in each periodic cell along x and z.
    """
    sizes, fewest = problem.grid.sizes, resolution.per_axis(problem.cell, *_FEWEST)
    least = {key: min(size, fewest[key]) for key, size in sizes.items()}
    even = resolution.per_axis(problem.cell, 2, 2)
    return resolution.scaled(sizes, factor, multiple=even, least=least)


def finer(problem: Problem, factor: float) -> Problem:
    """The problem with `factor` times the modes along each axis, and dt shorter by that factor."""
    return problem.replace(**_scaled(problem, factor), dt=1 / math.ceil(factor / problem.dt))


def rougher(problem: Problem, **keys: Any) -> Problem | None:
    """A 3D problem with 0.6 times the modes along each axis, and any other `keys` replaced.

    Returns None for a 2D problem, or if the new grid would still have over 40% of the points.
    """
    sizes, own = _scaled(problem, _ROUGH), problem.grid.sizes
    if "nz" not in own or math.prod(sizes.values()) > _WORTHWHILE * math.prod(own.values()):
        return None
    return problem.replace(**sizes, **keys)


class Level(NamedTuple):
    """The grid and the periodic cell on which a search solves the flow at some stage.

    Attributes:
        wavenumber: how many times the cell repeats along the channel, in x.
        grid_index: 0 for the coarsest grid whose J is trusted, rising to `Ladder.top` for the
            user's own. `SKETCH`, or -1, is a still coarser grid that only finds the control's rough
            shape.
        spanwise_wavenumber: how many times the cell repeats in z.
    """

    wavenumber: int
    grid_index: int
    spanwise_wavenumber: int = 1

    @classmethod
    def on(cls, cell: resolution.Cell, grid_index: int) -> "Level":
        """Make a `Level` from a grid's index and the periodic cell's repeats along (x, z)."""
        return cls(cell[0], grid_index, cell[1])

    @property
    def cell(self) -> resolution.Cell:
        """How many times the periodic cell repeats in the channel, along x and along z."""
        return self.wavenumber, self.spanwise_wavenumber


def _points(grid: resolution.Grid) -> int:
    return math.prod(grid.sizes.values())


class Ladder:
    """The user's problem on a sequence of grids, from coarse up to its own.

    `ladder[level]` is the `Problem` on that grid and periodic cell. It is built on first use.

    Attributes:
        problem: the problem as the user gave it.
        top: the index of the user's own grid; 0 if no coarser one is worth using.
        bottom: the index of the grid on which a local search starts from noise: `SKETCH`, an
            extra-coarse grid that only finds the control's rough shape, or else 0.
        cheap: the keys that put the coarse grids in float32. It is empty if there are no coarse
            grids, or if the control is too weak for float32.
        retries: how many times the time step has been halved, for each level.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.retries: dict[Level, int] = {}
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
                del changes["grid_index"]
            if level.grid_index < self.top:
                changes |= self._grid(level.cell, self._coarsenings[level.grid_index]).sizes
                changes |= self.cheap | {"dt": None}
            problem = problem.replace(**changes) if changes else problem
            if level.grid_index == SKETCH:  # take the longest stable time step
                problem = problem.on_same_grid(dt=problem.grid.dt / problem.solver.step_ratio)
            self._problems[level] = problem.with_halved_step(self.retries.get(level, 0))
        return self._problems[level]

    def for_one_gradient(self, level: Level) -> Problem:
        """The problem at `level`, set up for a single evaluation of the gradient.

        On the user's own grid, after coarser ones, the first gradient is often the last. The
        problem is then given a small memory budget, because recomputing time steps costs about as
        much as touching fresh memory to store them.
        """
        problem = self[level]
        plain = problem.kernels == "fused" and not (
            problem.objective.running or problem.space.is_forcing
        )
        if not (plain and level.grid_index == self.top > 0 and team.size() == 1):
            return problem
        state, record, _ = problem.kind.sizes(problem.setup)
        budget = max(_LITTLE_GB, least_gb(problem.steps, state, record / state))
        return problem.on_same_grid(memory_gb=budget) if budget < problem.memory_gb else problem

    def shorten_step(self, level: Level, error: DivergenceError) -> None:
        """Halve the time step on the grid and cell `level`, and warn that `error` is the cause.

        Raises `error` instead if the user fixed dt, or if it has been halved too often.
        """
        self._problems[level] = self[level].with_shorter_step(error)
        self.retries[level] = self.retries.get(level, 0) + 1
