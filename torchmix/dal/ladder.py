"""The problems that stand in for the user's on coarser grids and shorter cells."""

from typing import NamedTuple

from torchmix.problem import Problem
from torchmix.schemes import resolution


class Level(NamedTuple):
    wavenumber: int
    rung: int  # 0 is the coarsest grid


class Ladder:
    """Coarse rungs run in float32. The `top` one has the user's own grid and precision."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.retries: dict[tuple[int, int], int] = {}  # times that a level's step was halved
        self._problems: dict[Level, Problem] = {}
        finest = problem.grid.nx * problem.grid.ny
        grids = {share: self._grid(problem.wavenumber, share) for share in problem.kind.coarsenings}
        self._shares = [share for share, grid in grids.items() if grid.nx * grid.ny < 0.7 * finest]
        self.top = len(self._shares)

    def _grid(self, wavenumber: int, share: tuple[float, float]) -> resolution.Grid:
        problem = self.problem
        return resolution.coarse_grid(
            problem.kind, problem.physics, wavenumber, problem.grid, share
        )

    def __getitem__(self, level: Level) -> Problem:
        if level not in self._problems:
            problem, grid = self.problem, self.problem.grid
            if level.rung < self.top:
                grid = self._grid(level.wavenumber, self._shares[level.rung])
                problem = problem.replace(dtype="float32", dt=None)
            if level.rung < self.top or level.wavenumber != problem.wavenumber:
                problem = problem.replace(nx=grid.nx, ny=grid.ny, wavenumber=level.wavenumber)
            self._problems[level] = problem.with_halved_step(self.retries.get(level, 0))
        return self._problems[level]

    def shorten_step(self, level: Level, shorter: Problem) -> None:
        """Put in a level's place the same problem with half the time step."""
        self._problems[level] = shorter
        self.retries[level.wavenumber, level.rung] = self.retries.get(level, 0) + 1
