"""The map from a state of the flow to the state a fixed time later, on plain real vectors.

A *vector* has an entry for each degree of freedom, as seen from the walls. Its squared norm is the
volume mean of |u|^2 plus that of each scalar's square; between fixed walls, the square of its
departure from pure conduction. So the adjoint is the plain transpose of the tangent, as Krylov
methods assume. Vectors are the same on both kinds of kernel. Under torchrun each process has its
own entries: sum over them with `processes.vectors`.
"""

from typing import Any

import torch
from torch import Tensor

from torchmix.adjoint.march import Trajectory
from torchmix.adjoint.monitor import Accuracy
from torchmix.schemes import resolution
from torchmix.schemes.base import TwiceDifferentiable
from torchmix.solver.solver import Solver
from torchmix.solver.stepping import Acts, SteppedFlow, state_of
from torchmix.support import checks, isolation
from torchmix.support.errors import InputError


@isolation.eager_members
class StateMap:
    """The unforced flow of `solver` over a `duration`, on vectors of shape (batch, `size`)."""

    def __init__(self, solver: Solver, duration: float) -> None:
        if not isinstance(solver.scheme, TwiceDifferentiable):
            raise InputError(
                f"scheme={solver.numerics.scheme} has no exact tangent: use scheme=spectral."
            )
        resolution.check_steps("duration", checks.fixed("duration", duration), solver.grid.dt)
        self.solver, self.span = solver, solver.between(0, duration)
        self.size = solver.scheme.to_vectors(solver.origin()).shape[1]

    def _vectors(self, state: Tensor, t: float) -> Tensor:
        scheme: Any = self.solver.scheme
        return scheme.to_vectors(scheme.shifted(state, -t * scheme.frame) if t else state)

    def _state(self, vectors: Tensor, t: float, prescribed: Tensor) -> Tensor:
        scheme: Any = self.solver.scheme
        if vectors.ndim != 2 or vectors.shape[1] != self.size:
            raise InputError(
                f"vectors has shape {tuple(vectors.shape)}: give (batch, {self.size})."
            )
        state = scheme.from_vectors(scheme.cast(vectors), prescribed)
        return scheme.shifted(state, t * scheme.frame) if t else state

    def vectors(self, flow: SteppedFlow) -> Tensor:
        """A batch of flows as vectors, differentiably."""
        if any(part is not None for part in flow._acts):
            raise InputError("A vector cannot hold a forcing: give a Flow that none acts on.")
        return self._vectors(state_of(flow, self.solver.scheme), flow.t)

    def flow(self, vectors: Tensor, t: float = 0.0) -> SteppedFlow:
        """The inverse of `vectors`, for flows whose clock reads `t`."""
        scheme, state = self.solver.scheme, self._state(vectors, t, self.solver.origin())
        return SteppedFlow(scheme, state, t, scheme.parameters(), Acts())

    def __call__(self, vectors: Tensor, accuracy: Accuracy | None = None) -> Tensor:
        """The later vectors, differentiably. `accuracy` is as for `Solver.advance`."""
        start = self._state(vectors, 0, self.solver.origin())
        final, _ = self.solver.advance(start, self.span, accuracy=accuracy)
        return self._vectors(final, self.span.end)


@isolation.eager_members
class Linearisation:
    """A `StateMap` about the trajectory from some vectors, which it keeps within `memory_gb`.

    Its results carry no gradient. `accuracy` is as for `Solver.advance`.

    Attributes:
        image: what the map gives for those vectors.
    """

    @isolation.eager
    @torch.no_grad()
    def __init__(self, map: StateMap, vectors: Tensor, accuracy: Accuracy | None = None) -> None:
        solver, origin = map.solver, map.solver.origin()
        self._map, self._zero, self._metric = map, torch.zeros_like(origin), solver.scheme.metric
        with solver.marching(map.span, accuracy=accuracy) as march:
            start = map._state(vectors, 0, origin)
            self._trajectory = Trajectory(march, start, march.scheme.coefficients())
        self.image = map._vectors(self._trajectory.final, map.span.end)

    def _change(self, vectors: Tensor, t: float) -> Tensor:
        if len(vectors) != len(self.image):
            raise InputError(f"Give a vector for each of the {len(self.image)} flows.")
        return self._map._state(vectors, t, self._zero)

    @torch.no_grad()
    def tangent(self, vectors: Tensor) -> Tensor:
        """The map's Jacobian times `vectors`, one for each flow."""
        change = self._trajectory.tangent(self._change(vectors, 0))
        return self._map._vectors(change, self._map.span.end)

    @torch.no_grad()
    def adjoint(self, vectors: Tensor) -> Tensor:
        """The transpose of that Jacobian, times `vectors`."""
        gradient = self._change(vectors, self._map.span.end) * self._metric
        return self._map._vectors(self._trajectory.adjoint(gradient) / self._metric, 0)
