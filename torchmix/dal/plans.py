"""The stages of a local and of a global search. docs/search.md gives the reasons.

A checkpoint holds its stage's number, so a change to either list needs a migration.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

from torch import Tensor

from torchmix.controls.base import energy
from torchmix.dal import certificate
from torchmix.dal.catalogue import distinct
from torchmix.dal.descent import Descent
from torchmix.dal.ladder import Ladder, Level, moved
from torchmix.dal.options import Options
from torchmix.schemes.resolution import MIN_NX, Cell

log = logging.getLogger(__name__)
_NEARLY_OPTIMAL = 1e-2  # the residual below which `init` is not worth taking to a coarse grid
_COARSE_TOL = 1e-5  # more is wasted on a coarse grid
_SETTLED = 0.3  # r jumps threefold between iterations, so one dip below tol is not convergence
_ROUGH_TOL = 1e-3  # enough to rank starts, and to see that two are the same
_MARGINS = 0.8, 0.3  # of tol, in 2D and 3D: refining leaves room for the change of grid
_GRID_ERROR = 3e-3  # of J on the coarsest grid
_SCAN_K = 5.0  # the largest streamwise wavenumber scanned: m = 10 in the paper's channel
_SCAN_KZ = 7.0  # and the largest spanwise one
_SCAN_CELLS, _SCAN_SPANS, _SCAN_SEEDS = 9, 3, 3
_FREED, _WHOLE_STARTS = 3, 3
_NUDGE = 0.15  # of a freed field's amplitude


@dataclass(frozen=True)
class Stage:
    """`prepare` makes its descents from the last stage's, which come best first.

    Each then runs until its residual is below `tol`, it stalls, or it has made `limit` iterations.
    Those that start as sketches do so twice: there, and on the coarsest trusted grid.
    """

    name: str
    prepare: Callable[[list[Descent]], list[Descent]]
    tol: float
    limit: float = math.inf
    capped: bool = False  # whether it keeps to `max_power`
    certified: bool = False  # whether it goes on until its `Certificate` is settled


def _multiples(first: int, home: int, phase: float, size: int, most: int) -> list[int]:
    """Wavenumbers that are multiples of `home`, with up to `phase` radians over the channel."""
    multiples = range(first, int(min(phase / (2 * math.pi), size / MIN_NX) / home + 1e-9) + 1)
    if len(multiples) <= most:
        return [n * home for n in multiples] or [home]
    spacing = (len(multiples) - 1) / (most - 1)  # a long channel: spread them evenly
    return [multiples[round(n * spacing)] * home for n in range(most)]


class Planner:
    def __init__(self, ladder: Ladder, options: Options, init: Tensor | None, near: bool) -> None:
        """`near` says that `init` is the optimum of a neighbouring problem."""
        self._near = near
        self._ladder, self._options, self._init = ladder, options, init
        self._home, self._energy = ladder.problem.cell, ladder.problem.space.energy
        self._coarse_tol = max(options.tol, _COARSE_TOL)
        self._settled_tol = max((_SETTLED if ladder.top else 1) * options.tol, _COARSE_TOL)
        self._refined_tol = max(
            _MARGINS[ladder.problem.lattice.spanwise] * options.tol, _COARSE_TOL
        )

    def stages(self) -> list[Stage]:
        """The last stage has one descent, on the user's own problem."""
        first = self._global() if self._options.search == "global" else self._local()
        finish = partial(self._promote, rung=self._ladder.top, cell=self._home)
        stages = [*first, Stage("polish", finish, self._options.tol)]
        if self._options.certify:  # they come last, so that a finished run can resume with them
            certificate.check(self._ladder.problem)
            rungs = (partial(self._promote, rung=n) for n in range(1, self._ladder.top + 1))
            stages += [
                Stage("certify", prepare, self._options.tol, 2000, certified=True)
                for prepare in (partial(self._demote, always=True), *rungs)
            ]
        if (
            self._ladder.problem.physics.max_power is None
            or not self._ladder.problem.space.is_forcing
        ):
            return stages
        n = next(n for n, stage in enumerate(stages) if stage.name in ("refine", "polish"))
        later = [Stage("cap", lambda best: best[:1], self._settled_tol, 600), *stages[n:]]
        return stages[:n] + [replace(stage, capped=True) for stage in later]

    def _local(self) -> list[Stage]:
        tol, top, starts = self._settled_tol, self._ladder.top, self._options.starts
        if self._near:  # the coarsest grid's own optimum is further off than that
            stages = [Stage("init", self._from_neighbour, tol, 0)]
        elif self._init is not None:
            stages = [
                Stage("init", lambda _: self._from_init(), tol, 0),
                Stage("coarse", self._demote, tol, 600),
            ]
        elif starts == 1:
            stages = [Stage("coarse", self._sketches, tol, 600)]
        else:
            rough = max(tol, _ROUGH_TOL)
            stages = [
                Stage("coarse", self._sketches, rough, 300),
                Stage("coarse", partial(self._contenders, margin=0.01), tol, 300),
            ]
        return stages + [
            Stage("refine", partial(self._promote, rung=n), self._refined_tol, 300)
            for n in range(1, top)
        ]

    def _global(self) -> list[Stage]:
        tol, top = self._coarse_tol, self._ladder.top
        refine = [
            Stage("refine", partial(self._promote, rung=n, keep=2), self._refined_tol, 150)
            for n in range(1, top)
        ]
        return [
            Stage("scan", lambda _: self._scan(), tol, 12),
            Stage("scan", self._shortlist, tol, 60),
            Stage("free", self._free, tol, 45),
            Stage("free", partial(self._race, keep=3, margin=0.08), tol, 70),
            Stage("free", partial(self._race, keep=2, margin=0.025), self._settled_tol, 150),
            *refine,
            Stage("polish", partial(self._promote, rung=top), self._options.tol, 300),
        ]

    def _start(self, origin: str, level: Level, control: Tensor) -> Descent:
        return Descent.start(origin, self._ladder, level, control, self._options.optimiser)

    def _sketches(self, _: list[Descent]) -> list[Descent]:
        return self._noise(self._home, self._options.starts, self._ladder.bottom)

    def _noise(self, cell: Cell, count: int, rung: int = 0) -> list[Descent]:
        level, first = Level.on(cell, rung), self._options.seed
        space = self._ladder[level].space
        name = f"m={cell[0]}" + f" n={cell[1]}" * space.scheme.lattice.spanwise
        return [
            self._start(f"{name} seed={seed}", level, space.noise(seed))
            for seed in range(first, first + count)
        ]

    def _from_init(self) -> list[Descent]:
        level = Level.on(self._home, self._ladder.top)
        if (init := self._init) is None:
            return []
        if (space := self._ladder.problem.space).is_flat(init):
            log.info("init does not vary along z, and nor would the search: some noise is added.")
            init = init + _NUDGE * math.sqrt(energy(init)) * space.noise(self._options.seed)
        return [self._start("init", level, init)]

    def _from_neighbour(self, _: list[Descent]) -> list[Descent]:
        return [self._move(d, self._home, min(1, self._ladder.top)) for d in self._from_init()]

    def _move(self, descent: Descent, cell: Cell, rung: int) -> Descent:
        return descent.moved(self._ladder, Level.on(cell, rung), self._options.optimiser)

    def _demote(self, descents: list[Descent], always: bool = False) -> list[Descent]:
        """Take a field to the coarsest grid, unless it is too fine for it, or nearly optimal."""
        (descent,), ladder = descents, self._ladder
        coarse = moved(descent.control, ladder.problem, ladder[Level.on(self._home, 0)])
        if (descent.residual < _NEARLY_OPTIMAL and not always) or energy(coarse) < self._energy / 2:
            return descents
        return [self._move(descent, self._home, 0)]

    def _contenders(self, descents: list[Descent], margin: float) -> list[Descent]:
        limit = descents[0].cost + margin * abs(descents[0].cost)
        return distinct([d for d in descents if d.cost <= limit], self._ladder)

    def _promote(
        self, descents: list[Descent], rung: int, keep: int = 1, cell: Cell | None = None
    ) -> list[Descent]:
        """The best, on a finer grid. A runner-up goes too only if that grid might prefer it."""
        return [
            self._move(d, cell or d.level.cell, max(rung, d.level.rung))
            for d in self._contenders(descents, _GRID_ERROR)[:keep]
        ]

    def _scan(self) -> list[Descent]:
        problem = self._ladder.problem
        physics, grid, (m, n) = problem.physics, problem.grid, self._home
        kx, kz = (
            min(k, physics.scales.k or k) for k in (_SCAN_K, _SCAN_KZ)
        )  # a forcing needs waves
        along = _multiples(2, m, kx * physics.lx, grid.nx, _SCAN_CELLS)
        across = _multiples(1, n, kz * (physics.lz or 0), grid.nz or 0, _SCAN_SPANS)
        cells = [cell for cell in product(along, across) if problem.solver.repeats(cell)]
        return [d for cell in cells or [self._home] for d in self._noise(cell, _SCAN_SEEDS)]

    def _shortlist(self, descents: list[Descent]) -> list[Descent]:
        """The better third, and the best seed of each of the six best cells."""
        leaders = {d.level: d for d in reversed(descents)}.values()
        kept = descents[: math.ceil(len(descents) / 3)] + sorted(leaders, key=lambda d: d.cost)[:6]
        return distinct([d for d in descents if d in kept], self._ladder)

    def _free(self, descents: list[Descent]) -> list[Descent]:
        """The best periodic fields as they are, and nudged on the whole channel; and new starts."""
        level = Level.on(self._home, 0)
        space, best = self._ladder[level].space, distinct(descents, self._ladder)[:_FREED]
        freed = []
        for n, descent in enumerate(best):
            field = self._move(descent, self._home, 0).control
            nudge = space.noise(self._options.seed + _WHOLE_STARTS + n)
            nudged = field + _NUDGE * math.sqrt(self._energy) * nudge
            freed.append(self._start(f"{descent.origin} freed", level, nudged))
        given = [self._move(descent, self._home, 0) for descent in self._from_init()]
        starts = self._noise(self._home, max(_WHOLE_STARTS, self._options.starts))
        return [*best, *freed, *starts, *given]

    def _race(self, descents: list[Descent], keep: int, margin: float) -> list[Descent]:
        """Those within `margin` of the best: all that have finished, and `keep` of the rest."""
        descents = self._contenders(descents, margin)
        done = [d for d in descents if d.residual <= self._coarse_tol or d.optimiser.stalled]
        running = [d for d in descents if d not in done]
        return done + running[:keep]
