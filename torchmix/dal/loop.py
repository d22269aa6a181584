"""The main loop of a search: direct and adjoint solves, each followed by an optimiser's step.

A *descent* is one optimiser with its own control. Those on the same grid are solved as one batch.

The loop also decides when to halve the time step. A descent can lower its cost by exciting a
numerical instability of the step, short of a blow-up. It can also be held back by that instability,
if the better controls are those that blow up.

A local search may begin on the *sketch grid*, which is too coarse to give J accurately but finds
the control's rough shape. The loop leaves it early if the next grid disagrees about J.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmix.adjoint.monitor import STEP_LIMIT, Accuracy
from torchmix.adjoint.sweeps import StepCallback
from torchmix.analysis.accuracy import TOO_LONG
from torchmix.analysis.budgets import Budgets
from torchmix.controls.base import energy
from torchmix.dal import catalogue
from torchmix.dal.cap import Cap, within_cap
from torchmix.dal.certificate import Certificate
from torchmix.dal.descent import Descent
from torchmix.dal.ladder import SKETCH, Ladder, Level, moved
from torchmix.dal.options import Options
from torchmix.dal.plans import Planner, Stage
from torchmix.grid.samples import Samples
from torchmix.problem import Problem
from torchmix.processes import vectors
from torchmix.schemes.snapshots import PICTURE_POINTS, Camera
from torchmix.support import machine
from torchmix.support.errors import DivergenceError

_SAMPLES = 20  # intervals of [0, T] over which an iteration's energy terms are averaged
_SKETCH_TOL = 1e-4  # the tightest tolerance on the sketch grid: the next raises r far above it
_SKETCH_CHECK_EVERY = 20  # iterations between checks of the sketch grid's J on the next grid
_SKETCH_ERROR = 0.05  # the error allowed in that J, as a fraction of the improvement so far
_NEAR = 0.05  # radians on the sphere, from the best control to one that blows up
_COARSE_STEP_ERROR = 10  # how many times larger an error of the step may be on a coarse grid
Frames = list[tuple[float, Tensor]]


@dataclass(frozen=True)
class Iteration:
    """One iteration of a search, as the `callback` of `optimise` receives it.

    A search may improve several controls at once. The iteration then describes the best of those
    that have just taken a step. Most iterations are on coarser grids than yours, so use `control`
    with this iteration's own `problem`.

    Attributes:
        number: the count of iterations over the whole search, from 0 for the first guess.
        values: the numbers that `Result.history` keeps. `J` is the objective; `residual` is r =
            |tangential gradient|^2 / |gradient|^2; `step` is the angle moved on the sphere of
            controls, in radians; and `gradients` counts the gradients evaluated so far. `K`,
            `buoyancy_flux`, `production` and `dissipation` are the kinetic energy and the terms of
            its budget, averaged up to the horizon. `curvature` is present where `certify` has just
            measured it.
        stage: the part of the search: "init" (evaluating your first guess), "coarse", "refine" and
            "polish" (on the coarsest, intermediate and full grids), "scan" and "free" (a global
            search, with and without imposed repeats along the channel), "cap" (enforcing
            `max_power`) or "certify" (testing for a saddle point).
        problem: the `Problem` that was solved, with this iteration's grid and periodic cell.
        control: a copy of the control, of shape `problem.control_shape`.

    Examples:
        >>> problem = torchmix.Problem(
        ...     re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24, dt=0.1
        ... )
        >>> seen = []
        >>> result = torchmix.optimise(problem, tol=0.1, callback=seen.append)
        >>> seen[0].number
        0
        >>> seen[-1].values["J"] < seen[0].values["J"]
        True
        >>> seen[-1].snapshots().t.tolist()
        [0.0, 1.0]
    """

    number: int
    values: dict[str, float]
    stage: str
    problem: Problem
    control: Tensor = field(repr=False)
    _frames: Frames = field(repr=False)
    _member: int = field(repr=False)

    def snapshots(self) -> Samples:
        """Sample this iteration's flow at t = 0 and at the horizon, without solving it again.

        Returns:
            `Samples` on a uniform grid that is meant for pictures. Its fields `u`, `v`, `rho` and
            `vorticity`, and `w` if the flow has it, are float32 NumPy arrays on the axes (t, y, x),
            or (t, z, y, x) in 3D. Its coordinates are `t`, `y`, `x` and `z`.
        """
        return Camera(self.problem.scheme, PICTURE_POINTS).take(
            [self._frames[0], self._frames[-1]], self._member
        )


class _Trials(NamedTuple):
    """A batch of controls, and what one direct and adjoint solve found for each."""

    controls: Tensor
    costs: list[float]
    gradients: Tensor
    frames: Frames  # (t, state) at a few times
    step_errors: list[float]  # infinite where the flow blew up


def _frame_recorder(problem: Problem) -> tuple[Frames, StepCallback]:
    """A list, and a solver callback that adds (t, state) to it at up to 21 evenly spaced times."""
    frames: Frames = []
    samples = {round(n * problem.steps / _SAMPLES) for n in range(_SAMPLES + 1)}

    def observe(step: int, state: Tensor) -> None:
        if step in samples:
            frames.append((step * problem.dt, state.detach()))

    return frames, observe


def _blocked_by_blow_up(problem: Problem, descent: Descent, trial: Tensor) -> bool:
    """Whether a `trial` control that blew up is within 0.05 radians of the last accepted one.

    The time step's instability is then what stops the optimiser. False if dt may not be halved.
    """
    if not descent.started or problem.solver.retries <= 0:
        return False
    return energy(trial - descent.control) < _NEAR**2 * problem.space.energy


def _needs_shorter_step(ladder: Ladder, descent: Descent, step_error: float) -> bool:
    """Whether the error of time stepping is too large for the present grid, and dt may be halved.

    A coarse grid is allowed ten times the error of the user's own, and the extra-coarse first grid
    any error.
    """
    grid_index, retries = descent.level.grid_index, ladder[descent.level].solver.retries
    allowed = STEP_LIMIT * (1 if grid_index == ladder.top else _COARSE_STEP_ERROR)
    return grid_index != SKETCH and retries > 0 and step_error > allowed


def _sketch_misleads(ladder: Ladder, sketch: Descent, history: list[dict[str, float]]) -> bool:
    """Whether J on the extra-coarse first grid is too inaccurate for the search to stay there.

    True if J on the next finer grid differs by over 5% of the improvement made so far. That costs a
    solve, so it is measured only at the tenth iteration and at every twentieth.
    """
    if len(history) % _SKETCH_CHECK_EVERY and len(history) != _SKETCH_CHECK_EVERY // 2:
        return False
    coarser, finer = ladder[sketch.level], ladder[sketch.level._replace(grid_index=0)]
    control = moved(sketch.control, coarser, finer)[None]
    finer_J = float(finer.evaluate(control, accuracy=Accuracy()).detach())
    first, last = history[0]["J"], history[-1]["J"]
    return not abs(finer_J - last) <= _SKETCH_ERROR * abs(first - last)


class Loop:
    """A search for an optimal control. It can be saved at any iteration, and resumed bit for bit.

    Args:
        problem: the flow and the objective.
        options: the keys of the search.
        init: the first guess, on the grid of `problem`; None starts from noise.
        near: whether `init` is the optimum of a slightly different problem, so that the coarsest
            grid can be skipped.

    Attributes:
        ladder: the problem on each grid of the search.
        sign: -1 if J is maximised and otherwise 1, so that the cost sign * J is minimised.
        history: the `Iteration.values` of every iteration so far.
        found: the controls that converged in earlier stages of a global search.
        gradients: the number of gradients and Hessian-vector products evaluated so far.
        cap: the state of the constraint `max_power`.
        certificate: the state of the test for a saddle point.
        target_cost: a trial whose cost is this low is accepted with no more line search.
    """

    def __init__(
        self, problem: Problem, options: Options, init: Tensor | None = None, near: bool = False
    ) -> None:
        self.options, self.ladder = options, Ladder(problem)
        self.sign = -1 if problem.objective.maximise else 1
        self.history: list[dict[str, float]] = []
        self.found: list[Descent] = []
        self.gradients, self.cap, self.certificate = 0, Cap(), Certificate()
        self._stages = Planner(self.ladder, options, init, near).stages()
        self.target_cost = -math.inf
        self._stage = -1
        self._descents: list[Descent] = []
        self._budgets: dict[Problem, Budgets] = {}

    def run(self) -> Iterator[Iteration]:
        """Run the search, yielding each iteration, until its last stage ends or `max_iters`."""
        if self._stage < 0:
            self._next_stage()
            self.ladder.problem.try_step()
        while len(self.history) <= self.options.max_iters:
            stage = self._stages[self._stage]
            active = [d for d in self._descents if not self._finished(d, stage)]
            if active:
                if self.certificate.settled:  # the search was resumed with a tighter tol
                    self.certificate.reopen()
                group = [d for d in active if d.level == active[0].level]
                if iteration := self._advance(group, stage):
                    yield iteration
            elif self._descents[0].level.grid_index == SKETCH:
                self._leave_sketch()
            elif stage.capped and self._update_multiplier(stage):
                continue
            elif stage.certified and self.certificate.is_due(self._descents[0], self.ladder):
                yield self._check_curvature(stage)
            elif self._stage + 1 < len(self._stages):
                self._next_stage()
            else:
                return

    def best(self) -> Descent:
        """The best control so far and its optimiser, evaluated on the user's own grid.

        If the search is still on a coarse grid, that costs a gradient. The search can be resumed
        afterwards.
        """
        level = Level.on(self.ladder.problem.cell, self.ladder.top)
        best = min([*self._descents, *self.found], key=lambda d: (d.level != level, d.cost))
        control = best.moved(self.ladder, level, self.options.optimiser).control
        control = within_cap(self.ladder[level], control)  # if the search stopped early
        if control is not best.control or not best.started:
            best = Descent.start(best.origin, self.ladder, level, control, self.options.optimiser)
            while not best.started:
                self._evaluate([best])
        return best

    def curvature(self, best: Descent) -> float | None:
        """The lowest eigenvalue of the Hessian at the optimum `best`; negative at a saddle point.

        It is taken on the sphere of controls, and divided by the size of the Lagrange multiplier.
        It is None unless the search ended at `best` with the test of `certify=true`.
        """
        ended = self._stage + 1 == len(self._stages) and self.certificate.settled
        return self.certificate.curvature if ended and best in self._descents else None

    def _check_curvature(self, stage: Stage) -> Iteration:
        """Test the converged control for a saddle point, and record that as an iteration."""
        (descent,), certificate = self._descents, self.certificate
        problem, control = self.ladder[descent.level], descent.control.clone()
        frames, observe = _frame_recorder(problem)
        values = self.history[-1] | {"J": self.sign * descent.cost, "residual": descent.residual}
        exhausted = descent.iterations >= stage.limit
        self.gradients += 1 + certificate.examine(
            self.ladder, descent, self.cap, stage.tol, exhausted, observe
        )
        values |= {"step": 0.0, "gradients": float(self.gradients)}
        self.history.append(values | {"curvature": certificate.curvature or 0.0})
        return Iteration(
            len(self.history) - 1, self.history[-1], stage.name, problem, control, frames, 0
        )

    def _update_multiplier(self, stage: Stage) -> bool:
        """Update the Lagrange multiplier of `max_power`. True if the optimiser must then go on."""
        (descent,) = self._descents
        if descent.iterations >= stage.limit or not self.cap.adjust(
            self.ladder[descent.level], descent
        ):
            return False
        self.found = []  # those optima ignored max_power
        descent.iterations += 1
        return True

    def _finished(self, descent: Descent, stage: Stage) -> bool:
        """Whether an optimiser has converged, stalled or used all its iterations in this stage."""
        tol = max(stage.tol, _SKETCH_TOL) if descent.level.grid_index == SKETCH else stage.tol
        if stage.certified and not self.certificate.settled:
            tol = self.certificate.tol(self.ladder[descent.level], tol)
        return descent.started and (
            descent.residual <= tol
            or descent.optimiser.stalled
            or descent.iterations >= stage.limit
        )

    def _next_stage(self) -> None:
        """Begin the search's next stage. A global search first records the converged controls."""
        ranked = sorted(self._descents, key=lambda d: d.cost)
        if self.options.search == "global":
            tol = max(self._stages[self._stage].tol, self.options.tol)
            converged = [d for d in ranked if d.residual <= tol]
            self.found += [catalogue.without_history(d, self.options.optimiser) for d in converged]
        self._stage += 1
        self.certificate.reopen()
        self._descents = self._stages[self._stage].prepare(ranked)
        for descent in self._descents:
            descent.iterations = 0

    def _leave_sketch(self) -> None:
        """Move the distinct controls from the extra-coarse first grid to the next finer one."""
        ladder, level = self.ladder, Level.on(self.ladder.problem.cell, 0)
        kept = catalogue.distinct(sorted(self._descents, key=lambda d: d.cost), ladder)
        self._descents = [d.moved(ladder, level, self.options.optimiser) for d in kept]

    def _solve(self, problem: Problem, batch: Tensor) -> _Trials:
        """The costs and gradients of a batch of controls, from one direct and one adjoint solve."""
        (frames, observe), accuracy = _frame_recorder(problem), Accuracy()
        with torch.enable_grad():
            leaf = batch.detach().requires_grad_()
            costs, outward = self.cap.costs(problem, leaf, observe, accuracy)
            (gradients,) = torch.autograd.grad(costs.sum(), leaf)
        # r compares the tangential gradient with the whole. Dividing J by K(0), or the penalty on
        # power, cancels the radial part, so put that back. For a gain, this gives the gradient of
        # J K(0) / k0, which equals J on the sphere.
        if problem.objective.per_energy:
            outward = costs.detach() / problem.space.energy
        if outward is not None:
            gradients = gradients + outward.view(-1, *[1] * (batch.ndim - 1)) * batch
        return _Trials(batch, costs.tolist(), gradients, frames, accuracy.step_errors)

    def _evaluate(self, group: list[Descent]) -> tuple[list[int], _Trials]:
        """Solve for one trial control from each optimiser in `group`, and give each its result.

        Returns the indices in `group` of those that accepted a new point, and the trials. If a
        blow-up forces a shorter time step, no index is returned.
        """
        level, problem = group[0].level, self.ladder[group[0].level]
        for descent in group:
            descent.optimiser.ask()
        batch = torch.stack([descent.control for descent in group])
        only_first_guess = len(group) == 1 and not group[0].started
        solved = self.ladder.for_one_gradient(level) if only_first_guess else problem
        _, costs, gradients, _, step_errors = trials = self._solve(solved, batch)
        for n, descent in enumerate(group):
            if not descent.started and not (
                math.isfinite(costs[n]) and vectors.is_finite(gradients[n])
            ):
                error = problem.divergence(batch[n : n + 1])
                if not isinstance(error, DivergenceError):
                    raise error
                self._shorten_step(level, error)
                return [], trials
        accepted = []
        for n, descent in enumerate(group):
            stepping = descent.started
            if costs[n] <= self.target_cost < descent.cost and vectors.is_finite(gradients[n]):
                descent.optimiser.restart(keep=("pairs",))
            if descent.optimiser.tell(costs[n], gradients[n]):
                descent.iterations += stepping
                accepted.append(n)
        blown_up = [n for n, error in enumerate(step_errors) if math.isinf(error)]
        if any(_blocked_by_blow_up(problem, group[n], batch[n]) for n in blown_up):
            error = DivergenceError("The flow blows up for controls very near to the best so far")
            self._shorten_step(level, error)
            return [], trials
        return accepted, trials

    def _advance(self, group: list[Descent], stage: Stage) -> Iteration | None:
        """Try one step with each optimiser in `group`, and record the best as an iteration.

        If the flow was solved too inaccurately, the search then halves dt or leaves its coarsest
        grid. Returns None if no step was accepted.
        """
        accepted, trials = self._evaluate(group)
        self.gradients += len(group)
        if not accepted:
            return None
        member = min(accepted, key=lambda n: group[n].cost)
        best, problem = group[member], self.ladder[group[0].level]
        # If the line search accepted an earlier trial, solve that again for its states.
        if not vectors.is_zero(best.control - trials.controls[member]):
            member, trials = 0, self._solve(problem, best.control[None])
            self.gradients += 1
        values = {
            "J": self.sign * best.cost,
            "residual": best.residual,
            "step": best.optimiser.memory["angle"],
            "gradients": float(self.gradients),
            **self._mean_terms(problem, trials.frames, member),
        }
        self.history.append(values)
        if best.level.grid_index == SKETCH and _sketch_misleads(self.ladder, best, self.history):
            self._leave_sketch()
        elif _needs_shorter_step(self.ladder, best, trials.step_errors[member]):
            self._shorten_step(best.level, DivergenceError(TOO_LONG))
        return Iteration(
            len(self.history) - 1,
            values,
            stage.name,
            problem,
            best.control.clone(),
            trials.frames,
            member,
        )

    def _shorten_step(self, level: Level, error: DivergenceError) -> None:
        """Halve the time step on the grid and cell `level`, and restart the optimisers there."""
        self.ladder.shorten_step(level, error)
        for descent in self._descents:  # their costs belong to the old step
            if descent.level == level:
                descent.optimiser.restart()

    def _mean_terms(self, problem: Problem, frames: Frames, member: int) -> dict[str, float]:
        """The time means of kinetic energy and its budget's terms, for one member of a batch."""
        if problem not in self._budgets:
            self._budgets[problem] = Budgets(problem)
        axis, t = problem.kind.batch_axis, torch.tensor([t for t, _ in frames])
        states = torch.cat([state.narrow(axis, member, 1) for _, state in frames], axis)
        budgets = self._budgets[problem]
        terms = list(map(budgets.kinetic, states.split(budgets.together, axis)))
        return {
            name: float(torch.trapezoid(torch.cat([x[name] for x in terms]).cpu(), t) / t[-1])
            for name in terms[0]
        }

    def state_dict(self) -> dict[str, Any]:
        """The search's state as tensors and plain Python, which loads with `weights_only=True`."""
        return {
            "stage": self._stage,
            "bottom": self.ladder.bottom,
            "descents": [descent.state_dict() for descent in self._descents],
            "found": [descent.state_dict() for descent in self.found],
            "retries": {tuple(level): times for level, times in self.ladder.retries.items()},
            "history": self.history,
            "gradients": self.gradients,
            "cap": vars(self.cap),
            "certificate": vars(self.certificate),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Resume the search from a `state_dict`, on this problem's device and in its precision."""
        method, state = self.options.optimiser, machine.moved(state, self.ladder.problem.device)
        self._stage, self.history, self.gradients = (
            state["stage"],
            state["history"],
            state["gradients"],
        )
        self.ladder.bottom = state.get("bottom", 0)
        self.cap = Cap(**state.get("cap", {}))
        self.certificate = Certificate(**state.get("certificate", {}))
        self.ladder.retries = {Level(*level): times for level, times in state["retries"].items()}

        def restore(saved: dict[str, Any]) -> Descent:  # a level's precision may have been raised
            dtype = self.ladder[Level(*saved["level"])].dtype
            return Descent.restore(machine.moved(saved, dtype), method)

        self._descents, self.found = (
            list(map(restore, state[key])) for key in ("descents", "found")
        )
        if self._stage >= len(self._stages):  # resumed without certify: redo the last stage
            self._stage = len(self._stages) - 2
            self._next_stage()
