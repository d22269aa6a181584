"""A solver's state, seen as physical fields."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import cached_property
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from torchmix.model import Parameters
from torchmix.physics import Numbers
from torchmix.processes import exchange
from torchmix.schemes.base import Scheme
from torchmix.support import isolation, transforms
from torchmix.support.errors import InputError

_BLOCK, _BLOCK_BYTES = 16, 2**20  # the most states whose fields are computed together
_SMALL = 2**17  # bytes of a lone state, for which the calls cost more than the arithmetic


class Fields:
    """What is read off states of one shape, at their `times`. It computes only what is asked for.

    That is several times as fast for several states at once as for each alone.
    `lasting` fields may be read from outside the checkpoint, if any, that first computes them.
    """

    def __init__(
        self,
        scheme: Scheme,
        states: Sequence[Tensor],
        times: Sequence[float],
        lasting: bool = False,
    ) -> None:
        self._scheme, self._states, self._times, self._lasting = scheme, states, times, lasting
        self._known: dict[Any, Any] = {}

    def field(self, name: str) -> Sequence[Tensor]:
        """One of `Flow`'s fields, at each time."""
        if name not in self._known:
            self._compute_field(name)
        return self._known[name]

    @isolation.eager
    def _compute_field(self, name: str) -> None:
        if not torch.is_grad_enabled() and self._states[0].requires_grad:
            with torch.inference_mode(False), torch.enable_grad():  # for a later reader
                return self._compute_field(name)
        lattice, count = self._scheme.lattice, len(self._states)
        with transforms.outside_checkpoints() if self._lasting else nullcontext():
            names, spectra = self._spectra(name)
            values = lattice.samples(spectra, lattice.dealiased)
        parts = values.unbind() if names[1:] else [values]
        self._known |= zip(names, (part.chunk(count) for part in parts), strict=False)

    def _spectra(self, name: str) -> tuple[Sequence[str], Tensor]:
        """The spectrum of a field, seen from the walls; or those of all, if that is quicker."""
        scheme, state, lattice = self._scheme, self._state, self._scheme.lattice
        if name == "vorticity":
            return [name], scheme.vorticity(state) * self._phase()[:, None]
        if len(self._states) == 1 and scheme.state_bytes(state) < _SMALL:
            return scheme.model.fields, scheme.spectra(state) * self._phase()[:, None]
        if not (read := self._known.get("reader")):
            read = scheme.reader(state, self._phase(), lattice.room(lattice.dealiased))
            self._known["reader"] = read
        return [name], read(name)

    def _phase(self) -> Tensor:
        times = torch.tensor(self._times, dtype=torch.float64)[:, None]
        batch = self._states[0].shape[self._scheme.batch_axis]
        return self._scheme.phase(times.repeat_interleave(batch, 0))

    def mean(self, name: str, *arguments: float) -> Sequence[Tensor]:
        """A volume mean, by a method below or of the scheme, at each time."""
        if (key := (name, *arguments)) in self._known:
            return self._known[key]
        values = self._compute_mean(name, *arguments)
        if len(values) > 1:  # a lone flow may outlive a backward pass, or a `no_grad`
            self._known[key] = values
        return values

    @isolation.eager
    def _compute_mean(self, name: str, *arguments: float) -> Sequence[Tensor]:
        method = getattr(self, f"_{name}", None) or getattr(self._scheme, name)
        return method(self._state, *arguments).view(len(self._states), -1).unbind()

    @property
    def _state(self) -> Tensor:
        if len(self._states) > 1 and "state" not in self._known:
            self._known["state"] = torch.cat(list(self._states), self._scheme.batch_axis)
        return self._known.get("state", self._states[0])

    def _carried(self, state: Tensor) -> Tensor:
        """2 mean(v rho) / D."""
        scheme = self._scheme
        read = scheme.reader(state, torch.ones_like(scheme.multiplicity)[None], scheme.modes)
        flux = scheme.covariance(read("v"), read("rho"))
        return flux * scheme.cast(2 / (scheme.physics.drop if scheme.drop is None else scheme.drop))

    def _sobolev(self, state: Tensor, index: float) -> Tensor:
        power = self._scheme.squares(self._scheme.scalar_coefficients(state, "rho"))
        # The first coefficient is the mean, whose eigenvalue is zero.
        weighted = power.flatten(1)[:, 1:] * self._scheme.laplacian.flatten()[1:] ** -index
        return self._scheme.sum_modes(weighted)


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
        numbers: Parameters | Tensor,
        *,
        block: tuple[Fields, int] | None = None,
    ) -> None:
        """`numbers` are the parameters by name, or the tensor that `Problem.numbers` gives.

        `block` is the fields of several times, and the place of this time among them.
        """
        if isinstance(numbers, Tensor):
            numbers = dict(zip(Numbers._fields, numbers, strict=True))
        self._scheme, self._coefficients, self._parameters, self.t = scheme, state, numbers, t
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
        return self._parameters["ri"].clone()

    @property
    def re(self) -> Tensor:
        return self._parameters["re"].clone()

    @property
    def pe(self) -> Tensor:
        return self._parameters["pe"].clone()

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

    def field(self, name: str) -> Tensor:
        """A velocity component or a scalar by its name, or "vorticity", laid out as `u` is."""
        if name not in (names := (*self._scheme.model.fields, "vorticity")):
            raise InputError(f"This flow has no field {name}: give one of {', '.join(names)}.")
        self._check_gradient()
        return self._fields.field(name)[self._place]

    def _mean(self, name: str, *arguments: float) -> Tensor:
        self._check_gradient()
        return self._fields.mean(name, *arguments)[self._place]

    @property
    def u(self) -> Tensor:
        return self.field("u")

    @property
    def v(self) -> Tensor:
        return self.field("v")

    @property
    def rho(self) -> Tensor:
        return self.field("rho")

    @property
    def w(self) -> Tensor:
        return self.field("w") if "w" in self._scheme.model.fields else torch.zeros_like(self.u)

    @property
    def vorticity(self) -> Tensor:
        return self.field("vorticity")

    def mean(self, field: Tensor) -> Tensor:
        """The volume mean of a field, of shape (batch,)."""
        weights = self.weights
        device = field.device if isinstance(field, Tensor) else weights.device
        field = torch.as_tensor(field, dtype=torch.result_type(field, weights), device=device)
        return self._scheme.volume_mean(field, weights)

    def kinetic_energy(self) -> Tensor:
        """K = mean(u^2 + v^2 + w^2) / 2."""
        return self._mean("kinetic_energy")

    def dissipation(self) -> Tensor:
        """mean(grad u : grad u) / Re."""
        return self._mean("enstrophy") / self._parameters["re"]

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
    parameters: Parameters,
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
            yield Flow(scheme, state, t, parameters, block=(fields, place))
