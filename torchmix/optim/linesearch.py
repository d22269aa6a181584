"""The line search along a great circle, and the base class of the optimisers that use it.

The search seeks a point that meets the strong Wolfe conditions. It never calls the cost itself, but
is told the result of each trial, so that the trials of many searches can be solved in one batch.
Where differences in the cost are lost in round-off, it relies on the slopes instead (`Noise`).
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchmix.optim import sphere
from torchmix.optim.base import SphereOptimizer
from torchmix.processes.vectors import dot, norm

_DECREASE = 1e-4  # the constant of the sufficient-decrease (Armijo) condition
_MAX_TRIALS = 10  # in one line search
_MAX_ANGLE = 1.2  # radians in one step

# The constants of `Noise`:
_MARGIN = 4.0  # a change in cost is noise if over this many times what the slopes explain
_SPREAD = 16.0  # `level` is this many times that change, as near points share much round-off
_INEXACT = 0.03  # the error that a slope may have, as a share of the cost per radian
_NEGLIGIBLE = 1e-12  # noise below this share of the cost is ignored
_PATIENCE = 30  # iterations without progress, after which a noisy search stops

Point = tuple[float, float, float]  # a trial: its angle, its cost, and d(cost)/d(angle)


@dataclass
class LineSearch:
    """One line search in the angle along a great circle, by bracketing and cubic interpolation.

    Attributes:
        start: The (angle, cost, slope) at angle 0.
        best: The lowest trial with sufficient decrease; at first `start`.
        angle: The angle to try next.
        flatness: The share of the initial slope that may remain at an acceptable point.
        other: The far end of the bracket from `best`, once a minimum is bracketed.
        trials: The number of trials so far.
    """

    start: Point
    best: Point
    angle: float
    flatness: float
    other: Point | None = None
    trials: int = 0

    @classmethod
    def begin(cls, cost: float, slope: float, angle: float, flatness: float) -> "LineSearch":
        """Start a line search from a point with this `cost` and `slope`, trying `angle` first."""
        start = (0.0, cost, slope)
        return cls(start, start, min(angle, _MAX_ANGLE / 2), flatness)

    @property
    def flat(self) -> bool:
        """Whether the best trial meets the strong Wolfe condition on the slope."""
        return abs(self.best[2]) <= -self.flatness * self.start[2]

    def tell(self, cost: float, slope: float) -> Literal["done", "again"]:
        """Take in the cost and slope at `angle`, and say whether the search needs another trial.

        After "again", `angle` is the next to try. After "done", `best` is the answer, which is
        still `start` if the search failed.
        """
        self.trials += 1
        trial, (_, start_cost, start_slope) = (self.angle, cost, slope), self.start
        finite = math.isfinite(cost) and math.isfinite(slope)
        enough = start_cost + _DECREASE * self.angle * start_slope
        if not finite or cost > enough or cost >= self.best[1]:
            self.other = trial
        else:
            if slope * (self.angle - self.best[0]) > 0:
                self.other = self.best
            self.best = trial
            if self.flat or self.angle >= _MAX_ANGLE:
                return "done"
        # A bracket that will not close means noise in the cost or error in the gradient.
        if self.trials >= (3 if self.best[0] > 0 and self.other else _MAX_TRIALS):
            return "done"
        self.angle = self._next_angle()
        return "again"

    def _next_angle(self) -> float:
        """The next angle to try: extrapolated until there is a bracket, and then inside it."""
        here = self.best[0]
        if self.other is None:
            guess = _cubic_minimum(self.start, self.best)
            guess = guess if guess > here else math.inf
            return min(max(guess, 1.3 * here), 4 * here, _MAX_ANGLE)
        width = self.other[0] - here
        share = (_cubic_minimum(self.best, self.other) - here) / width
        return here + width * (min(max(share, 0.1), 0.9) if math.isfinite(share) else 0.25)


def _cubic_minimum(a: Point, b: Point) -> float:
    """The angle at which the cubic through two trials has its minimum; NaN if it has none."""
    (x, f, df), (y, g, dg) = a, b
    d1 = df + dg - 3 * (f - g) / (x - y)
    square = d1 * d1 - df * dg
    if not square >= 0:
        return math.nan
    d2 = math.copysign(math.sqrt(square), y - x)
    denominator = dg - df + 2 * d2
    return y - (y - x) * (dg + d2 - d1) / denominator if denominator else math.nan


@dataclass
class Noise:
    """An estimate of the cost's round-off noise, which lets a line search rely on slopes instead.

    The cost at a trial is replaced by the integral of the slopes, if the two agree within `level`.
    Wolfe's conditions on that integral are the approximate ones of Hager & Zhang (2005). `level` is
    measured, and at first zero. An inexact gradient does not pass for noise, since its error in
    the cost shrinks with the step.
    """

    level: float = 0.0
    lowest_cost: float = math.inf
    lowest_residual: float = math.inf
    idle: int = 0  # iterations since the lowest cost or the lowest residual fell

    @property
    def exhausted(self) -> bool:
        """Whether the cost is noisy, and neither it nor the residual has fallen for a long time."""
        return self.level > 0 and self.idle >= _PATIENCE

    def record(self, cost: float, residual: float) -> None:
        """Note an accepted point's cost and residual, and count iterations without progress."""
        gained = cost < self.lowest_cost or residual < self.lowest_residual
        self.idle = 0 if gained else self.idle + 1
        self.lowest_cost = min(self.lowest_cost, cost)
        self.lowest_residual = min(self.lowest_residual, residual)

    def rises(self, start: Point, trial: Point, scale: float, eps: float) -> bool:
        """Raise the estimate of the noise if a trial's cost changed more than its slopes explain.

        Returns True if the estimate rose. `scale` is the size of the cost, and `eps` the machine
        precision. A change of more than sqrt(eps) * `scale` is taken to be real.
        """
        (_, start_cost, start_slope), (angle, cost, slope) = start, trial
        difference = max(abs(cost - start_cost), _MARGIN * eps * abs(cost))
        explained = angle * _MARGIN * max(abs(slope), abs(start_slope), _INEXACT * scale)
        most = math.sqrt(eps) * scale
        if not max(explained, self.level, _NEGLIGIBLE * scale) < difference < most:
            return False
        self.level = min(_SPREAD * difference, most)
        return True

    def smoothed(self, start: Point, trial: Point) -> float:
        """The cost by which to judge a trial: the integral of the slopes, if that is within noise.

        A trial that is `level` or more above the lowest cost so far keeps its measured cost.
        """
        (_, start_cost, start_slope), (angle, cost, slope) = start, trial
        integral = start_cost + angle * (start_slope + slope) / 2
        ceiling = min(self.lowest_cost, start_cost) + self.level
        return integral if abs(cost - integral) < self.level and cost < ceiling else cost


