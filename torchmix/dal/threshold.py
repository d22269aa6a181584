"""The least size of control whose optimum reaches a target. docs/threshold.md gives the reasons.

Each size has a search of its own. It stops at the first iterate that reaches the target, and fails
only by converging short of it. The next size follows from the trials so far, and nothing else.
In 3D a scout makes the whole search on a rougher grid first.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmix.analysis.accuracy import accurately, finite_cost
from torchmix.controls.base import with_energy
from torchmix.dal.descent import Descent
from torchmix.dal.ladder import finer, moved, rougher
from torchmix.dal.loop import Iteration, Loop
from torchmix.dal.options import Options
from torchmix.dal.result import Result, conclude
from torchmix.problem import Problem
from torchmix.processes import vectors
from torchmix.support import machine
from torchmix.support.errors import DivergenceError

log = logging.getLogger(__name__)
WIDTH = 1.01  # of the final bracket
_STEP = 1.0095  # a little inside it
_MARGIN = 1.002  # over the forecast, of a size that is meant to reach the target
_SHRINK, _GROW, _LEAP = 0.7, 4.0, 100.0  # factors in energy: usual, and the most in one step
# Strengths, as speeds: the flow is linear; it is surely not; the stir outruns the base flow.
_FAINT, _STRONG, _STRONGEST = 1e-5, 0.14, 1.0
_FAINTEST = {"float64": 1e-12, "float32": _FAINT}  # the weakest stir that is tried, as a speed
_NUDGE = 0.15  # of the amplitude: a weak optimum has symmetries that a strong one should break
_POLISH = 100  # iterations
_SCOUT_TOL = 1e-4


class Plan(NamedTuple):
    """A search to make, from the field of trial number `parent`, or else the scout's or user's.

    Its `aim` is to "reach" the target, to "polish" a field that has, or to find the "linear" limit.
    """

    size: float
    parent: int | None = None
    aim: str = "reach"


@dataclass
class Trial:
    """Where a search ended. `slope` is dJ / d ln(size), from the Lagrange multiplier."""

    size: float
    parent: int | None
    aim: str
    J: float
    slope: float
    reached: bool
    residual: float
    tol: float
    certify: bool
    iterations: int
    halvings: float  # of the time step
    inherited: float  # those that the next search starts with
    control: Tensor
    converged: bool = False
    curvature: float | None = None


@torch.no_grad()
def _cost_of(problem: Problem, control: Tensor) -> float:
    """J, with a shorter step if need be; NaN if the flow blows up even so."""
    try:
        return float(accurately(problem, partial(finite_cost, control))[1])
    except DivergenceError:
        return math.nan


class Threshold:
    """Like a `Loop`, it can be saved at any iteration, and then resumed bit for bit."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        target: float,
        init: Tensor | None = None,
        scouted: bool = True,
    ) -> None:
        self.problem, self.options, self.target, self._init = problem, options, target, init
        self.sign = -1 if problem.objective.maximise else 1
        self.history: list[dict[str, float]] = []
        self.trials: list[Trial] = []
        self.gradients = 0
        self.unstirred: float | None = None  # J; or its linear limit, if it has no value
        self.blown: float | None = None  # a size that the time step could not follow
        self._search: tuple[Plan, Loop] | None = None
        self._bias = 0.0  # what the user's grid added to a coarse one's J, when last seen
        forced = problem.space.is_forcing
        self.key = "forcing_rms" if forced else "k0"
        self._guess = problem.physics.rms if forced else problem.physics.k0
        self._root = 0.5 if forced else 1.0  # the size goes as this power of the energy
        self.scout: Threshold | None = None
        if scouted and init is None and (rough := rougher(problem, dtype="float32")):
            easier = replace(options, certify=False, tol=max(options.tol, _SCOUT_TOL))
            self.scout = Threshold(rough, easier, target, scouted=False)
        self._scouting = self.scout is not None
        self._lead: float | None = None  # a size at which the scout's field reaches on this grid

    def _size_at(self, speed: float) -> float:
        return self._guess * (speed / self.problem.physics.scales.swirl) ** (2 * self._root)

    def reaches(self, value: float) -> bool:
        return self.sign * (value - self.target) <= 0

    def _at(self, size: float, aim: str = "reach") -> Problem:
        """With the grid and step that suit that size, where the user gave none."""
        precision = {"dtype": "float64"} if aim == "linear" else {}
        return self.problem.replace(**{self.key: size}, **precision)

    def problem_of(self, trial: Trial) -> Problem:
        return self._at(trial.size, trial.aim).with_halved_step(trial.halvings)

    @property
    def least(self) -> Trial | None:
        """The smallest that reached the target; of equals, the latest."""
        reached = [trial for trial in reversed(self.trials) if trial.reached]
        return min(reached, key=lambda trial: trial.size, default=None)

    @property
    def failed(self) -> Trial | None:
        """The greatest below `least` that did not; of equals, the latest."""
        top = least.size if (least := self.least) else math.inf
        below = [trial for trial in reversed(self.trials) if trial.size < top]
        return max(below, key=lambda trial: trial.size, default=None)

    @property
    def needless(self) -> bool:
        """Whether the target is met with no stir; for a gain, in the linear limit."""
        return self.unstirred is not None and self.reaches(self.unstirred)

    @property
    def floor(self) -> float:
        """The least size that is tried: round-off in the base flow would swamp a smaller one."""
        return self._size_at(_FAINTEST[self.problem.numerics.dtype])

    @property
    def below_floor(self) -> bool:
        """Whether the target needs a stir, but every size down to the `floor` has reached it."""
        least, failed = self.least, self.failed
        bounded = failed is not None and failed.aim != "linear"
        return least is not None and least.size <= self.floor and not (self.needless or bounded)

    def _number(self, trial: Trial) -> int:
        return next(n for n, other in enumerate(self.trials) if other is trial)

    def _forecast(self, trial: Trial) -> float:
        """Newton's step: where J meets the target, if what the stir adds to it is a power law."""
        assert self.unstirred is not None
        gained, wanted = trial.J - self.unstirred, self.target - self.unstirred
        if gained * wanted <= 0 or trial.slope * gained <= 0:
            return math.inf
        return trial.size * math.exp(min(math.log(wanted / gained) * gained / trial.slope, 99))

    def _plan(self) -> Plan | None:
        """The next search, if any is needed."""
        if self.unstirred is None:
            return Plan(self._size_at(_FAINT), aim="linear")
        if self.needless or self.below_floor or self.blown:
            return None
        least, failed = self.least, self.failed
        if failed is None or failed.aim == "linear":
            if least is None:
                return Plan(self._lead or self._guess)
            size = self._edged(least) if self._lead else self._shrunk(least)
            return Plan(max(size, self.floor), self._number(least))
        if least is None:
            return self._grow(failed)
        if self._forecast(failed) * _MARGIN**2 < least.size:
            return Plan(self._aimed(failed), self._number(failed))
        if least.size > WIDTH * failed.size:
            return self._narrow(failed, least)
        return self._close(failed, least)

    def _shrunk(self, least: Trial) -> float:
        """The stride doubles each time that a field reaches the target just as it was given."""
        factor = _SHRINK**self._root
        if least.parent is not None and not least.iterations:
            factor = min(factor, (least.size / self.trials[least.parent].size) ** 2)
        return least.size * max(factor, _LEAP**-self._root)

    def _edged(self, least: Trial) -> float:
        """From the scout's answer, which should be near, the strides are 1%, 2%, 4% and so on."""
        last = 1 if least.parent is None else least.size / self.trials[least.parent].size
        return max(least.size * min(last**2, 1 / _STEP), self._shrunk(least))

    def _aimed(self, failed: Trial) -> float:
        """Just over the forecast if that is near, and otherwise just under: a side each."""
        forecast = self._forecast(failed)
        return forecast * _MARGIN if forecast < failed.size * _STEP else forecast / math.sqrt(_STEP)

    def _grow(self, failed: Trial) -> Plan | None:
        ceiling = max(self._size_at(_STRONGEST), self._guess * _GROW**self._root)
        strong = self._size_at(_STRONG)
        forecasts = [self._forecast(trial) for trial in self.trials if trial.size >= strong]
        receding = len(forecasts) > 1 and ceiling < forecasts[-2] <= forecasts[-1]
        if failed.size >= ceiling or receding:
            return None
        most = max(failed.size * _GROW**self._root, min(failed.size * _LEAP**self._root, strong))
        return Plan(min(self._aimed(failed), most, ceiling), self._number(failed))

    def _narrow(self, failed: Trial, least: Trial) -> Plan:
        """The slope foresees no earlier success. Shrink this one: the more, the more J jumps."""
        jumps = self._forecast(failed) > WIDTH * least.size
        if jumps and not least.iterations and failed.parent != self._number(least):  # room to spare
            return Plan(max(failed.size, self._shrunk(least)), self._number(least))
        as_far_under = min(least.size**2 / self._forecast(failed), least.size / _STEP)
        middle = min(math.sqrt(failed.size * least.size), least.size / _STEP)
        return Plan(max(as_far_under, middle, self._shrunk(least)), self._number(least))

    def _close(self, failed: Trial, least: Trial) -> Plan | None:
        """Converge the success if J is smooth; and try it at the failed size, if that may help."""
        smooth = self._forecast(failed) < WIDTH * least.size
        polished = any(
            (trial.aim, trial.size) == ("polish", least.size)
            and trial.tol <= self.options.tol
            and trial.certify >= self.options.certify
            for trial in self.trials
        )
        if (smooth or self.options.certify) and not polished:
            return Plan(least.size, self._number(least), "polish")
        agree = smooth and self._forecast(least) > failed.size
        tried = failed.parent == self._number(least)
        if (agree or tried) and failed.tol <= self.options.tol:
            return None
        return Plan(failed.size, self._number(least))

    def _loop(self, plan: Plan) -> Loop:
        problem = self._at(plan.size, plan.aim)
        options = replace(self.options, certify=self.options.certify and plan.aim == "polish")
        plain = replace(options, search="local", starts=1)
        wide = options.search == "global" or options.starts > 1
        completed = any(t.aim == "reach" and not t.reached for t in self.trials)
        if self._lead and plan.parent is None and plan.aim == "reach":
            return Loop(problem, plain, self._scouts_field(problem), near=True)
        if plan.parent is None or (wide and not completed and not self._lead):
            given = self._init
            init = None if given is None else moved(given, self.problem, problem)
            return Loop(problem, plain if plan.aim == "linear" else options, init)
        parent = self.trials[plan.parent]
        init = moved(parent.control, self.problem_of(parent), problem)
        if plan.size > parent.size * _GROW**self._root:
            init = with_energy(init, 1.0) + _NUDGE * problem.space.noise(options.seed)
        if problem.grid == self._at(parent.size).grid:
            problem = problem.with_halved_step(
                parent.halvings if plan.aim == "polish" else parent.inherited
            )
        return Loop(problem, plain, init, near=plan.aim == "reach")

    def run(self) -> Iterator[Iteration]:
        """Iterate until no search is needed or `max_iters` is reached."""
        if self.unstirred is None and not self.problem.objective.per_energy:
            cost = _cost_of(self.problem, self.problem.following(None)[1])
            self.unstirred = cost if math.isfinite(cost) else None  # a ratio, say
        if self.scout and self._scouting:
            yield from self._send(self.scout)
        while len(self.history) <= self.options.max_iters:
            if self._search is None:
                if (plan := self._plan()) is None:
                    return
                self._search = plan, self._loop(plan)
            try:
                yield from self._advance(*self._search)
            except DivergenceError:
                if self.least or not self.failed:
                    raise
                self.blown, self._search = self._search[0].size, None

    def _send(self, scout: "Threshold") -> Iterator[Iteration]:
        """Run the scout. Its answer counts only as a start, and only if it holds on this grid."""
        scout.history = self.history
        if not self.needless:
            log.info("Scouting, on %s modes.", scout.problem.grid)
            with suppress(DivergenceError):  # the full grid may cope
                for iteration in scout.run():
                    self.gradients = scout.gradients
                    yield iteration
            self.gradients = scout.gradients
            if len(self.history) > self.options.max_iters:
                return
            if (least := scout.least) and not scout.needless:
                problem = self._at(least.size)
                factor = self._enlargement(problem, self._scouts_field(problem))[1]
                self._lead = factor and factor * least.size
            outcome = "Going on from the scout's field" if self._lead else "Starting afresh"
            log.info("%s, on %s modes.", outcome, self.problem.grid)
        self._scouting = False

    def _scouts_field(self, problem: Problem) -> Tensor:
        assert self.scout is not None
        found = self.scout.result()
        return moved(found.control.detach(), found.problem, problem)

    def _advance(self, plan: Plan, loop: Loop) -> Iterator[Iteration]:
        counted = loop.gradients
        if plan.aim != "polish":
            loop.enough = self.sign * (self.target - self._bias)
        for iteration in loop.run():
            self.gradients += loop.gradients - counted
            counted, value = loop.gradients, iteration.values["J"]
            if plan.aim != "polish" and self.reaches(value + self._bias):
                best = loop.best()  # on the user's grid
                self.gradients += loop.ladder[best.level] is not iteration.problem
                self._bias = self.sign * best.cost - value
                loop.enough = self.sign * (self.target - self._bias)
                if self.reaches(self.sign * best.cost):
                    self._record(plan, loop, best)
            elif plan.aim == "polish" and len(loop.history) > _POLISH and not loop.options.certify:
                self._record(plan, loop, loop.best())
            values = iteration.values | {"gradients": float(self.gradients), "size": plan.size}
            self.history.append(values)
            yield replace(iteration, number=len(self.history) - 1, values=values)
            if self._search is None or len(self.history) > self.options.max_iters:
                return
        self.gradients += loop.gradients - counted
        self._record(plan, loop, loop.best())

    def _trial(self, plan: Plan, loop: Loop, best: Descent) -> Trial:
        problem, memory = loop.ladder[best.level], best.optimiser.memory
        outward = vectors.dot(memory["x"], memory["gradient"])
        if problem.objective.per_energy:  # the loop's gradient is that of J K(0) / k0
            outward -= 2 * best.cost
        allowed = self.problem.solver.retries
        # A blow-up halves the step, where less would usually do: the next size tries between.
        between = (loop.ladder.problem.solver.retries + problem.solver.retries) / 2
        return Trial(
            *plan,
            J=self.sign * best.cost,
            slope=self.sign * outward / (2 * self._root),
            reached=self.reaches(self.sign * best.cost),
            residual=best.residual,
            tol=self.options.tol,
            certify=loop.options.certify,
            iterations=max(0, len(loop.history) - 1),
            halvings=allowed - problem.solver.retries,
            inherited=allowed - between,
            control=best.control.clone(),
            converged=best.residual <= self.options.tol,
        )

    def _record(self, plan: Plan, loop: Loop, best: Descent) -> None:
        trial = self._trial(plan, loop, best)
        if loop.options.certify:
            result = conclude(loop)
            trial.converged, trial.curvature = result.converged, result.curvature
        if plan.aim == "linear":
            self.unstirred = trial.J
        self.trials.append(trial)
        self._search, self._bias = None, 0.0
        verdict = "reaches the target" if trial.reached else "falls short"
        log.info("At %s = %.5g, J = %.6g %s.", self.key, trial.size, trial.J, verdict)

    @property
    def finished(self) -> bool:
        return not self._scouting and self._search is None and self._plan() is None

    def result(self) -> Result:
        """The field at the threshold; without one, the last that was tried."""
        trial = self.least or self.failed
        if trial is None and self._search:
            trial = self._trial(*self._search, self._search[1].best())
        if trial is None and self.scout and self.history:  # only the scout has a field yet
            loop = Loop(self.problem, Options(max_iters=0), self._scouts_field(self.problem))
            next(loop.run())
            trial = self._trial(Plan(self._guess), loop, loop.best())
        if trial is None:  # no stir
            problem, control = self.problem.following(None)
            assert self.unstirred is not None
            return Result(control, self.unstirred, 0.0, True, 0, 0, 0, problem, [], [])
        problem = self.problem_of(trial)
        return Result(
            control=trial.control.clone().requires_grad_(),
            J=trial.J,
            residual=trial.residual,
            converged=trial.converged,
            iterations=len(self.history) - 1,
            gradients=self.gradients,
            dominant_wavenumber=problem.space.summary(trial.control)["dominant_wavenumber"],
            problem=problem,
            history=self.history,
            optima=[],
            curvature=trial.curvature,
        )

    def _enlargement(self, problem: Problem, control: Tensor) -> tuple[float, float | None]:
        """Its J, and the first factor in size that reaches: 1, 1.01, 1.02, 1.04, up to about 2."""
        values = []
        for factor in (1, *(WIDTH**2**n for n in range(7))):
            values.append(_cost_of(problem, control * factor ** (0.5 / self._root)))
            if self.reaches(values[-1]):
                return values[0], factor
        return values[0], None

    def on_finer_grid(self, trial: Trial) -> tuple[Problem, float, float | None]:
        """That problem, the trial's J on it, and the least size found at which it reaches."""
        problem = self.problem_of(trial)
        fine = finer(problem, 1.5)
        cost, factor = self._enlargement(fine, moved(trial.control, problem, fine))
        return fine, cost, factor and factor * trial.size

    def state_dict(self) -> dict[str, Any]:
        return {
            "history": self.history,
            "gradients": self.gradients,
            "trials": list(map(asdict, self.trials)),
            "unstirred": self.unstirred,
            "blown": self.blown,
            "bias": self._bias,
            "scout": self.scout and (self.scout.state_dict(), self._scouting, self._lead),
            "search": self._search and (tuple(self._search[0]), self._search[1].state_dict()),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history, self.gradients = state["history"], state["gradients"]
        self.unstirred, self.blown, self._bias = state["unstirred"], state["blown"], state["bias"]
        self.trials = [Trial(**machine.moved(t, self.problem.device)) for t in state["trials"]]
        if self.scout and state.get("scout"):
            saved, self._scouting, self._lead = state["scout"]
            self.scout.load_state_dict(saved)
        else:
            self.scout, self._scouting = None, False
        if state["search"]:
            plan = Plan(*state["search"][0])
            self._search = plan, self._loop(plan)
            self._search[1].load_state_dict(state["search"][1])
