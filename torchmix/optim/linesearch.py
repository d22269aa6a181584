"""Optimisers that search along great circles, for a point that meets Wolfe's strong conditions.

A `LineSearch` is told its trials, so that many can advance in one batch. Where the differences of
the cost are lost in its `Noise`, the search descends on the slopes instead.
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

_DECREASE = 1e-4
_MAX_TRIALS = 10
_MAX_ANGLE = 1.2

# For `Noise`:
_MARGIN = 4.0  # of a difference over what the slopes allow, and the least one over eps
_SPREAD = 16.0  # of `level` over that difference: near points share much of their round-off
_INEXACT = 0.03  # of the cost, for each radian: the error that a slope may have
_NEGLIGIBLE = 1e-12  # of the cost: a search that such noise stops has gone far enough
_PATIENCE = 30  # iterations

Point = tuple[float, float, float]  # angle, cost, slope


@dataclass
class LineSearch:
    """Bracketing and cubic interpolation in the angle along a great circle.

    `best` is the lowest trial with sufficient decrease, at first the `start`. `other` is the far
    end of the bracket, once there is one. `flatness` is the share of the slope that may remain.
    """

    start: Point
    best: Point
    angle: float
    flatness: float
    other: Point | None = None
    trials: int = 0

    @classmethod
    def begin(cls, cost: float, slope: float, angle: float, flatness: float) -> "LineSearch":
        start = (0.0, cost, slope)
        return cls(start, start, min(angle, _MAX_ANGLE / 2), flatness)

    @property
    def flat(self) -> bool:
        return abs(self.best[2]) <= -self.flatness * self.start[2]

    def tell(self, cost: float, slope: float) -> Literal["done", "again"]:
        """Take the result at `angle`. When done, `best` is the answer: the start if it failed."""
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
        here = self.best[0]
        if self.other is None:
            guess = _cubic_minimum(self.start, self.best)
            guess = guess if guess > here else math.inf
            return min(max(guess, 1.3 * here), 4 * here, _MAX_ANGLE)
        width = self.other[0] - here
        share = (_cubic_minimum(self.best, self.other) - here) / width
        return here + width * (min(max(share, 0.1), 0.9) if math.isfinite(share) else 0.25)


def _cubic_minimum(a: Point, b: Point) -> float:
    """Where the cubic through two points with slopes has its minimum; NaN if it has none."""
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
    """What the line searches have seen of the cost's noise.

    The cost at a trial is replaced by the integral of the slopes, if the two agree within `level`.
    Wolfe's conditions on that integral are the approximate ones of Hager & Zhang (2005). `level` is
    measured, and at first zero. An inexact gradient does not pass for noise, since its error in
    the cost shrinks with the step.
    """

    level: float = 0.0
    lowest_cost: float = math.inf
    lowest_residual: float = math.inf
    idle: int = 0  # iterations since either fell

    @property
    def exhausted(self) -> bool:
        """Whether the slopes are noise too."""
        return self.level > 0 and self.idle >= _PATIENCE

    def record(self, cost: float, residual: float) -> None:
        """Take in an accepted point."""
        gained = cost < self.lowest_cost or residual < self.lowest_residual
        self.idle = 0 if gained else self.idle + 1
        self.lowest_cost = min(self.lowest_cost, cost)
        self.lowest_residual = min(self.lowest_residual, residual)

    def rises(self, start: Point, trial: Point, scale: float, eps: float) -> bool:
        """Raise `level` if the trial shows more noise. Over sqrt(eps) `scale` is a true jump."""
        (_, start_cost, start_slope), (angle, cost, slope) = start, trial
        difference = max(abs(cost - start_cost), _MARGIN * eps * abs(cost))
        explained = angle * _MARGIN * max(abs(slope), abs(start_slope), _INEXACT * scale)
        most = math.sqrt(eps) * scale
        if not max(explained, self.level, _NEGLIGIBLE * scale) < difference < most:
            return False
        self.level = min(_SPREAD * difference, most)
        return True

    def smoothed(self, start: Point, trial: Point) -> float:
        """The cost to judge a trial by. It never lets one climb `level` above the lowest."""
        (_, start_cost, start_slope), (angle, cost, slope) = start, trial
        integral = start_cost + angle * (start_slope + slope) / 2
        ceiling = min(self.lowest_cost, start_cost) + self.level
        return integral if abs(cost - integral) < self.level and cost < ceiling else cost


class LineSearchOptimizer(SphereOptimizer):
    """Searches along great circles. A method supplies `_direction`, `_learn` and `_forget`."""

    flatness: float  # the share of the slope that a line search may leave

    @abstractmethod
    def _direction(self, x: Tensor, downhill: Tensor) -> tuple[Tensor, float] | None:
        """A tangent and the first angle to try along it; None for steepest descent."""

    @abstractmethod
    def _learn(self, x: Tensor, gradient: Tensor, search: LineSearch) -> None:
        """Take in a step to `x`, with its tangent `gradient`. `memory` still has the old point."""

    @abstractmethod
    def _forget(self) -> None:
        """Drop what was learnt, so that the next direction is steepest descent."""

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
        slope = dot(sphere.tangent(point, gradient), velocity)  # less round-off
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