class LineSearchOptimizer(SphereOptimizer):
    """The base class of the optimisers that make a line search along a great circle in each step.

    A subclass supplies `_direction`, `_learn` and `_forget`.
    """

    flatness: float  # the share of the slope that a line search may leave

    @abstractmethod
    def _direction(self, x: Tensor, downhill: Tensor) -> tuple[Tensor, float] | None:
        """Propose a search direction at `x`, and the first angle to try along it.

        `downhill` is minus the gradient along the sphere. None asks for steepest descent.
        """

    @abstractmethod
    def _learn(self, x: Tensor, gradient: Tensor, search: LineSearch) -> None:
        """Update the method's state after an accepted step to `x`.

        `gradient` is the gradient along the sphere there. `memory` still has the previous point.
        """

    @abstractmethod
    def _forget(self) -> None:
        """Discard the history of earlier steps, so that the next direction is steepest descent."""

    def _prepare(self) -> None:
        memory = self.memory
        x = memory["x"]
        memory.setdefault("noise", vars(Noise()))
        downhill = -sphere.tangent(x, memory["gradient"])
        if self.residual <= (10 * torch.finfo(x.dtype).eps) ** 2:
            memory["stalled"] = True
            return
        proposal = self._direction(x, downhill)
        if proposal is not None and not dot(proposal[0], downhill) > 0:
            self._forget()
            proposal = None
        direction, angle = proposal or (downhill, 0.5 * math.sqrt(self.residual))
        slope = -dot(direction, downhill) * memory["radius"] / norm(direction)
        search = LineSearch.begin(memory["cost"], slope, angle, self.flatness)
        memory.update(direction=direction, steepest=proposal is None, search=vars(search))

    def _trial(self) -> Tensor:
        memory = self.memory
        point, _ = sphere.rotate(memory["x"], memory["direction"], memory["search"]["angle"])
        return point * (memory["radius"] / norm(point))

    def _judge(self, point: Tensor, cost: float, gradient: Tensor) -> bool:
        memory = self.memory
        search, noise = LineSearch(**memory["search"]), Noise(**memory.get("noise", {}))
        angle = search.angle
        _, velocity = sphere.rotate(memory["x"], memory["direction"], angle)
        slope = dot(sphere.tangent(point, gradient), velocity)  # projected, to lessen round-off
        scale = max(abs(memory["cost"]), abs(dot(memory["x"], memory["gradient"])))
        if noise.rises(search.start, (angle, cost, slope), scale, torch.finfo(point.dtype).eps):
            memory["noise"] = vars(noise)
            self._prepare()  # the earlier trials were misjudged
            return False
        verdict = search.tell(noise.smoothed(search.start, (angle, cost, slope)), slope)
        if search.best[0] == angle:
            memory.update(best_x=point, best_gradient=gradient, best_cost=cost)
        memory["search"] = vars(search)
        if verdict == "again":
            return False
        cost = memory.pop("best_cost", search.best[1])  # older checkpoints lack it
        moved = search.best[0] > 0 and (search.flat or cost < noise.lowest_cost)
        if not moved and "noise" not in memory:  # an older version's cost may differ from ours
            self.restart(keep=("pairs",))
            return False
        if not moved:
            memory["stalled"] = memory["steepest"]
            self._forget()
        else:
            x, gradient = memory.pop("best_x"), memory.pop("best_gradient")
            self._learn(x, sphere.tangent(x, gradient), search)
            memory.update(x=x, gradient=gradient, cost=cost, angle=search.best[0])
            noise.record(cost, self.residual)
            memory.update(noise=vars(noise), stalled=noise.exhausted)
        if not self.stalled:
            self._prepare()
        return moved
