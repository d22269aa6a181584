"""`Descent`: one run of an optimiser from one first guess. A search may hold several at once."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchmix.controls.base import with_energy
from torchmix.dal.ladder import Ladder, Level
from torchmix.dal.options import OPTIMISERS
from torchmix.optim.base import SphereOptimizer


@dataclass(eq=False)
class Descent:
    """A control that is being optimised, with its optimiser and the grid that it is on.

    Attributes:
        origin: a label for the first guess, such as "m=7 seed=0" or "init".
        level: the grid and the periodic cell on which the control is defined.
        optimiser: holds the control, and the cost and gradient at the last accepted point.
        iterations: the number of steps accepted in the present stage of the search.
    """

    origin: str
    level: Level
    optimiser: SphereOptimizer
    iterations: int = 0

    @classmethod
    def start(
        cls, origin: str, ladder: Ladder, level: Level, control: Tensor, method: str
    ) -> "Descent":
        """Begin optimising from `control`, rescaled to the energy that the problem prescribes.

        `method` is a value of the key `optimiser`, such as "lbfgs".
        """
        control = with_energy(control.detach(), ladder[level].space.energy)
        return cls(origin, level, OPTIMISERS[method]([control]))

    @property
    def control(self) -> Tensor:
        """The control being optimised. It is not a copy: each trial step changes it in place."""
        return self.optimiser.tensor

    @property
    def started(self) -> bool:
        """Whether the cost and gradient have been evaluated since the optimiser last restarted."""
        return "cost" in self.optimiser.memory

    @property
    def cost(self) -> float:
        """The value being minimised: J, or -J if J is maximised; infinite until evaluated.

        It includes the penalty for `max_power` once that limit is enforced.
        """
        return self.optimiser.memory.get("cost", math.inf)

    @property
    def residual(self) -> float:
        """The residual r = |tangential gradient|^2 / |gradient|^2; infinite until evaluated."""
        return self.optimiser.residual if self.started else math.inf

    def moved(self, ladder: Ladder, level: Level, method: str) -> "Descent":
        """Continue this optimisation on another grid or periodic cell, given by `level`.

        The control is projected and rescaled, and L-BFGS keeps its estimate of the Hessian. If the
        level is unchanged, the result is this object itself.
        """
        if level == self.level:
            return self
        source, target = ladder[self.level].space, ladder[level].space

        def move(vectors: Tensor) -> Tensor:
            return target.transfer(vectors.view(-1, *self.control.shape), source)

        moved = Descent.start(self.origin, ladder, level, move(self.control)[0], method)
        moved.optimiser.carry_over(self.optimiser, move)
        return moved

    def state_dict(self) -> dict[str, Any]:
        """The control and its optimiser's state, as tensors and plain Python, for a checkpoint."""
        return {
            "origin": self.origin,
            "level": tuple(self.level),
            "control": self.control,
            "memory": self.optimiser.plain_memory(),
            "iterations": self.iterations,
        }

    @classmethod
    def restore(cls, state: dict[str, Any], method: str) -> "Descent":
        """Rebuild a `Descent` from its `state_dict`, with the optimiser that `method` names."""
        optimiser = OPTIMISERS[method]([state["control"]])
        optimiser.memory.update(state["memory"])
        return cls(state["origin"], Level(*state["level"]), optimiser, state["iterations"])
