"""The loop: batches of direct and adjoint solves that advance a plan's descents.

It also decides when a search must leave its time step, or the grid of its sketch. A descent can
gain by exciting the step's own instability, short of a blow-up. It can also be held back by that
instability, if the better controls are those that blow up.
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
_SKETCH_TOL = 1e-4  # the next grid raises r far above it
_AUDIT_EVERY = 20  # iterations between checks of a sketch on the next grid
_SPURIOUS = 0.05  # the share of a sketch's gain in J that the next grid may dispute
_NEAR = 0.05  # radians on the sphere, from the best control to one that blows up
_COARSE_STEP_ERROR = 10  # how many times larger an error of the step may be on a coarse grid
Frames = list[tuple[float, Tensor]]


@dataclass(frozen=True)
class Iteration:
    """An accepted point. In a batch, it is the best of those that moved.

    Attributes:
        number: counted over the whole run, from 0.
        values: J, residual, step (an angle on the sphere), gradients so far, and the time means
            of K, buoyancy_flux, production and dissipation; and curvature, if it was measured.
        stage, problem: the part of the search, and the grid and cell that it is on.
    """

    number: int
    values: dict[str, float]
    stage: str
    problem: Problem
    control: Tensor = field(repr=False)
    _frames: Frames = field(repr=False)
    _member: int = field(repr=False)

    def snapshots(self) -> Samples:
        """The flow at t = 0 and at the horizon."""
        return Camera(self.problem.scheme, PICTURE_POINTS).take(
            [self._frames[0], self._frames[-1]], self._member
        )


class _Trials(NamedTuple):
    """A batch of controls, and what one direct and adjoint solve found for each."""

    controls: Tensor
    costs: list[float]
    gradients: Tensor
    frames: Frames  # the states at a few times
    step_errors: list[float]  # infinite where the flow blew up


def _watch(problem: Problem) -> tuple[Frames, StepCallback]:
    """A list, and the observer that fills it with the states at a few times."""
    frames: Frames = []
    samples = {round(n * problem.steps / _SAMPLES) for n in range(_SAMPLES + 1)}

    def observe(step: int, state: Tensor) -> None:
        if step in samples:
            frames.append((step * problem.dt, state.detach()))

    return frames, observe


def _is_cornered(problem: Problem, descent: Descent, trial: Tensor) -> bool:
    """Whether a trial whose flow blew up is so near to `descent` that the step bars its way."""
    if not descent.started or problem.solver.retries <= 0:
        return False
    return energy(trial - descent.control) < _NEAR**2 * problem.space.energy


def _needs_shorter_step(ladder: Ladder, descent: Descent, step_error: float) -> bool:
    """Whether a descent's step errs by more than its grid allows, and may be halved."""
    rung, retries = descent.level.rung, ladder[descent.level].solver.retries
    allowed = STEP_LIMIT * (1 if rung == ladder.top else _COARSE_STEP_ERROR)
    return rung != SKETCH and retries > 0 and step_error > allowed


def _sketch_misleads(ladder: Ladder, sketch: Descent, history: list[dict[str, float]]) -> bool:
    """True if J on the next finer grid differs by over 5% of the gain made on the sketch's grid.

    That costs a solve, so it is measured only at the tenth iteration and at every twentieth.
    """
    if len(history) % _AUDIT_EVERY and len(history) != _AUDIT_EVERY // 2:
        return False
    rough, trusted = ladder[sketch.level], ladder[sketch.level._replace(rung=0)]
    control = moved(sketch.control, rough, trusted)[None]
    truer = float(trusted.evaluate(control, accuracy=Accuracy()).detach())
    first, last = history[0]["J"], history[-1]["J"]
    return not abs(truer - last) <= _SPURIOUS * abs(first - last)


