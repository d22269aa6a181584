"""Descending on slopes, where the cost's differences are lost in its noise."""

import math
from dataclasses import dataclass

from torchmix.optim.linesearch import Point

_MARGIN = 4.0  # of a difference over what the slopes allow, and the least one over eps
_SPREAD = 16.0  # of `level` over that difference: near points share much of their round-off
_INEXACT = 0.03  # of the cost, for each radian: the error that a slope may have
_NEGLIGIBLE = 1e-12  # of the cost: a search that such noise stops has gone far enough
_PATIENCE = 30  # iterations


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
