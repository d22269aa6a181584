"""A solver's state, seen as physical fields."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import groupby

import torch
from torch import Tensor

from torchmix.objectives.fields import Fields
from torchmix.processes import exchange, team
from torchmix.schemes.base import Scheme
from torchmix.support import isolation
from torchmix.support.errors import InputError

_BLOCK, _BLOCK_BYTES = 16, 2**20  # the most states whose fields are computed together


class Flow:
    """A batch of `len(flow)` flows at time `t`.

    Fields are computed when first read, and are differentiable.

    Attributes:
        u, v, w, rho, vorticity: shape (batch, len(y), len(x)), or (batch, len(z), len(y), len(x))
            in 3D, at rest relative to the walls. The velocity is the perturbation, without the
            base flow, and the vorticity is its spanwise part, dv/dx - du/dy.
        x, y, z: shaped to broadcast against those. With `wavenumber=m`, x spans lx / m.
        weights: each row's share of the volume, shape (len(y), 1). Rows are unevenly spaced.
            Under torchrun a process has only some of the rows: `mean` covers them all.
        ri, re, pe: scalar tensors.
    """

    def __init__(
        self,
        scheme: Scheme,
        state: Tensor,
        t: float,
        numbers: Tensor,
        *,
        block: tuple[Fields, int] | None = None,
    ) -> None:
        """`block` is the fields of several times, and the place of this time among them."""
        self._scheme, self._coefficients, self._numbers, self.t = scheme, state, numbers, t
        self._fields, self._place = block or (Fields(scheme, [state], [t], lasting=True), 0)
        self._lost_gradient = not block and isolation.in_reentrant_checkpoint()

    def __len__(self) -> int:
        """The number of flows in the batch."""
        return self._coefficients.shape[self._scheme.batch_axis]

    def __repr__(self) -> str:
        return f"Flow(t={self.t:g}, batch of {len(self)})"

    def _check_gradient(self) -> None:
        if self._lost_gradient and torch.is_grad_enabled():
            raise InputError(
                "This Flow came out of checkpoint(..., use_reentrant=True), which passes gradients "
                "through tensors only: give use_reentrant=False."
            )

    @property
    def _state(self) -> Tensor:
        self._check_gradient()
        return self._coefficients

    @property
    def ri(self) -> Tensor:
        return self._numbers[0]

    @property
    def re(self) -> Tensor:
        return self._numbers[1]

    @property
    def pe(self) -> Tensor:
        return self._numbers[2]

    @cached_property
    @isolation.eager
    def x(self) -> Tensor:
        lattice = self._scheme.lattice
        return self._scheme.cast(lattice.axes(lattice.dealiased)[0])[None]

    @cached_property
    @isolation.eager
    def z(self) -> Tensor:
        lattice = self._scheme.lattice
        z = self._scheme.cast(lattice.axes(lattice.dealiased)[1])
        return z[:, None, None] if lattice.spanwise else z

    @cached_property
    def y(self) -> Tensor:
        return self._rows(self._scheme.y)

    @cached_property
    def weights(self) -> Tensor:
        return self._rows(self._scheme.weights)

    def _rows(self, values: Tensor) -> Tensor:
        return self._scheme.cast(values[exchange.own(len(values))])[:, None]

    def _field(self, name: str) -> Tensor:
        self._check_gradient()
        return self._fields.field(name)[self._place]

    def _mean(self, name: str, *arguments: float) -> Tensor:
        self._check_gradient()
        return self._fields.mean(name, *arguments)[self._place]

    @property
    def u(self) -> Tensor:
        return self._field("u")

    @property
    def v(self) -> Tensor:
        return self._field("v")

    @property
    def rho(self) -> Tensor:
        return self._field("rho")

    @property
    def w(self) -> Tensor:
        return self._field("w") if self._scheme.lattice.spanwise else torch.zeros_like(self.u)

    @property
    def vorticity(self) -> Tensor:
        return self._field("vorticity")

    def mean(self, field: Tensor) -> Tensor:
        """The volume mean of a field, of shape (batch,)."""
        weights = self.weights
        device = field.device if isinstance(field, Tensor) else weights.device
        field = torch.as_tensor(field, dtype=torch.result_type(field, weights), device=device)
        rows = field.sum(-1, keepdim=True)  # first, so that no other whole field is made
        planes = (rows * weights).sum((-2, -1)) / field.shape[-1:].numel()
        return team.total(planes.mean(-1)) if self._scheme.lattice.spanwise else planes

    def kinetic_energy(self) -> Tensor:
        """K = mean(u^2 + v^2 + w^2) / 2."""
        return self._mean("kinetic_energy")

    def dissipation(self) -> Tensor:
        """mean(grad u : grad u) / Re."""
        return self._mean("enstrophy") / self.re

    def nusselt(self) -> Tensor:
        """1 + 2 Pe mean(v rho) / D, where D is the density of the bottom wall less the top's."""
        return 1 + self.pe * self._mean("carried")

    def sobolev(self, index: float) -> Tensor:
        """The squared H^-index norm of rho about its mean: 0 is the variance, 1 the mix-norm."""
        return self._mean("sobolev", index)


def flows(
    scheme: Scheme,
    states: Sequence[Tensor],
    steps: range,
    time: Callable[[int], float],
    numbers: Tensor,
) -> Iterator[Flow]:
    """The flows after these steps, whose fields are computed in blocks.

    A step always has the same place in a block of the same size, so its round-off does not depend
    on which steps come together.
    """
    nbytes = scheme.state_bytes(states[0])
    size = max(1, min(_BLOCK, _BLOCK_BYTES // nbytes)) if steps[0] else 1
    size = 2 ** (size.bit_length() - 1)  # which divides the usual segment
    for _, group in groupby(zip(steps, states, strict=True), lambda pair: (pair[0] - 1) // size):
        own = {(step - 1) % size: (state, time(step)) for step, state in group}
        filler = states[0].detach(), 0.0
        block = [own.get(place, filler) for place in range(size)]
        fields = Fields(scheme, [state for state, _ in block], [t for _, t in block])
        for place, (state, t) in own.items():
            yield Flow(scheme, state, t, numbers, block=(fields, place))
