"""The stages of a local and of a global search. docs/search-method.md explains them.

A stage runs one or more *descents*, each an optimiser with its own control. Its name is one of:

- init: evaluate the user's first guess.
- coarse: descend on the coarsest grids.
- scan: try controls that repeat several times along the channel, solving only one cell.
- free: continue the best of those without imposing the repeats, beside new first guesses.
- cap: begin to enforce `max_power`.
- refine: continue on an intermediate grid.
- polish: converge on the user's own grid.
- certify: check that the result is not a saddle point.

A checkpoint holds its stage's number, so a change to either sequence needs a migration.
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
_COARSE_TOL = 1e-5  # the tightest tolerance on r that is worth reaching on a coarse grid
_SETTLED = 0.3  # a factor on tol: r jumps threefold between iterations, so one dip can mislead
_ROUGH_TOL = 1e-3  # an r small enough to rank first guesses, and to see that two have merged
_MARGINS = 0.8, 0.3  # factors on tol while refining, in 2D and 3D: a change of grid raises r
_GRID_ERROR = 3e-3  # the relative error of J on the coarsest grid
_SCAN_K = 5.0  # the largest streamwise wavenumber scanned: m = 10 in the paper's channel
_SCAN_KZ = 7.0  # and the largest spanwise one
_SCAN_CELLS, _SCAN_SPANS, _SCAN_SEEDS = 9, 3, 3  # the most wavenumbers in x and z; seeds for each
_FREED, _WHOLE_STARTS = 3, 3  # after the scan: controls that go on, and new first guesses
_ADDED_NOISE = 0.15  # relative amplitude of the noise that breaks a control's symmetry


@dataclass(frozen=True)
class Stage:
    """One stage of a search: which controls to optimise, and when to stop.

    Each control is optimised until its residual is below `tol`, its line search stalls, or it has
    made `limit` iterations. One that starts on the extra-coarse sketch grid does so twice: there,
    and on the next grid.

    Attributes:
        name: the kind of stage, such as "coarse" or "polish", which `Iteration.stage` reports.
        prepare: makes this stage's optimisation runs from the last stage's, given best first.
        tol: the residual r at which a run stops.
        limit: the most iterations of each run.
        capped: whether the stage enforces `max_power`.
        certified: whether the stage also tests for a saddle point, and goes on from one.
    """

    name: str
    prepare: Callable[[list[Descent]], list[Descent]]
    tol: float
    limit: float = math.inf
    capped: bool = False
    certified: bool = False


def _multiples(first: int, base: int, phase: float, size: int, most: int) -> list[int]:
    """The wavenumbers that a global search scans along one axis, as repeats in the channel.

    They are m = `first` * `base`, (`first` + 1) * `base` and so on, as long as 2 pi m <= `phase`
    and a grid of `size` modes resolves each repeat. So `phase` is the largest wavenumber k times
    the channel's length. At most `most` are returned, evenly spread; if none qualifies, `base`
    alone.
    """
    multiples = range(first, int(min(phase / (2 * math.pi), size / MIN_NX) / base + 1e-9) + 1)
    if len(multiples) <= most:
        return [n * base for n in multiples] or [base]
    spacing = (len(multiples) - 1) / (most - 1)  # a long channel: spread them evenly
    return [multiples[round(n * spacing)] * base for n in range(most)]


class Planner:
    """Builds the list of stages of a search, from its options and its first guess.

    Args:
        ladder: the problem on each grid of the search.
        options: the keys of the search.
        init: the first guess, on the user's grid; None starts from noise.
        near: whether `init` is the optimum of a slightly different problem, so that the coarsest
            grid can be skipped.
    """

    def __init__(self, ladder: Ladder, options: Options, init: Tensor | None, near: bool) -> None:
        self._near = near
        self._ladder, self._options, self._init = ladder, options, init
        self._user_cell, self._energy = ladder.problem.cell, ladder.problem.space.energy
        self._coarse_tol = max(options.tol, _COARSE_TOL)
        self._settled_tol = max((_SETTLED if ladder.top else 1) * options.tol, _COARSE_TOL)
        self._refined_tol = max(
            _MARGINS[ladder.problem.lattice.spanwise] * options.tol, _COARSE_TOL
        )

    def stages(self) -> list[Stage]:
        """All the stages of the search, in order. The last has one control, on the user's grid."""
        first = self._global() if self._options.search == "global" else self._local()
        finish = partial(self._to_finer_grid, grid_index=self._ladder.top, cell=self._user_cell)
        stages = [*first, Stage("polish", finish, self._options.tol)]
        if self._options.certify:  # they come last, so that a finished run can resume with them
            certificate.check(self._ladder.problem)
            finer_grids = (
                partial(self._to_finer_grid, grid_index=n) for n in range(1, self._ladder.top + 1)
            )
            stages += [
                Stage("certify", prepare, self._options.tol, 2000, certified=True)
                for prepare in (partial(self._to_coarsest_grid, always=True), *finer_grids)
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
        """The stages of a local search, up to the last grid before the user's own."""
        tol, top, starts = self._settled_tol, self._ladder.top, self._options.starts
        if self._near:  # init is nearer to the answer than the coarsest grid's optimum is
            stages = [Stage("init", self._from_neighbour, tol, 0)]
        elif self._init is not None:
            stages = [
                Stage("init", lambda _: self._from_init(), tol, 0),
                Stage("coarse", self._to_coarsest_grid, tol, 600),
            ]
        elif starts == 1:
            stages = [Stage("coarse", self._first_guesses, tol, 600)]
        else:
            rough = max(tol, _ROUGH_TOL)
            stages = [
                Stage("coarse", self._first_guesses, rough, 300),
                Stage("coarse", partial(self._near_best, margin=0.01), tol, 300),
            ]
        return stages + [
            Stage("refine", partial(self._to_finer_grid, grid_index=n), self._refined_tol, 300)
            for n in range(1, top)
        ]

    def _global(self) -> list[Stage]:
        """The stages of a global search: scan wavenumbers, drop the repeats, refine the best."""
        tol, top = self._coarse_tol, self._ladder.top
        refine = [
            Stage(
                "refine", partial(self._to_finer_grid, grid_index=n, keep=2), self._refined_tol, 150
            )
            for n in range(1, top)
        ]
        return [
            Stage("scan", lambda _: self._scan(), tol, 12),
            Stage("scan", self._shortlist, tol, 60),
            Stage("free", self._release_periodicity, tol, 45),
            Stage("free", partial(self._keep_best, keep=3, margin=0.08), tol, 70),
            Stage("free", partial(self._keep_best, keep=2, margin=0.025), self._settled_tol, 150),
            *refine,
            Stage("polish", partial(self._to_finer_grid, grid_index=top), self._options.tol, 300),
        ]

    def _start(self, origin: str, level: Level, control: Tensor) -> Descent:
        return Descent.start(origin, self._ladder, level, control, self._options.optimiser)

    def _first_guesses(self, _: list[Descent]) -> list[Descent]:
        """Start an optimiser from noise for each of `starts` seeds, on the coarsest grid of all."""
        return self._noise(self._user_cell, self._options.starts, self._ladder.bottom)

    def _noise(self, cell: Cell, count: int, grid_index: int = 0) -> list[Descent]:
        """Start `count` optimisers from noise with consecutive seeds, on this cell and grid."""
        level, first = Level.on(cell, grid_index), self._options.seed
        space = self._ladder[level].space
        name = f"m={cell[0]}" + f" n={cell[1]}" * space.scheme.lattice.spanwise
        return [
            self._start(f"{name} seed={seed}", level, space.noise(seed))
            for seed in range(first, first + count)
        ]

    def _from_init(self) -> list[Descent]:
        """Start an optimiser from `init` on the user's grid; an empty list without `init`."""
        level = Level.on(self._user_cell, self._ladder.top)
        if (init := self._init) is None:
            return []
        if (space := self._ladder.problem.space).is_flat(init):
            log.info("init does not vary along z, so noise is added to let the search leave 2D.")
            init = init + _ADDED_NOISE * math.sqrt(energy(init)) * space.noise(self._options.seed)
        return [self._start("init", level, init)]

    def _from_neighbour(self, _: list[Descent]) -> list[Descent]:
        """Start an optimiser from a nearby problem's optimum, skipping the coarsest grids."""
        return [self._move(d, self._user_cell, min(1, self._ladder.top)) for d in self._from_init()]

    def _move(self, descent: Descent, cell: Cell, grid_index: int) -> Descent:
        return descent.moved(self._ladder, Level.on(cell, grid_index), self._options.optimiser)

    def _to_coarsest_grid(self, descents: list[Descent], always: bool = False) -> list[Descent]:
        """Move the search's only control to the coarsest grid whose J is trusted.

        The control stays where it is if that grid would lose half its energy; or, unless `always`,
        if it is nearly optimal already.
        """
        (descent,), ladder = descents, self._ladder
        coarse = moved(descent.control, ladder.problem, ladder[Level.on(self._user_cell, 0)])
        if (descent.residual < _NEARLY_OPTIMAL and not always) or energy(coarse) < self._energy / 2:
            return descents
        return [self._move(descent, self._user_cell, 0)]

    def _near_best(self, descents: list[Descent], margin: float) -> list[Descent]:
        """Keep the distinct optimisation runs with costs within a fraction `margin` of the best.

        `descents` must be sorted, with the lowest cost first.
        """
        limit = descents[0].cost + margin * abs(descents[0].cost)
        return distinct([d for d in descents if d.cost <= limit], self._ladder)

    def _to_finer_grid(
        self, descents: list[Descent], grid_index: int, keep: int = 1, cell: Cell | None = None
    ) -> list[Descent]:
        """Move the best control to a finer grid, and to the periodic `cell` if one is given.

        Up to `keep` controls go in all, if their costs are so close to the best that the finer grid
        might rank them otherwise.
        """
        return [
            self._move(d, cell or d.level.cell, max(grid_index, d.level.grid_index))
            for d in self._near_best(descents, _GRID_ERROR)[:keep]
        ]

    def _scan(self) -> list[Descent]:
        """Start three optimisers from noise in each periodic cell that a global search tries."""
        problem = self._ladder.problem
        physics, grid, (m, n) = problem.physics, problem.grid, self._user_cell
        # A forcing has no waves beyond forcing_k, so shorter cells are not scanned.
        kx, kz = (min(k, physics.scales.k or k) for k in (_SCAN_K, _SCAN_KZ))
        along = _multiples(2, m, kx * physics.lx, grid.nx, _SCAN_CELLS)
        across = _multiples(1, n, kz * (physics.lz or 0), grid.nz or 0, _SCAN_SPANS)
        cells = [cell for cell in product(along, across) if problem.solver.repeats(cell)]
        return [d for cell in cells or [self._user_cell] for d in self._noise(cell, _SCAN_SEEDS)]

    def _shortlist(self, descents: list[Descent]) -> list[Descent]:
        """Choose which optimisation runs go on after a global search's first scan of wavenumbers.

        They are the best third, and the best run in each of the six best periodic cells, without
        duplicates. `descents` must be sorted, with the lowest cost first.
        """
        best_of_each_cell = {d.level: d for d in reversed(descents)}.values()
        kept = (
            descents[: math.ceil(len(descents) / 3)]
            + sorted(best_of_each_cell, key=lambda d: d.cost)[:6]
        )
        return distinct([d for d in descents if d in kept], self._ladder)

    def _release_periodicity(self, descents: list[Descent]) -> list[Descent]:
        """Start the runs of a global search that no longer impose repeats along the channel.

        They are the three best repeating controls with noise added, new first guesses from noise,
        and `init` if it was given. The three also go on unchanged in their own cells.
        """
        level = Level.on(self._user_cell, 0)
        space, best = self._ladder[level].space, distinct(descents, self._ladder)[:_FREED]
        freed = []
        for n, descent in enumerate(best):
            field = self._move(descent, self._user_cell, 0).control
            noise = space.noise(self._options.seed + _WHOLE_STARTS + n)
            perturbed = field + _ADDED_NOISE * math.sqrt(self._energy) * noise
            freed.append(self._start(f"{descent.origin} freed", level, perturbed))
        given = [self._move(descent, self._user_cell, 0) for descent in self._from_init()]
        starts = self._noise(self._user_cell, max(_WHOLE_STARTS, self._options.starts))
        return [*best, *freed, *starts, *given]

    def _keep_best(self, descents: list[Descent], keep: int, margin: float) -> list[Descent]:
        """Drop the poorer optimisation runs between two stages of a global search.

        Of the distinct runs whose cost is within a fraction `margin` of the best, it keeps all that
        have converged or stalled, and the best `keep` of the others.
        """
        descents = self._near_best(descents, margin)
        done = [d for d in descents if d.residual <= self._coarse_tol or d.optimiser.stalled]
        running = [d for d in descents if d not in done]
        return done + running[:keep]
