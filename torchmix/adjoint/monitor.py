"""The check of accuracy, which every integration makes as it goes. docs/numerics.md has its tests.

The monitor inspects the flow after its second step, at every 32nd, and at the end. It judges

- the grid, by the *tails*: the shares of the energy and variance in the top fifth of the spectrum;
- the time step, by its local error. Two steps are repeated as one of twice the length, unless the
  second difference in time shows that the flow hardly changes over them. The local errors add up.

Both are relative to each *part* of the flow: the whole, what varies along x, and what varies along
z. So a strong mean flow, or streaks, cannot hide weak eddies.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.schemes.base import Scheme, Stepper
from torchmix.support import machine
from torchmix.support.errors import DivergenceError

STEP_LIMIT = 3e-3  # of the summed local errors. K and the norms of rho are ten times as accurate
TAIL_LIMIT = 1.5e-4
_SPACING = 32  # steps between inspections
_SMOOTH = 0.14  # the change in one step, in radians, below which no step is repeated
_NEGLIGIBLE = 1e-8  # a part's share of the whole field
_DENSITY_WAVES = 0.03  # their tails count by this: filaments have long ones, which do little harm
_STEP_WEIGHTS = np.array([[1, 1, 1], [1, 0, 0]])  # by field and part
# From the source at the start, middle and end of a step, to the same for each half of it
_HALVES = np.array([[8, 0, 0], [3, 6, -1], [0, 8, 0], [0, 8, 0], [-1, 6, 3], [0, 0, 8]]) / 8


@dataclass
class Accuracy:
    """What the monitor has found in a batch of flows, over one or more integrations in a row.

    Attributes:
        age: the time for which the flows had run when the integrations' clock read zero.
        dt: the longest step.
        drift: for each flow, the sum of the relative local errors; infinite if it blew up.
        quadrature: the largest relative error of a time integral over the steps.
        tails: the largest so far, along x, y and z.
        blow_up: the time at which a flow was first seen to blow up.
    """

    age: float = 0.0
    dt: float = 0.0
    drift: Any = field(default_factory=lambda: np.zeros(1))
    quadrature: float = 0.0
    tails: Any = field(default_factory=lambda: np.zeros(3))
    blow_up: float | None = None

    @property
    def step_errors(self) -> Any:
        """For each flow, the estimated relative error that the time step has made."""
        return np.maximum(self.drift, self.quadrature)

    @property
    def step_error(self) -> float:
        """The largest of `step_errors`, among the flows that did not blow up."""
        return float(self.step_errors.max(where=np.isfinite(self.drift), initial=0))

    @property
    def halvings(self) -> int:
        """How often the step must be halved to bring `step_error` well within `STEP_LIMIT`."""
        if self.step_error <= STEP_LIMIT:
            return 0
        order = 2 if self.step_error == self.quadrature else 4
        return math.ceil(math.log2(4 * self.step_error / STEP_LIMIT) / order)

    def raise_if_blown_up(self) -> None:
        if self.blow_up is not None:
            raise DivergenceError.at(self.blow_up, self.dt)


class Taken(NamedTuple):
    """One time step: the states before and after it, and its source as a stack of one."""

    before: Tensor
    after: Tensor
    source: Tensor | None


class Monitor:
    """Inspects one integration of `steps` steps from the time `start`, and adds to `accuracy`.

    Under `vmap` each member takes a segment in turn, and the worst member counts.

    Attributes:
        watched: the steps, counted from 1, that `see` must be given.
    """

    def __init__(
        self, scheme: Scheme, accuracy: Accuracy, start: float, steps: int, dt: float
    ) -> None:
        self._scheme, self._accuracy, self._start, self._dt = scheme, accuracy, start, dt
        self._steps, first, scales = steps, min(2, steps), scheme.physics.scales
        self._buoyancy = 2 * abs(scheme.physics.numbers.ri) if scales.dye else 0
        self._tail_weights = np.ones((2, 3, 3))  # by field, part and axis
        self._tail_weights[1, 1:] = _DENSITY_WAVES
        if scales.dye and scales.k:  # beside a heated wall, the waves' tail is far above its error
            self._tail_weights[1, 1:, 1] = 0
        due = {*range(steps, first - 1, -_SPACING), *[first] * (start + accuracy.age == 0)}
        self._stands_for = {b: b - a for a, b in pairwise([0, *sorted(due)])}  # so many steps
        self.watched = {*due, *(step - 1 for step in due)}
        self._earlier: dict[int, deque[Taken]] = defaultdict(deque)
        self._errors: dict[int, Any] = {}

    def see(self, step: int, taken: Taken, stepper: Callable[[float], Stepper]) -> list[int]:
        """Take note of a watched step. Returns the flows of the batch that are blowing up.

        `stepper(n)` takes steps that are n times as long.
        """
        if step + 1 in self._stands_for:
            self._earlier[step + 1].append(taken)
        if step not in self._stands_for or taken.after.is_meta:
            return []
        last = [self._earlier[step].popleft(), taken] if step > 1 else [taken]
        with np.errstate(all="ignore"):
            error = self._inspect(step, last, stepper)
        self._errors[step] = np.maximum(error, self._errors.get(step, 0))
        return np.flatnonzero(np.isinf(error)).tolist()

    def _inspect(self, step: int, last: list[Taken], stepper: Callable[[float], Stepper]) -> Any:
        """The relative local error of each flow, from its `last` one or two steps."""
        before, after, lone = last[0].before, last[-1].after, len(last) == 1
        with machine.threads(1):  # waking Torch's other threads would cost more than this does
            difference = after - before if lone else (after + before).sub_(last[0].after, alpha=2)
            powers, change = self._powers(after, difference)
        sizes = self._sizes(powers, 1 - self._settled(step))
        # A wave that turns by z radians in a step has an n-th difference of z^n.
        turn = _largest_ratio(change, sizes) ** (1 / len(last))
        error = turn**5 / 120
        if (turn > _SMOOTH).any():
            miss, earlier = self._powers(_repeated(last, stepper) - after, before)
            miss = _largest_ratio(miss, sizes)
            # Richardson's factor at order 4. It rises for a stiff flow, whose order is lower.
            share = 1 if lone else np.minimum(1, (1 + 2 * turn**2) / 30)
            error = np.where(turn > _SMOOTH, share * miss, error)
            growth = _largest_ratio(powers, self._sizes(earlier)) * (earlier[:, 0, 0, 0] > 0)
            error[(miss > 0.5) & (growth > 1.4)] = np.inf  # no digit is right, and it runs away
        error[~np.isfinite(error + sizes.sum((1, 2)))] = np.inf
        self._add_tails(step, powers[error < np.inf])
        return error

    def _settled(self, step: int) -> float:
        """How far the flow is past its start: 1 after a unit of time or 16 steps, if sooner."""
        t = self._accuracy.age + self._start + step * self._dt
        return min(1, max(t, t / (16 * self._dt)))

    def _powers(self, *states: Tensor) -> Any:
        """`Scheme.band_powers` of each batch of states, in NumPy."""
        joined = torch.cat(states, self._scheme.batch_axis)
        powers = self._scheme.band_powers(joined).cpu().numpy().astype(float)
        return powers.reshape(len(states), -1, *powers.shape[1:])

    def _sizes(self, powers: Any, latent: float = 1) -> Any:
        """What errors are measured against: the mean squares (flow, field, part), with floors.

        If the control changes the density, the velocity may be small beside what that will drive.
        So it is credited with this `latent` share of the density's energy.
        """
        precision = torch.finfo(self._scheme.dtype)
        sizes = powers[..., 0] + _NEGLIGIBLE * powers[..., :1, 0] + precision.tiny
        sizes[:, 0] += (1e3 * precision.eps) ** 2  # round-off in the base flow's own terms
        if self._buoyancy:
            sizes[:, 0] += latent * self._buoyancy * powers[:, 1, 1:, 0].max(1, keepdims=True)
        return sizes

    def _add_tails(self, step: int, powers: Any) -> None:
        """A sharp start has tails that diffusion soon removes, so early ones count for less."""
        tails = powers[..., 1:] / self._sizes(powers)[..., None] * self._tail_weights
        tails = self._settled(step) ** 2 * tails.max((0, 1, 2), initial=0)
        self._accuracy.tails = np.maximum(self._accuracy.tails, tails)

    def judge_grid(self, state: Tensor) -> None:
        """Count the tails of more fields at the end, such as the difference between two flows."""
        if not state.is_meta and np.isfinite(powers := self._powers(state)[0]).all():
            self._add_tails(self._steps, powers)

    def judge_integral(self, rates: Tensor) -> None:
        self._accuracy.quadrature = max(self._accuracy.quadrature, quadrature_error(rates))

    def close(self) -> None:
        """Add up the errors. The backward pass may take the steps again, but is not watched."""
        accuracy, self.watched = self._accuracy, set()
        accuracy.dt = max(accuracy.dt, self._dt)
        for step, error in sorted(self._errors.items()):
            accuracy.drift = accuracy.drift + self._stands_for[step] * error
            if accuracy.blow_up is None and np.isinf(error).any():
                accuracy.blow_up = accuracy.age + self._start + step * self._dt


def quadrature_error(rates: Tensor) -> float:
    """The largest relative error of Gregory's rule on `rates`, of shape (..., time level).

    The scheme damps short waves exactly, however fast, but a quadrature misses their first decay.
    """
    if rates.is_meta:
        return 0.0
    first = rates[..., :4].cpu()
    missed = first.diff(first.shape[-1] - 1).abs().minimum(first[..., :1].abs())[..., 0]
    return float((0.1 * missed / rates.abs().sum(-1).cpu()).nan_to_num(0, 0).max())


def _largest_ratio(powers: Any, sizes: Any) -> Any:
    """For each flow, the largest r.m.s. of a part in `powers` over that in `sizes`."""
    return np.sqrt((powers[..., 0] / sizes * _STEP_WEIGHTS).max((1, 2)))


def _repeated(last: list[Taken], stepper: Callable[[float], Stepper]) -> Tensor:
    """The state after two steps are taken again as one, or after one is taken again as two."""
    source, given = None, [taken.source for taken in last if taken.source is not None]
    if len(last) == 1:
        if given:
            source = torch.tensordot(given[0].new_tensor(_HALVES), given[0][0], 1).unflatten(
                0, (2, 3)
            )
        return list(stepper(0.5).run(last[0].before, 2, None, source))[-1]
    if given:  # a forcing may have ended with the first of the two
        late = given[1] if given[1:] else 0 * given[0]
        source = torch.stack([given[0][:, 0], given[0][:, 2], late[:, 2]], 1)
    return next(stepper(2).run(last[0].before, 1, None, source))
