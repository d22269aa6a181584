"""The limit `max_power` on a forcing's mean input power, enforced by an augmented Lagrangian.

The search first ignores the limit. If its optimum takes too much power, the forcing is scaled down
to the limit, and from then on the cost is

    J + (max(0, price + stiffness c)^2 - price^2) / (2 stiffness),  c = power / max_power - 1.

Here `price` is the Lagrange multiplier and `stiffness` the penalty parameter. Each time that the
optimiser converges, the multiplier is updated to bring c to zero.
"""

from dataclasses import dataclass

from torch import Tensor

from torchmix.adjoint.monitor import Accuracy
from torchmix.adjoint.sweeps import StepCallback
from torchmix.controls.forcing import Forcing
from torchmix.dal.descent import Descent
from torchmix.problem import Problem
from torchmix.processes import vectors

_CLOSE = 1e-3  # the relative tolerance on max_power
_STIFFNESS = 8  # the penalty parameter, as a multiple of the Lagrange multiplier


def _excess(problem: Problem, control: Tensor) -> float:
    """The relative excess of a forcing's mean input power: power / max_power - 1."""
    power = problem.solver.probe(problem.space, control[None], power=True)[1]
    return float(power) / (problem.physics.max_power or 1) - 1


def within_cap(problem: Problem, control: Tensor) -> Tensor:
    """Scale a forcing down until its mean input power is `max_power`, to 0.1%.

    Returns the same tensor if it already keeps to the limit, or if there is none.
    """
    space = problem.space
    if (
        isinstance(space, Forcing)
        and problem.physics.max_power
        and (excess := _excess(problem, control)) > _CLOSE
    ):
        for _ in range(12):  # the power is nearly quadratic in the amplitude
            control = space.rescaled(control, (1 + excess) ** -0.5)
            if abs(excess := _excess(problem, control)) < _CLOSE:
                break
    return control


@dataclass
class Cap:
    """The state of the augmented Lagrangian that enforces `max_power`.

    Both numbers are in units of J, and are zero while the search still ignores the limit.

    Attributes:
        price: the Lagrange multiplier of the constraint power / max_power <= 1.
        stiffness: the coefficient of the quadratic penalty.
    """

    price: float = 0.0
    stiffness: float = 0.0

    def costs(
        self,
        problem: Problem,
        batch: Tensor,
        observer: StepCallback | None = None,
        accuracy: Accuracy | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """The cost to minimise for each control in a batch: J or -J, plus the penalty on power.

        The solve records its errors in `accuracy` and does not warn, since a trial is not a result.

        Returns:
            The costs, of shape (batch,); and a factor for each control, or None while `max_power`
            is ignored. The penalty cancels the part of the gradient that is along the control.
            Adding factor * control restores an estimate of it, for use in the residual r.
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
        """Update the multiplier of `max_power`, after the optimiser has converged.

        Returns False if the power is at the limit, or below it with a zero multiplier. Otherwise it
        scales down a forcing that takes too much, restarts the optimiser, and returns True.
        """
        control, memory = descent.control, descent.optimiser.memory
        excess, space = _excess(problem, control), problem.space
        assert isinstance(space, Forcing)
        if excess < _CLOSE and (excess > -_CLOSE or not self.price):
            return False
        if self.stiffness:
            self.price = max(0.0, self.price + self.stiffness * excess)
            self.stiffness = max(self.stiffness, _STIFFNESS * self.price)
            if excess > 0:  # a slack variable at zero has no gradient, so move it off zero
                control.copy_(space.rescaled(control, (1 + excess) ** -0.5))
        else:
            self.price = abs(vectors.dot(memory["x"], memory["gradient"])) / (2 * (1 + excess))
            self.stiffness = _STIFFNESS * self.price
            control.copy_(within_cap(problem, control))
        descent.optimiser.restart(keep=("pairs",))
        return True
