"""Conjugate gradients on a sphere: the optimiser of Marcotte & Caulfield (2018)."""

from collections.abc import Iterable

from torch import Tensor

from torchmix.optim import sphere
from torchmix.optim.linesearch import LineSearch, LineSearchOptimizer
from torchmix.processes.vectors import dot, norm


class SphereCG(LineSearchOptimizer):
    """A conjugate-gradient optimiser that minimises a cost while keeping a tensor's norm fixed.

    This is the Polak-Ribiere method with line searches along great circles, restarted whenever its
    coefficient beta turns negative. A control's norm sets its energy, so the energy stays as it was
    at the start. Unlike `SphereLBFGS`, it stores only a few vectors of the tensor's size.

    Call `step(closure)` until `residual` is small enough, or `stalled` is true. If you change the
    tensor or the cost between steps, call `restart`.

    Args:
        params: A list of exactly one real tensor, which requires a gradient and is not zero.

    Attributes:
        flatness (float): The share of the initial slope that may remain when a line search ends.

    Raises:
        ValueError: If `params` does not hold exactly one tensor.

    Examples:
        >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
        >>> control = problem.random_control()
        >>> optimiser = torchmix.SphereCG([control])
        >>> def closure():
        ...     J = problem(control)  # negate it, if it is to be maximised
        ...     J.backward()
        ...     return J
        >>> costs = [optimiser.step(closure).item() for _ in range(2)]
        >>> costs[1] < costs[0], round(control.square().sum().item() / 2, 6)  # the energy is kept
        (True, 0.01)
    """

    flatness = 0.4

    def __init__(self, params: Iterable[Tensor]) -> None:
        super().__init__(params, {})

    def _direction(self, x: Tensor, downhill: Tensor) -> tuple[Tensor, float] | None:
        if "carried" not in self.memory:
            return None
        direction = downhill + self.memory["carried"]
        # The first angle to try assumes the curvature that the last line search measured.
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
