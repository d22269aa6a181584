"""A cap on the mean input power, by an augmented Lagrangian.

The search first ignores the cap. If its optimum takes too much power, it is scaled down to the cap,
and from then on the cost is J + (max(0, price + stiffness c)^2 - price^2) / (2 stiffness), where
c = power / cap - 1. Each time a descent settles, the price moves to bring c to zero.
"""

from dataclasses import dataclass

from torch import Tensor

from torchmix.adjoint.monitor import Accuracy
from torchmix.adjoint.sweeps import StepCallback
from torchmix.controls.forcing import Forcing
from torchmix.dal.descent import Descent
from torchmix.problem import Problem
from torchmix.processes import vectors

_CLOSE = 1e-3  # of the cap
_STIFFNESS = 8  # over the price


def _excess(problem: Problem, control: Tensor) -> float:
    """The mean power of a control over the cap, less 1."""
    power = problem.solver.probe(problem.space, control[None], power=True)[1]
    return float(power) / (problem.physics.max_power or 1) - 1


def within_cap(problem: Problem, control: Tensor) -> Tensor:
    """The control itself, or the same forcing made weak enough to keep to the cap."""
    space = problem.space
    if (
        isinstance(space, Forcing)
        and problem.physics.max_power
        and (excess := _excess(problem, control)) > _CLOSE
    ):
        for _ in range(12):  # the power is nearly quadratic
            control = space.shrunk(control, (1 + excess) ** -0.5)
            if abs(excess := _excess(problem, control)) < _CLOSE:
                break
    return control


@dataclass
class Cap:
    """The price is in units of J. It is all zero while the cap is ignored."""

    price: float = 0.0
    stiffness: float = 0.0

    def costs(
        self,
        problem: Problem,
        batch: Tensor,
        observer: StepCallback | None = None,
        accuracy: Accuracy | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """What is minimised, and the outward gradient that the price cancels, over the control.

        A trial is not a result, so it gives no warning of its `accuracy`.
        """
        sign, accuracy = -1 if problem.objective.maximise else 1, accuracy or Accuracy()
        if not self.stiffness:
            return sign * problem.evaluate(batch, observer, accuracy=accuracy), None
        costs, power = problem.evaluate(batch, observer, power=True, accuracy=accuracy)
        share = power / (problem.physics.max_power or 1)
        pull = (self.price + self.stiffness * (share - 1)).clamp(min=0)
        squares = vectors.squared_norms(batch.detach()[..., :-1])
        norms = (2 * problem.space.energy * squares).sqrt()
        penalty = (pull**2 - self.price**2) / (2 * self.stiffness)
        return sign * costs + penalty, (-2 * pull * share / norms).detach()

    def adjust(self, problem: Problem, descent: Descent) -> bool:
        """Look at a descent that has settled. True if it must go on, at another price."""
        control, memory = descent.control, descent.optimiser.memory
        excess, space = _excess(problem, control), problem.space
        assert isinstance(space, Forcing)
        if excess < _CLOSE and (excess > -_CLOSE or not self.price):
            return False
        if self.stiffness:
            self.price = max(0.0, self.price + self.stiffness * excess)
            self.stiffness = max(self.stiffness, _STIFFNESS * self.price)
            if excess > 0:  # no slack has no gradient, so give it some
                control.copy_(space.shrunk(control, (1 + excess) ** -0.5))
        else:
            self.price = abs(vectors.dot(memory["x"], memory["gradient"])) / (2 * (1 + excess))
            self.stiffness = _STIFFNESS * self.price
            control.copy_(within_cap(problem, control))
        descent.optimiser.restart(keep=("pairs",))
        return True
