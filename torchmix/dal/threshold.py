"""The search of `task=threshold`: the weakest control whose optimal J reaches a target.

The *size* of a control is `k0`, or `forcing_rms` for a forcing. Each size that is tried has an
optimisation of its own, which succeeds at the first iterate that reaches the target, and fails only
by converging short of it. The threshold is bracketed between a failure and a success. The next size
depends only on the trials so far, so that a resumed run repeats the same choices.

In 3D the whole search is first made on a coarser grid, to find a first guess. That preliminary
search is called the *scout*. docs/threshold.md gives the reasons.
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
WIDTH = 1.01  # the ratio of the final bracket's ends
_STEP = 1.0095  # a ratio of sizes that is safely within WIDTH
_MARGIN = 1.002  # the factor on a predicted threshold, for a trial that should reach the target
# Factors in energy from one trial to the next: the usual ones down and up, and the greatest.
_SHRINK, _GROW, _MAX_FACTOR = 0.7, 4.0, 100.0
# Speeds that a control drives: its effect is linear; surely nonlinear; as fast as the base flow.
_LINEAR_SPEED, _NONLINEAR_SPEED, _MAX_SPEED = 1e-5, 0.14, 1.0
_MIN_SPEED = {"float64": 1e-12, "float32": _LINEAR_SPEED}  # of the weakest control that is tried
# The relative amplitude of noise that breaks a weak optimum's symmetries, for a far stronger trial.
_ADDED_NOISE = 0.15
_POLISH_ITERATIONS = 100  # the most that are spent on converging a successful control
_SCOUT_TOL = 1e-4  # the tightest tolerance on r in the preliminary coarse search


class Plan(NamedTuple):
    """The next optimisation that a threshold search will make.

    Attributes:
        size: the control's `k0` or `forcing_rms`.
        parent: the index of the trial whose control is the first guess. None starts from the result
            of the preliminary coarse search, from `init`, or from noise.
        aim: "reach" stops as soon as J reaches the target. "polish" converges a control that
            already reaches it. "linear" finds J for a vanishingly weak control, where J has no
            value at zero.
    """

    size: float
    parent: int | None = None
    aim: str = "reach"


@dataclass
class Trial:
    """The outcome of one optimisation, at one size of control, in a threshold search.

    Attributes:
        size: the control's `k0` or `forcing_rms`.
        parent: the index of the trial whose control was the first guess, if any.
        aim: why it was made: "reach", "polish" or "linear", as `Plan` explains.
        J: the objective at the last iterate, on the user's grid.
        slope: dJ / d ln(size), from the Lagrange multiplier.
        reached: whether J reached the target.
        residual: r at the last iterate.
        tol: the tolerance on r that was in force.
        certify: whether the result was tested for a saddle point.
        iterations: the number made; 0 if the first guess was kept as it was.
        halvings: how many times the time step was halved, which may be a fraction.
        inherited: the halvings with which an optimisation that continues from this one starts.
        control: the last iterate.
        converged: whether r is within `tol` and, with `certify`, the optimum is certified.
        curvature: with `certify`, the Hessian's scaled lowest eigenvalue.
    """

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
    """J of one control, with a shorter time step if need be; NaN if the flow blows up even so."""
    try:
        return float(accurately(problem, partial(finite_cost, control))[1])
    except DivergenceError:
        return math.nan


class Threshold:
    """A search for the least `k0` or `forcing_rms` at which the optimal J reaches `target`.

    It can be saved at any iteration, and then resumed bit for bit.

    Args:
        problem: the flow and the objective. Its `k0` or `forcing_rms` is the first size to try.
        options: the keys of each optimisation. `max_iters` counts over all of them.
        target: the value that J must fall to, or rise to if it is maximised.
        init: a first guess of the control.
        scouted: whether a 3D search may begin with a preliminary one on a coarser grid.

    Attributes:
        key: the name of the size that is varied: "k0" or "forcing_rms".
        trials: the outcome of each finished optimisation, in order.
        history: the `Iteration.values` of every iteration, each with its `size`.
        unstirred: J with no control; or its limit for a weak control, if it has no value at zero.
        blown: the size at which the flow blew up and so ended the search, if it did.
        scout: the preliminary search on a coarser grid, if there is one.
    """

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
        self.unstirred: float | None = None
        self.blown: float | None = None
        self._search: tuple[Plan, Loop] | None = None
        self._grid_offset = 0.0  # J on the user's grid minus J on a coarse one, as last measured
        forced = problem.space.is_forcing
        self.key = "forcing_rms" if forced else "k0"
        self._guess = problem.physics.rms if forced else problem.physics.k0
        self._exponent = 0.5 if forced else 1.0  # the size goes as this power of the energy
        self.scout: Threshold | None = None
        if scouted and init is None and (rough := rougher(problem, dtype="float32")):
            easier = replace(options, certify=False, tol=max(options.tol, _SCOUT_TOL))
            self.scout = Threshold(rough, easier, target, scouted=False)
        self._scouting = self.scout is not None
        # A size at which the scout's control reaches the target on the user's grid too.
        self._size_from_scout: float | None = None

    def _size_at(self, speed: float) -> float:
        """The `k0` or `forcing_rms` at which the control drives this typical `speed`."""
        return self._guess * (speed / self.problem.physics.scales.swirl) ** (2 * self._exponent)

    def reaches(self, value: float) -> bool:
        """Whether a value of J is at least as good as the target."""
        return self.sign * (value - self.target) <= 0

    def _at(self, size: float, aim: str = "reach") -> Problem:
        """The problem with this `k0` or `forcing_rms`, and the default grid and dt for it.

        A grid or dt that the user gave is kept. The linear limit is always solved in float64.
        """
        precision = {"dtype": "float64"} if aim == "linear" else {}
        return self.problem.replace(**{self.key: size}, **precision)

    def problem_of(self, trial: Trial) -> Problem:
        """The problem on which a trial ended, with its size of control, grid and time step."""
        return self._at(trial.size, trial.aim).with_halved_step(trial.halvings)

    @property
    def least(self) -> Trial | None:
        """The trial with the weakest control that reached the target; the latest, if tied."""
        reached = [trial for trial in reversed(self.trials) if trial.reached]
        return min(reached, key=lambda trial: trial.size, default=None)

    @property
    def failed(self) -> Trial | None:
        """The trial that bounds the threshold from below, or None if there is none yet.

        It has the strongest control among those that are weaker than every one that reached the
        target.
        """
        top = least.size if (least := self.least) else math.inf
        below = [trial for trial in reversed(self.trials) if trial.size < top]
        return max(below, key=lambda trial: trial.size, default=None)

    @property
    def needs_no_control(self) -> bool:
        """Whether J reaches the target without any control, so that the threshold is zero.

        A J that has no value at zero, such as an energy gain, is judged by its optimum for a
        vanishingly weak control.
        """
        return self.unstirred is not None and self.reaches(self.unstirred)

    @property
    def floor(self) -> float:
        """The least `k0` or `forcing_rms` to try: round-off would swamp a weaker control."""
        return self._size_at(_MIN_SPEED[self.problem.numerics.dtype])

    @property
    def below_floor(self) -> bool:
        """Whether the target needs some control, but even the weakest allowed has reached it."""
        least, failed = self.least, self.failed
        bounded = failed is not None and failed.aim != "linear"
        return (
            least is not None
            and least.size <= self.floor
            and not (self.needs_no_control or bounded)
        )

    def _number(self, trial: Trial) -> int:
        return next(n for n, other in enumerate(self.trials) if other is trial)

    def _forecast(self, trial: Trial) -> float:
        """Predict the size of control at which J meets the target, from one trial's J and slope.

        This is Newton's step, if the control's effect on J is a power of its size. It is infinite
        if the effect or the slope points away from the target.
        """
        assert self.unstirred is not None
        gained, wanted = trial.J - self.unstirred, self.target - self.unstirred
        if gained * wanted <= 0 or trial.slope * gained <= 0:
            return math.inf
        return trial.size * math.exp(min(math.log(wanted / gained) * gained / trial.slope, 99))

    def _plan(self) -> Plan | None:
        """Choose the next size of control and its first guess; None if the search is over."""
        if self.unstirred is None:
            return Plan(self._size_at(_LINEAR_SPEED), aim="linear")
        if self.needs_no_control or self.below_floor or self.blown:
            return None
        least, failed = self.least, self.failed
        if failed is None or failed.aim == "linear":
            if least is None:
                return Plan(self._size_from_scout or self._guess)
            size = (
                self._slightly_smaller_size(least)
                if self._size_from_scout
                else self._smaller_size(least)
            )
            return Plan(max(size, self.floor), self._number(least))
        if least is None:
            return self._plan_larger(failed)
        if self._forecast(failed) * _MARGIN**2 < least.size:
            return Plan(self._size_near_forecast(failed), self._number(failed))
        if least.size > WIDTH * failed.size:
            return self._plan_within_bracket(failed, least)
        return self._plan_final_checks(failed, least)

    def _smaller_size(self, least: Trial) -> float:
        """The size of control to try after a success: normally 30% less in energy.

        The stride doubles, in the logarithm, each time that a rescaled control reaches the target
        with no iterations, up to a factor of 100 in energy.
        """
        factor = _SHRINK**self._exponent
        if least.parent is not None and not least.iterations:
            factor = min(factor, (least.size / self.trials[least.parent].size) ** 2)
        return least.size * max(factor, _MAX_FACTOR**-self._exponent)

    def _slightly_smaller_size(self, least: Trial) -> float:
        """The size of control to try after a success, when the threshold should be near.

        This is used after the preliminary coarse search. The strides are 1%, 2%, 4% and so on.
        """
        last = 1 if least.parent is None else least.size / self.trials[least.parent].size
        return max(least.size * min(last**2, 1 / _STEP), self._smaller_size(least))

    def _size_near_forecast(self, failed: Trial) -> float:
        """The `k0` or `forcing_rms` to try after the trial `failed` fell short of the target.

        That trial's J and dJ / d ln(size) predict the threshold. The size is just above the
        prediction if a success there would bracket the threshold to 1%. Otherwise it is just below,
        so that two more trials can do so.
        """
        forecast = self._forecast(failed)
        return forecast * _MARGIN if forecast < failed.size * _STEP else forecast / math.sqrt(_STEP)

    def _plan_larger(self, failed: Trial) -> Plan | None:
        """Plan a stronger control, while no trial has reached the target; None to give up.

        The search gives up once the control drives speeds like the base flow's, or once two strong
        trials in turn predict ever further thresholds beyond that.
        """
        ceiling = max(self._size_at(_MAX_SPEED), self._guess * _GROW**self._exponent)
        strong = self._size_at(_NONLINEAR_SPEED)
        forecasts = [self._forecast(trial) for trial in self.trials if trial.size >= strong]
        receding = len(forecasts) > 1 and ceiling < forecasts[-2] <= forecasts[-1]
        if failed.size >= ceiling or receding:
            return None
        most = max(
            failed.size * _GROW**self._exponent,
            min(failed.size * _MAX_FACTOR**self._exponent, strong),
        )
        return Plan(min(self._size_near_forecast(failed), most, ceiling), self._number(failed))

    def _plan_within_bracket(self, failed: Trial, least: Trial) -> Plan:
        """Plan a trial between a failure and a success, by weakening the successful control.

        This is used when the failure's slope predicts no earlier success. The further the
        prediction lies beyond the success, the more abruptly J must change, and the larger the
        stride.
        """
        jumps = self._forecast(failed) > WIDTH * least.size
        # A control that succeeded with no iterations may have much to spare.
        if jumps and not least.iterations and failed.parent != self._number(least):
            return Plan(max(failed.size, self._smaller_size(least)), self._number(least))
        as_far_under = min(least.size**2 / self._forecast(failed), least.size / _STEP)
        middle = min(math.sqrt(failed.size * least.size), least.size / _STEP)
        return Plan(max(as_far_under, middle, self._smaller_size(least)), self._number(least))

    def _plan_final_checks(self, failed: Trial, least: Trial) -> Plan | None:
        """Plan the last trials, once the threshold is bracketed to 1%; None if none is needed.

        The successful control is converged if J is smooth there, or for `certify`. It is then tried
        at the failed size, unless that was done already or the slopes at both ends agree with the
        bracket. A failure found with a looser `tol` is always tried again.
        """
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
        """Set up the optimisation at one size of control, with its first guess and time step."""
        problem = self._at(plan.size, plan.aim)
        options = replace(self.options, certify=self.options.certify and plan.aim == "polish")
        plain = replace(options, search="local", starts=1)
        wide = options.search == "global" or options.starts > 1
        completed = any(t.aim == "reach" and not t.reached for t in self.trials)
        if self._size_from_scout and plan.parent is None and plan.aim == "reach":
            return Loop(problem, plain, self._scouts_field(problem), near=True)
        if plan.parent is None or (wide and not completed and not self._size_from_scout):
            given = self._init
            init = None if given is None else moved(given, self.problem, problem)
            return Loop(problem, plain if plan.aim == "linear" else options, init)
        parent = self.trials[plan.parent]
        init = moved(parent.control, self.problem_of(parent), problem)
        if plan.size > parent.size * _GROW**self._exponent:
            init = with_energy(init, 1.0) + _ADDED_NOISE * problem.space.noise(options.seed)
        if problem.grid == self._at(parent.size).grid:
            problem = problem.with_halved_step(
                parent.halvings if plan.aim == "polish" else parent.inherited
            )
        return Loop(problem, plain, init, near=plan.aim == "reach")

    def run(self) -> Iterator[Iteration]:
        """Run the threshold search, yielding each iteration, until it ends or `max_iters`."""
        if self.unstirred is None and not self.problem.objective.per_energy:
            cost = _cost_of(self.problem, self.problem.following(None)[1])
            self.unstirred = cost if math.isfinite(cost) else None  # a ratio may be 0 / 0
        if self.scout and self._scouting:
            yield from self._run_scout(self.scout)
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

    def _run_scout(self, scout: "Threshold") -> Iterator[Iteration]:
        """Run the preliminary threshold search on a coarser grid, yielding its iterations.

        Its control becomes the first guess on the user's grid only if it reaches the target there
        too, at up to about twice its size.
        """
        scout.history = self.history
        if not self.needs_no_control:
            log.info(
                "Estimating the threshold on a coarser grid first, of %s modes.", scout.problem.grid
            )
            with suppress(DivergenceError):  # the full grid may cope
                for iteration in scout.run():
                    self.gradients = scout.gradients
                    yield iteration
            self.gradients = scout.gradients
            if len(self.history) > self.options.max_iters:
                return
            if (least := scout.least) and not scout.needs_no_control:
                problem = self._at(least.size)
                factor = self._enlargement(problem, self._scouts_field(problem))[1]
                self._size_from_scout = factor and factor * least.size
            outcome = "Refining that estimate" if self._size_from_scout else "Starting afresh"
            log.info("%s, on %s modes.", outcome, self.problem.grid)
        self._scouting = False

    def _scouts_field(self, problem: Problem) -> Tensor:
        """The control that the preliminary coarse search found, on the grid of `problem`."""
        assert self.scout is not None
        found = self.scout.result()
        return moved(found.control.detach(), found.problem, problem)

    def _advance(self, plan: Plan, loop: Loop) -> Iterator[Iteration]:
        """Run the optimisation at one size of control, yielding iterations, and record its end.

        A success on a coarse grid counts only once the user's grid confirms it.
        """
        counted = loop.gradients
        if plan.aim != "polish":
            loop.target_cost = self.sign * (self.target - self._grid_offset)
        for iteration in loop.run():
            self.gradients += loop.gradients - counted
            counted, value = loop.gradients, iteration.values["J"]
            if plan.aim != "polish" and self.reaches(value + self._grid_offset):
                best = loop.best()  # on the user's grid
                self.gradients += loop.ladder[best.level] is not iteration.problem
                self._grid_offset = self.sign * best.cost - value
                loop.target_cost = self.sign * (self.target - self._grid_offset)
                if self.reaches(self.sign * best.cost):
                    self._record(plan, loop, best)
            elif (
                plan.aim == "polish"
                and len(loop.history) > _POLISH_ITERATIONS
                and not loop.options.certify
            ):
                self._record(plan, loop, loop.best())
            values = iteration.values | {"gradients": float(self.gradients), "size": plan.size}
            self.history.append(values)
            yield replace(iteration, number=len(self.history) - 1, values=values)
            if self._search is None or len(self.history) > self.options.max_iters:
                return
        self.gradients += loop.gradients - counted
        self._record(plan, loop, loop.best())

    def _trial(self, plan: Plan, loop: Loop, best: Descent) -> Trial:
        """Describe the best control of an optimisation as a `Trial`, with dJ / d ln(size)."""
        problem, memory = loop.ladder[best.level], best.optimiser.memory
        outward = vectors.dot(memory["x"], memory["gradient"])
        if problem.objective.per_energy:  # the loop's gradient is that of J K(0) / k0
            outward -= 2 * best.cost
        allowed = self.problem.solver.retries
        # A blow-up halves dt, where a smaller cut usually does. So the next size starts midway
        # between the halvings that this one began and ended with.
        between = (loop.ladder.problem.solver.retries + problem.solver.retries) / 2
        return Trial(
            *plan,
            J=self.sign * best.cost,
            slope=self.sign * outward / (2 * self._exponent),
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
        """End the optimisation at one size of control: add its outcome to `trials`, and log it."""
        trial = self._trial(plan, loop, best)
        if loop.options.certify:
            result = conclude(loop)
            trial.converged, trial.curvature = result.converged, result.curvature
        if plan.aim == "linear":
            self.unstirred = trial.J
        self.trials.append(trial)
        self._search, self._grid_offset = None, 0.0
        verdict = "reaches the target" if trial.reached else "falls short"
        log.info("At %s = %.5g, J = %.6g %s.", self.key, trial.size, trial.J, verdict)

    @property
    def finished(self) -> bool:
        """Whether the threshold search has no more sizes to try."""
        return not self._scouting and self._search is None and self._plan() is None

    def result(self) -> Result:
        """The weakest control that reached the target, or else the strongest that failed.

        Before any trial has ended it is the best iterate so far, or zero if no control is needed.
        """
        trial = self.least or self.failed
        if trial is None and self._search:
            trial = self._trial(*self._search, self._search[1].best())
        if trial is None and self.scout and self.history:  # only the scout has a control yet
            loop = Loop(self.problem, Options(max_iters=0), self._scouts_field(self.problem))
            next(loop.run())
            trial = self._trial(Plan(self._guess), loop, loop.best())
        if trial is None:  # the target is reached with no control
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
        """J of a control, and the least factor on its size at which it reaches the target.

        The factors tried are 1, 1.01, 1.02, 1.04 and so on, up to about 2. The factor is None if
        none of them is enough.
        """
        values = []
        for factor in (1, *(WIDTH**2**n for n in range(7))):
            values.append(_cost_of(problem, control * factor ** (0.5 / self._exponent)))
            if self.reaches(values[-1]):
                return values[0], factor
        return values[0], None

    def on_finer_grid(self, trial: Trial) -> tuple[Problem, float, float | None]:
        """Check a trial's control on a grid with 1.5 times the modes along each axis.

        Returns:
            The finer problem; J on it; and the least size at which the control reaches the target
            there, or None if about twice the trial's size is not enough.
        """
        problem = self.problem_of(trial)
        fine = finer(problem, 1.5)
        cost, factor = self._enlargement(fine, moved(trial.control, problem, fine))
        return fine, cost, factor and factor * trial.size

    def state_dict(self) -> dict[str, Any]:
        """The threshold search's state, as tensors and plain Python, for a checkpoint."""
        return {
            "history": self.history,
            "gradients": self.gradients,
            "trials": list(map(asdict, self.trials)),
            "unstirred": self.unstirred,
            "blown": self.blown,
            "bias": self._grid_offset,
            "scout": self.scout
            and (self.scout.state_dict(), self._scouting, self._size_from_scout),
            "search": self._search and (tuple(self._search[0]), self._search[1].state_dict()),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Resume the threshold search from a `state_dict`, even within an optimisation."""
        self.history, self.gradients = state["history"], state["gradients"]
        self.unstirred, self.blown, self._grid_offset = (
            state["unstirred"],
            state["blown"],
            state["bias"],
        )
        self.trials = [Trial(**machine.moved(t, self.problem.device)) for t in state["trials"]]
        if self.scout and state.get("scout"):
            saved, self._scouting, self._size_from_scout = state["scout"]
            self.scout.load_state_dict(saved)
        else:
            self.scout, self._scouting = None, False
        if state["search"]:
            plan = Plan(*state["search"][0])
            self._search = plan, self._loop(plan)
            self._search[1].load_state_dict(state["search"][1])
