"""One candidate on its way downhill."""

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
    """`iterations` counts those of the present stage."""

    origin: str
    level: Level
    optimiser: SphereOptimizer
    iterations: int = 0

    @classmethod
    def start(
        cls, origin: str, ladder: Ladder, level: Level, control: Tensor, method: str
    ) -> "Descent":
        control = with_energy(control.detach(), ladder[level].space.energy)
        return cls(origin, level, OPTIMISERS[method]([control]))

    @property
    def control(self) -> Tensor:
        return self.optimiser.tensor

    @property
    def started(self) -> bool:
        return "cost" in self.optimiser.memory

    @property
    def cost(self) -> float:
        """J, or -J if it is maximised; infinite before the first evaluation."""
        return self.optimiser.memory.get("cost", math.inf)

    @property
    def residual(self) -> float:
        return self.optimiser.residual if self.started else math.inf

    def moved(self, ladder: Ladder, level: Level, method: str) -> "Descent":
        """The same field on another level, with the curvature learnt so far."""
        if level == self.level:
            return self
        source, target = ladder[self.level].space, ladder[level].space

        def move(vectors: Tensor) -> Tensor:
            return target.transfer(vectors.view(-1, *self.control.shape), source)

        moved = Descent.start(self.origin, ladder, level, move(self.control)[0], method)
        moved.optimiser.carry_over(self.optimiser, move)
        return moved

    def state_dict(self) -> dict[str, Any]:
        return {
            "origin": self.origin,
            "level": tuple(self.level),
            "control": self.control,
            "memory": self.optimiser.plain_memory(),
            "iterations": self.iterations,
        }

    @classmethod
    def restore(cls, state: dict[str, Any], method: str) -> "Descent":
        optimiser = OPTIMISERS[method]([state["control"]])
        optimiser.memory.update(state["memory"])
        return cls(state["origin"], Level(*state["level"]), optimiser, state["iterations"])
