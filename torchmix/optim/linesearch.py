"""A strong Wolfe line search that is told its trials, so that many can advance in one batch."""

import math
from dataclasses import dataclass
from typing import Literal

_DECREASE = 1e-4
_MAX_TRIALS = 10
_MAX_ANGLE = 1.2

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
