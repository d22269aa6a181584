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
    """The map from the state of an unforced flow to its state a fixed `duration` later.

    States are real vectors of shape (batch, `size`), whose squared norm is the volume mean of
    |u|^2 plus that of each scalar's square. It needs the spectral scheme.
    """

    def __init__(self, solver: Solver, duration: float) -> None:
        if not isinstance(solver.scheme, TwiceDifferentiable):
            raise InputError(
                f"scheme={solver.numerics.scheme} has no exact tangent: use scheme=spectral."
            )
        resolution.check_steps("duration", checks.fixed("duration", duration), solver.grid.dt)
        self.solver, self.span = solver, solver.between(0, duration)
        self.size = solver.scheme.to_vectors(solver.origin()).shape[1]

    def _vectors(self, state: Tensor, t: float) -> Tensor:
        """Convert the solver's state at time `t` to vectors, in the frame of the walls."""
        scheme: Any = self.solver.scheme
        return scheme.to_vectors(scheme.shifted(state, -t * scheme.frame) if t else state)

    def _state(self, vectors: Tensor, t: float, prescribed: Tensor) -> Tensor:
        """Convert real vectors of shape (batch, `size`) to the solver's coefficients at time `t`.

        A vector holds no boundary values, so those are copied from the state `prescribed`.
        """
        scheme: Any = self.solver.scheme
        if vectors.ndim != 2 or vectors.shape[1] != self.size:
            raise InputError(
                f"vectors has shape {tuple(vectors.shape)}: give (batch, {self.size})."
            )
        state = scheme.from_vectors(scheme.cast(vectors), prescribed)
        return scheme.shifted(state, t * scheme.frame) if t else state

    def vectors(self, flow: SteppedFlow) -> Tensor:
        """Convert a batch of unforced flows to vectors of shape (batch, `size`), differentiably."""
        if any(part is not None for part in flow._acts):
            raise InputError("A vector cannot hold a forcing: give a Flow that none acts on.")
        return self._vectors(state_of(flow, self.solver.scheme), flow.t)

    def flow(self, vectors: Tensor, t: float = 0.0) -> SteppedFlow:
        """Convert vectors of shape (batch, `size`) to a batch of flows at time `t`."""
        scheme, state = self.solver.scheme, self._state(vectors, t, self.solver.origin())
        return SteppedFlow(scheme, state, t, scheme.parameters(), Acts())

    def __call__(self, vectors: Tensor, accuracy: Accuracy | None = None) -> Tensor:
        """Integrate the flows that `vectors` stand for, and return the later ones, differentiably.

        If `accuracy` is given, it receives the error estimates, and nothing is raised or warned of.
        """
        start = self._state(vectors, 0, self.solver.origin())
        final, _ = self.solver.advance(start, self.span, accuracy=accuracy)
        return self._vectors(final, self.span.end)


@isolation.eager_members
class Linearisation:
    """The Jacobian of a `StateMap` at some `vectors`, as products with it and with its transpose.

    The trajectory from those vectors is stored, within `memory_gb`. Results carry no gradient. If
    `accuracy` is given, it receives the error estimates in place of any warning.

    Attributes:
        image: The map's value at `vectors`.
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
        """Convert vectors to a perturbation of the state at time `t`, with zero wall values."""
        if len(vectors) != len(self.image):
            raise InputError(f"Give a vector for each of the {len(self.image)} flows.")
        return self._map._state(vectors, t, self._zero)

    @torch.no_grad()
    def tangent(self, vectors: Tensor) -> Tensor:
        """Multiply `vectors` (batch, size), one for each flow, by the Jacobian of the map."""
        change = self._trajectory.tangent(self._change(vectors, 0))
        return self._map._vectors(change, self._map.span.end)

    @torch.no_grad()
    def adjoint(self, vectors: Tensor) -> Tensor:
        """Multiply `vectors` (batch, size), one for each flow, by the transposed Jacobian."""
        gradient = self._change(vectors, self._map.span.end) * self._metric
        return self._map._vectors(self._trajectory.adjoint(gradient) / self._metric, 0)
