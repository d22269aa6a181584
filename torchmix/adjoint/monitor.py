"""The check of accuracy, which every integration makes as it goes. docs/accuracy.md explains it.

The monitor inspects the flow after steps 2 and 8, at every 16th, and at the end. It judges

- the grid, by the *tails*: the shares of the energy and variance in the top fifth of the spectrum;
- the time step, by its local error. Two steps are repeated as one of twice the length, unless the
  second difference in time shows that the flow hardly changes over them. The local errors add up.

Both are relative to each *part* of the flow: the whole, what varies along x, and what varies along
z. So a strong mean flow, or streaks, cannot hide weak eddies.

A flow that is continued by many short integrations is inspected half as often, at the end of one of
them. At the ends of the others it is inspected only if its second difference is large.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.schemes.base import Scheme, Stepper
from torchmix.support import machine
from torchmix.support.errors import DivergenceError

STEP_LIMIT = 3e-3  # on the summed local errors. K and the norms of rho are ten times as accurate
TAIL_LIMIT = 1.5e-4  # the share of energy or variance allowed in the top fifth of the spectrum
_SPACING, _EARLY = 16, (2, 8)  # steps: between inspections, and the first ones of a flow
_SMOOTH = 0.14  # the phase change per step, in radians, below which no step is repeated
_NEGLIGIBLE = 1e-8  # errors are relative to at least this share of the whole field's mean square
# Weights of a scalar's tails: for the whole field, and for what varies along x and along z. Those
# two parts have long tails, from thin filaments, that do no harm.
_SCALAR_TAILS = np.array([[1], [0.03], [0.03]])
# Weights of the tails, by part and axis, when a wall slides or is heated. The tail in y is then
# far larger than the error.
_WHILE_SLIDING, _WHILE_HEATED = np.array([1, 0.05, 1]), np.array([[1, 1, 1], [1, 0, 1], [1, 0, 1]])
# Interpolates a source from the start, middle and end of a step to those of its two half steps
_TO_HALF_STEPS = np.array([[8, 0, 0], [3, 6, -1], [0, 8, 0], [0, 8, 0], [-1, 6, 3], [0, 0, 8]]) / 8


@dataclass
class Accuracy:
    """The error estimates for a batch of flows, gathered over one or more integrations in a row.

    Attributes:
        age: the time for which the flows had already run at the integrations' t = 0.
        dt: the longest time step that was used.
        drift: for each flow, the sum of the relative local errors in time; infinite if it blew up.
        quadrature: the largest relative error of a time integral over the steps.
        tails: the largest share so far of the energy or variance that lay in the top fifth of the
            spectrum, along x, y and z.
        blow_up: the time at which a flow was first seen to blow up, or None.
    """

    age: float = 0.0
    dt: float = 0.0
    drift: Any = field(default_factory=lambda: np.zeros(1))
    quadrature: float = 0.0
    tails: Any = field(default_factory=lambda: np.zeros(3))
    blow_up: float | None = None

    @property
    def step_errors(self) -> list[float]:
        """The estimated relative error of time stepping, one value for each flow of the batch."""
        return [max(drift, self.quadrature) for drift in self.drift.tolist()]

    @property
    def step_error(self) -> float:
        """The largest estimated relative error of time stepping, among flows that stay finite."""
        return max(filter(math.isfinite, self.step_errors), default=0.0)

    @property
    def halvings(self) -> int:
        """How many halvings of the time step bring its error to a quarter of the allowed limit.

        It is 0 if `step_error` is within that limit, `STEP_LIMIT`, already.
        """
        if (error := self.step_error) <= STEP_LIMIT:
            return 0
        order = 2 if error == self.quadrature else 4
        return math.ceil(math.log2(4 * error / STEP_LIMIT) / order)

    def raise_if_blown_up(self) -> None:
        """Raise `DivergenceError` if any flow of the batch has blown up."""
        if self.blow_up is not None:
            raise DivergenceError.at(self.blow_up, self.dt)


class StepTaken(NamedTuple):
    """One time step: the states before and after it, and its forcing as (1, 3, ...) or None."""

    before: Tensor
    after: Tensor
    source: Tensor | None


Steppers = Callable[[float], Stepper]  # given n, makes a stepper with a time step of n dt


def _schedule(done: int, steps: int) -> tuple[dict[int, int], bool]:
    """Choose at which of the next `steps` steps to check accuracy, after `done` earlier ones.

    Returns a mapping from each such step to the number of steps that its local error represents;
    and whether a flow that changes slowly may skip these inspections.
    """
    if done and steps <= _SPACING:
        due = done % (2 * _SPACING) + steps >= 2 * _SPACING
        return {steps: 2 * _SPACING if due else steps}, not due
    early = () if done else (step for step in _EARLY if step < steps)
    inspected = sorted({*early, *range(steps, 1, -_SPACING), steps})
    return {later: later - earlier for earlier, later in pairwise([0, *inspected])}, False


class Monitor:
    """Estimates the errors of one integration as it runs, and adds them to an `Accuracy`.

    The integration takes `steps` steps of `dt` from the time `start`. The time loop hands states to
    `keep`, calls `inspect` after each segment, and calls `close` at the end.

    Arrays have the axes (inspection, flow, field, part, band), or the first few; the last three are
    those of `Scheme.band_powers`. Under `vmap` each member takes a segment in turn, and the worst
    member counts.

    Attributes:
        watched: the steps, counted from 1, that `keep` must be given.
    """

    def __init__(
        self, scheme: Scheme, accuracy: Accuracy, start: float, steps: int, dt: float
    ) -> None:
        self._scheme, self._accuracy, self._steps, self._dt = scheme, accuracy, steps, dt
        self._start, scales = accuracy.age + start, scheme.physics.scales
        self._buoyancy = 2 * abs(scheme.physics.numbers.ri) if scales.density_change else 0
        self._fields = ["velocity", *scheme.model.scalar_names]
        self._done = round(self._start / dt)  # the steps that the flow has behind it
        self._steps_represented, self._optional = _schedule(self._done, steps)
        self.watched = {*self._steps_represented, *(step - 1 for step in self._steps_represented)}
        self._earlier: dict[int, deque[StepTaken]] = defaultdict(deque)
        self._waiting: dict[int, list[StepTaken]] = {}  # by the step, the last one or two up to it
        self._errors: dict[int, Any] = {}

    def keep(self, step: int, taken: StepTaken) -> None:
        """Store a time step whose error is to be estimated, so that `inspect` can batch several.

        `step` counts from 1, and is one of those in `watched`.
        """
        if step + 1 in self._steps_represented:
            self._earlier[step + 1].append(taken)
        if step in self._steps_represented and not taken.after.is_meta:
            self._waiting[step] = [self._earlier[step].popleft(), taken] if step > 1 else [taken]

    def inspect(self, steppers: Steppers) -> set[int]:
        """Estimate the errors at the stored steps; return the indices of flows that blow up."""
        waiting, self._waiting = self._waiting, {}
        if not waiting or (self._optional and self._is_smooth(waiting[self._steps])):
            return set()
        with np.errstate(all="ignore"):
            return self._inspect(waiting, steppers)

    def _is_smooth(self, last: list[StepTaken]) -> bool:
        """True if every field of every flow changes slowly over the `last` one or two steps.

        This is a cheap test: it looks at whole fields, and not separately at what varies along x or
        along z.
        """
        after, axes = last[-1].after, (self._scheme.batch_axis, self._scheme.mode_axis)
        with machine.between_steps(2 * after.numel()):
            both = torch.stack([_difference(last), after]).square_()
            others = [n + 1 for n in range(1, after.ndim) if n not in axes]
            changes, sizes = self._scheme.sum_modes(both.sum(others)).flatten(1).tolist()
        most = _SMOOTH ** (2 * len(last))
        return all(
            change <= most * size < math.inf for change, size in zip(changes, sizes, strict=True)
        )

    def _inspect(self, waiting: dict[int, list[StepTaken]], steppers: Steppers) -> set[int]:
        """Note the local errors and spectral tails; return the indices of flows that blow up.

        `waiting` maps each inspected step to the one or two time steps that end there.
        """
        ends, order = [last[-1].after for last in waiting.values()], min(2, self._steps)
        with machine.between_steps(2 * len(ends) * ends[0].numel()):
            changes = map(_difference, waiting.values())
            powers, change = self._powers(*ends, *changes).reshape(
                2, len(ends), -1, len(self._fields), 3, 4
            )
        startup_weight = self._startup_weight(waiting)
        sizes = self._sizes(powers, 1 - startup_weight)
        # A wave that turns by z radians in a step has an n-th difference of z^n.
        phase_changes = _largest_ratio(change, sizes) ** (1 / order)
        errors = np.where(
            np.isfinite(phase_changes + sizes.sum((2, 3))), phase_changes**5 / 120, np.inf
        )
        blown_up = set()
        for n, (step, last) in enumerate(waiting.items()):
            # At the start most of the change is the decay of short waves, which is taken exactly.
            early = self._done + step < min(_SPACING, self._done + self._steps)
            smooth = _SMOOTH * math.sqrt(_SPACING / (self._done + step)) if early else _SMOOTH
            if any(smooth < phase_change < math.inf for phase_change in phase_changes[n].tolist()):
                measured = self._local_error(last, steppers, powers[n], sizes[n], phase_changes[n])
                errors[n] = np.where(phase_changes[n] > smooth, measured, errors[n])
            self._errors[step] = np.maximum(errors[n], self._errors.get(step, 0))
            for flow, error in enumerate(errors[n].tolist()):
                if error == math.inf:
                    blown_up.add(flow)
                    powers[n, flow] = 0
        driven = any(last[0].source is not None for last in waiting.values())
        self._add_tails(powers, startup_weight, self._tail_weights(driven))
        return blown_up

    def _local_error(
        self, last: list[StepTaken], steppers: Steppers, powers: Any, sizes: Any, phase_change: Any
    ) -> Any:
        """Each flow's relative error in one time step, by Richardson extrapolation.

        The `last` one or two steps are repeated with another step length. The error is infinite for
        a flow that is blowing up.
        """
        miss, earlier = self._powers(_repeated(last, steppers) - last[-1].after, last[0].before)
        miss = _largest_ratio(miss, sizes)
        growth = _largest_ratio(powers, self._sizes(earlier[None])[0]) * (earlier[:, 0, 0, 0] > 0)
        running_away = np.isnan(miss) | (miss > 0.5) & (growth > 1.4)  # with no digit right
        # Richardson's factor at order 4. It rises for a stiff flow, whose order is lower.
        share = np.minimum(1, (1 + 2 * phase_change**2) / 30) if last[1:] else 1
        return np.where(running_away, np.inf, share * miss)

    def _startup_weight(self, steps: Iterable[int]) -> Any:
        """A weight for each of `steps` that discounts a flow's initial transient in error checks.

        It rises linearly from 0 to 1 over a unit of time, or over 16 steps if that is shorter. The
        shape is (len(steps), 1, 1).
        """
        settling = min(1, 16 * self._dt)
        return np.array([[[min(1, (self._start + n * self._dt) / settling)]] for n in steps])

    def _powers(self, *states: Tensor) -> Any:
        """The mean squares of `states` by spectral band, as (state, flow, field, part, band).

        The parts are the whole field, and what varies along x and along z. The bands are the whole
        spectrum, and its top fifth along x, y and z. The result is a NumPy array.
        """
        joined = torch.cat(states, self._scheme.batch_axis)
        powers = self._scheme.band_powers(joined).cpu().numpy().astype(float)
        return powers.reshape(len(states), -1, *powers.shape[1:])

    def _sizes(self, powers: Any, potential_share: Any = 1) -> Any:
        """The mean squares that errors are measured against, with floors for round-off.

        If the control changes the density, the velocity may be small beside what buoyancy will soon
        drive. So `potential_share` of 2 |Ri| times the density waves' mean square is added to it.
        """
        precision, whole = torch.finfo(self._scheme.dtype), powers[..., 0]
        sizes = whole + (_NEGLIGIBLE * whole[..., :1] + precision.tiny)
        sizes[:, :, 0] += (1e3 * precision.eps) ** 2  # round-off in the base flow's own terms
        if self._buoyancy:
            waves = whole[:, :, self._fields.index("rho"), 1:].max(2, keepdims=True)
            sizes[:, :, 0] += potential_share * self._buoyancy * waves
        return sizes

    def _tail_weights(self, driven: bool) -> Any:
        """How much the power in the top fifth of each spectrum counts as a lack of resolution.

        The weights are (field, part, axis), where the parts are the whole field, and what varies
        along x and along z. `driven` says whether the flow is forced.
        """
        scales, weights = self._scheme.physics.scales, np.ones((len(self._fields), 3, 3))
        weights[1:] = _SCALAR_TAILS
        if scales.density_change and scales.k:
            weights[self._fields.index("rho")] *= _WHILE_HEATED
        elif driven and "sliding" in self._scheme.model.walls:
            weights[0] *= _WHILE_SLIDING
        return weights

    def _add_tails(self, powers: Any, startup_weight: Any, weights: Any) -> None:
        """Update `Accuracy.tails`, the largest shares of power in the top fifth of the spectrum.

        `powers` are the mean squares by spectral band, and `weights` scale each share. Early times
        count for less, since diffusion soon smooths a sharp initial condition.
        """
        tails = powers[..., 1:] * (startup_weight[..., None] ** 2 / self._sizes(powers))[..., None]
        self._accuracy.tails = np.maximum(self._accuracy.tails, (tails * weights).max((0, 1, 2, 3)))

    def judge_grid(self, state: Tensor) -> None:
        """Check how well the grid resolves another final `state`, such as a difference of flows.

        Its share of power in the top fifth of the spectrum goes into `Accuracy.tails`, if larger.
        """
        if not state.is_meta and np.isfinite(powers := self._powers(state)).all():
            self._add_tails(powers, self._startup_weight([self._steps]), self._tail_weights(True))

    def judge_integral(self, rates: Tensor) -> None:
        """Estimate the relative error of the time integral of `rates`, of shape (..., time level).

        It goes into `Accuracy.quadrature`, if larger.
        """
        self._accuracy.quadrature = max(self._accuracy.quadrature, quadrature_error(rates))

    def close(self) -> None:
        """Add the local errors to the `Accuracy`, and stop watching steps.

        The steps that a backward pass recomputes are thus not counted again.
        """
        accuracy, self.watched = self._accuracy, set()
        accuracy.dt = max(accuracy.dt, self._dt)
        for step, error in sorted(self._errors.items()):
            accuracy.drift = accuracy.drift + self._steps_represented[step] * error
            if accuracy.blow_up is None and math.inf in error.tolist():
                accuracy.blow_up = self._start + step * self._dt


def quadrature_error(rates: Tensor) -> float:
    """Estimate the largest relative error of the time integral of `rates`, (..., time level).

    The estimate is for Gregory's rule, and comes from the first four levels: the scheme damps short
    waves exactly, however fast, but a quadrature misses their first decay.
    """
    if rates.is_meta:
        return 0.0
    values = rates.cpu().double().numpy()
    with np.errstate(all="ignore"):
        difference = np.diff(values[..., :4], min(3, values.shape[-1] - 1))[..., 0]
        errors = 0.1 * np.minimum(abs(difference), abs(values[..., 0])) / abs(values).sum(-1)
    return float(errors.max(where=np.isfinite(errors), initial=0))


def _largest_ratio(powers: Any, sizes: Any) -> Any:
    """Each flow's largest ratio of r.m.s. values, from the mean squares `powers` and `sizes`.

    `powers` is (..., field, part, band), as `Scheme.band_powers` gives it, and `sizes` is (...,
    field, part). The parts are the whole field, and what varies along x and along z. Every part of
    the velocity counts, but only the whole of each scalar.
    """
    ratios = powers[..., 0] / sizes
    ratios[..., 1:, 1:] *= 0
    return np.sqrt(ratios.max((-2, -1)))


def _difference(last: list[StepTaken]) -> Tensor:
    """The state's second difference in time over two steps, or its first difference over one."""
    if last[1:]:
        return (last[1].after + last[0].before).sub_(last[0].after, alpha=2)
    return last[0].after - last[0].before


def _repeated(last: list[StepTaken], steppers: Steppers) -> Tensor:
    """Repeat the `last` steps with another step length, and return the state at their end.

    Two steps are taken again as one, and a single step as two.
    """
    source, given = None, [taken.source[0] for taken in last if taken.source is not None]
    if not last[1:]:
        if given:
            source = torch.tensordot(given[0].new_tensor(_TO_HALF_STEPS), given[0], 1).unflatten(
                0, (2, 3)
            )
        return list(steppers(0.5).run(last[0].before, 2, None, source))[-1]
    if given:  # a forcing may have ended with the first of the two
        late = given[1] if given[1:] else 0 * given[0]
        source = torch.stack([given[0][0], given[0][2], late[2]])[None]
    return next(steppers(2).run(last[0].before, 1, None, source))
