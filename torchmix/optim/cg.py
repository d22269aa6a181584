"""Riemannian conjugate gradients: the paper's optimiser."""

from collections.abc import Iterable

from torch import Tensor

from torchmix.optim import sphere
from torchmix.optim.linesearch import LineSearch, LineSearchOptimizer
from torchmix.processes.vectors import dot, norm


class SphereCG(LineSearchOptimizer):
    """Polak-Ribiere conjugate gradients on the sphere, restarted when beta turns negative."""

    flatness = 0.4

    def __init__(self, params: Iterable[Tensor]) -> None:
        super().__init__(params, {})

    def _direction(self, x: Tensor, downhill: Tensor) -> tuple[Tensor, float] | None:
        if "carried" not in self.memory:
            return None
        direction = downhill + self.memory["carried"]
        # Expect the curvature that the last search met.
        slope = dot(direction, downhill) * norm(x) / norm(direction)
        return direction, slope / self.memory["curvature"]

    def _learn(self, x: Tensor, gradient: Tensor, search: LineSearch) -> None:
        memory = self.memory
        old = sphere.tangent(memory["x"], memory["gradient"])
        beta = max(0.0, dot(gradient, gradient - old) / dot(old, old))
        angle, _, slope = search.best
        memory["carried"] = beta * sphere.tangent(x, memory["direction"])
        memory["curvature"] = max(slope - search.start[2], -0.1 * search.start[2]) / angle

    def _forget(self) -> None:
        self.memory.pop("carried", None)