class Loop:
    """A search that can be saved at any iteration, and then resumed bit for bit."""

    def __init__(
        self, problem: Problem, options: Options, init: Tensor | None = None, near: bool = False
    ) -> None:
        self.options, self.ladder = options, Ladder(problem)
        self.sign = -1 if problem.objective.maximise else 1
        self.history: list[dict[str, float]] = []
        self.found: list[Descent] = []
        self.gradients, self.cap, self.certificate = 0, Cap(), Certificate()
        self._stages = Planner(self.ladder, options, init, near).stages()
        self.enough = -math.inf  # a cost at which a trial is taken, with no more line search
        self._stage = -1
        self._descents: list[Descent] = []
        self._budgets: dict[Problem, Budgets] = {}

    def run(self) -> Iterator[Iteration]:
        """Iterate until the last stage ends or `max_iters` is reached."""
        if self._stage < 0:
            self._next_stage()
            self.ladder.problem.try_step()
        while len(self.history) <= self.options.max_iters:
            stage = self._stages[self._stage]
            active = [d for d in self._descents if not self._finished(d, stage)]
            if active:
                if self.certificate.settled:  # it has resumed with a tighter tol
                    self.certificate.reopen()
                group = [d for d in active if d.level == active[0].level]
                if iteration := self._advance(group, stage):
                    yield iteration
            elif self._descents[0].level.rung == SKETCH:
                self._leave_sketch()
            elif stage.capped and self._reprice(stage):
                continue
            elif stage.certified and self.certificate.is_due(self._descents[0], self.ladder):
                yield self._examine(stage)
            elif self._stage + 1 < len(self._stages):
                self._next_stage()
            else:
                return

    def best(self) -> Descent:
        """The best descent, evaluated on the user's problem. The search can still be resumed."""
        level = Level.on(self.ladder.problem.cell, self.ladder.top)
        leader = min([*self._descents, *self.found], key=lambda d: (d.level != level, d.cost))
        control = leader.moved(self.ladder, level, self.options.optimiser).control
        control = within_cap(self.ladder[level], control)  # if the search stopped early
        if control is not leader.control or not leader.started:
            leader = Descent.start(
                leader.origin, self.ladder, level, control, self.options.optimiser
            )
            while not leader.started:
                self._evaluate([leader])
        return leader

    def curvature(self, best: Descent) -> float | None:
        """That of `best`, if it was measured there last."""
        ended = self._stage + 1 == len(self._stages) and self.certificate.settled
        return self.certificate.curvature if ended and best in self._descents else None

    def _examine(self, stage: Stage) -> Iteration:
        (descent,), certificate = self._descents, self.certificate
        problem, control = self.ladder[descent.level], descent.control.clone()
        frames, observe = _watch(problem)
        values = self.history[-1] | {"J": self.sign * descent.cost, "residual": descent.residual}
        spent = descent.iterations >= stage.limit
        self.gradients += 1 + certificate.examine(
            self.ladder, descent, self.cap, stage.tol, spent, observe
        )
        values |= {"step": 0.0, "gradients": float(self.gradients)}
        self.history.append(values | {"curvature": certificate.curvature or 0.0})
        return Iteration(
            len(self.history) - 1, self.history[-1], stage.name, problem, control, frames, 0
        )

    def _reprice(self, stage: Stage) -> bool:
        (descent,) = self._descents
        if descent.iterations >= stage.limit or not self.cap.adjust(
            self.ladder[descent.level], descent
        ):
            return False
        self.found = []  # they took no heed of the cap
        descent.iterations += 1
        return True

    def _finished(self, descent: Descent, stage: Stage) -> bool:
        tol = max(stage.tol, _SKETCH_TOL) if descent.level.rung == SKETCH else stage.tol
        if stage.certified and not self.certificate.settled:
            tol = self.certificate.tol(self.ladder[descent.level], tol)
        return descent.started and (
            descent.residual <= tol
            or descent.optimiser.stalled
            or descent.iterations >= stage.limit
        )

    def _next_stage(self) -> None:
        ranked = sorted(self._descents, key=lambda d: d.cost)
        if self.options.search == "global":
            tol = max(self._stages[self._stage].tol, self.options.tol)
            converged = [d for d in ranked if d.residual <= tol]
            self.found += [catalogue.bare(d, self.options.optimiser) for d in converged]
        self._stage += 1
        self.certificate.reopen()
        self._descents = self._stages[self._stage].prepare(ranked)
        for descent in self._descents:
            descent.iterations = 0

    def _leave_sketch(self) -> None:
        ladder, level = self.ladder, Level.on(self.ladder.problem.cell, 0)
        kept = catalogue.distinct(sorted(self._descents, key=lambda d: d.cost), ladder)
        self._descents = [d.moved(ladder, level, self.options.optimiser) for d in kept]

    def _solve(self, problem: Problem, batch: Tensor) -> _Trials:
        (frames, observe), accuracy = _watch(problem), Accuracy()
        with torch.enable_grad():
            leaf = batch.detach().requires_grad_()
            costs, outward = self.cap.costs(problem, leaf, observe, accuracy)
            (gradients,) = torch.autograd.grad(costs.sum(), leaf)
        # r compares the tangent gradient with the whole. Where a ratio or a price has cancelled
        # the outward part, put it back: for a gain, that of J K(0) / k0, which is J on the sphere.
        if problem.objective.per_energy:
            outward = costs.detach() / problem.space.energy
        if outward is not None:
            gradients = gradients + outward.view(-1, *[1] * (batch.ndim - 1)) * batch
        return _Trials(batch, costs.tolist(), gradients, frames, accuracy.step_errors)

    def _evaluate(self, group: list[Descent]) -> tuple[list[int], _Trials]:
        """One trial for each descent. Returns the places of those that moved, and the trials."""
        level, problem = group[0].level, self.ladder[group[0].level]
        for descent in group:
            descent.optimiser.ask()
        batch = torch.stack([descent.control for descent in group])
        lone = len(group) == 1 and not group[0].started
        solved = self.ladder.for_one_gradient(level) if lone else problem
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
            if costs[n] <= self.enough < descent.cost and vectors.is_finite(gradients[n]):
                descent.optimiser.restart(keep=("pairs",))
            if descent.optimiser.tell(costs[n], gradients[n]):
                descent.iterations += stepping
                accepted.append(n)
        lost = [n for n, error in enumerate(step_errors) if math.isinf(error)]
        if any(_is_cornered(problem, group[n], batch[n]) for n in lost):
            error = DivergenceError("The flow blows up for controls very near to the best so far")
            self._shorten_step(level, error)
            return [], trials
        return accepted, trials

    def _advance(self, group: list[Descent], stage: Stage) -> Iteration | None:
        accepted, trials = self._evaluate(group)
        self.gradients += len(group)
        if not accepted:
            return None
        member = min(accepted, key=lambda n: group[n].cost)
        leader, problem = group[member], self.ladder[group[0].level]
        if not vectors.is_zero(leader.control - trials.controls[member]):  # an earlier trial won
            member, trials = 0, self._solve(problem, leader.control[None])
            self.gradients += 1
        values = {
            "J": self.sign * leader.cost,
            "residual": leader.residual,
            "step": leader.optimiser.memory["angle"],
            "gradients": float(self.gradients),
            **self._mean_terms(problem, trials.frames, member),
        }
        self.history.append(values)
        if leader.level.rung == SKETCH and _sketch_misleads(self.ladder, leader, self.history):
            self._leave_sketch()
        elif _needs_shorter_step(self.ladder, leader, trials.step_errors[member]):
            self._shorten_step(leader.level, DivergenceError(TOO_LONG))
        return Iteration(
            len(self.history) - 1,
            values,
            stage.name,
            problem,
            leader.control.clone(),
            trials.frames,
            member,
        )

    def _shorten_step(self, level: Level, error: DivergenceError) -> None:
        self.ladder.shorten_step(level, error)
        for descent in self._descents:  # their costs belong to the old step
            if descent.level == level:
                descent.optimiser.restart()

    def _mean_terms(self, problem: Problem, frames: Frames, member: int) -> dict[str, float]:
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
        """Tensors and plain Python only, so that it loads with `weights_only=True`."""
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
        if self._stage >= len(self._stages):  # it no longer certifies: polish what it has
            self._stage = len(self._stages) - 2
            self._next_stage()
