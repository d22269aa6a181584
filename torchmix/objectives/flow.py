"""`Flow`: the solver's spectral coefficients as physical fields and volume means, for costs."""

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

_BLOCK, _BLOCK_BYTES = 16, 2**20  # the most states, and bytes, that one `Fields` holds
_SMALL = 2**17  # bytes of state, below which one transform of all its fields is fastest


class Fields:
    """A cache of the physical fields and volume means of the flow at several times.

    Each quantity is computed when first asked for, at all the times together, which is several
    times as fast as one time after another.

    Args:
        scheme: The discretisation.
        states: The solver's coefficients at each time, all of one shape.
        times: The time of each state.
        lasting: Whether the fields may be read after leaving the `torch.utils.checkpoint`, if any,
            in which they were first computed.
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
        """The field `name`, such as "u" or "vorticity", on the physical grid at each time."""
        if name not in self._known:
            self._compute_field(name)
        return self._known[name]

    @isolation.eager
    def _compute_field(self, name: str) -> None:
        if not torch.is_grad_enabled() and self._states[0].requires_grad:
            with torch.inference_mode(False), torch.enable_grad():  # a later caller may need it
                return self._compute_field(name)
        lattice, count = self._scheme.lattice, len(self._states)
        with transforms.outside_checkpoints() if self._lasting else nullcontext():
            names, spectra = self._spectra(name)
            values = lattice.samples(spectra, lattice.dealiased)
        parts = values.unbind() if names[1:] else [values]
        self._known |= zip(names, (part.chunk(count) for part in parts), strict=False)

    def _spectra(self, name: str) -> tuple[Sequence[str], Tensor]:
        """Return (names, Fourier coefficients) of the fields to transform when `name` is read.

        That is the field `name` alone or, for a single small state, all its fields, as one
        transform of them all is quicker. The coefficients are in the frame of the walls.
        """
        scheme, state, lattice = self._scheme, self._state, self._scheme.lattice
        if name == "vorticity":
            return [name], scheme.vorticity(state) * self._phase()[:, None]
        if len(self._states) == 1 and scheme.state_bytes(state) < _SMALL:
            return scheme.model.fields, scheme.spectra(state) * self._phase()[:, None]
        if not (read := self._known.get("reader")):
            read = scheme.reader(state, self._phase(), lattice.padded_size(lattice.dealiased))
            self._known["reader"] = read
        return [name], read(name)

    def _phase(self) -> Tensor:
        """The factors that shift each Fourier mode from the solver's moving frame to the walls'."""
        times = torch.tensor(self._times, dtype=torch.float64)[:, None]
        batch = self._states[0].shape[self._scheme.batch_axis]
        return self._scheme.phase(times.repeat_interleave(batch, 0))

    def mean(self, name: str, *arguments: float) -> Sequence[Tensor]:
        """The volume mean `name`, such as "kinetic_energy", at each time; each of shape (batch,).

        It is computed from the states and `arguments` by the method `_<name>` of this class, or
        else by the scheme's method `<name>`.
        """
        if (key := (name, *arguments)) in self._known:
            return self._known[key]
        values = self._compute_mean(name, *arguments)
        if len(values) > 1:  # a single flow is not cached: it may outlive its autograd graph
            self._known[key] = values
        return values

    @isolation.eager
    def _compute_mean(self, name: str, *arguments: float) -> Sequence[Tensor]:
        method = getattr(self, f"_{name}", None) or getattr(self._scheme, name)
        return method(self._state, *arguments).view(len(self._states), -1).unbind()

    @property
    def _state(self) -> Tensor:
        """The states of all the times, joined along the batch axis."""
        if len(self._states) > 1 and "state" not in self._known:
            self._known["state"] = torch.cat(list(self._states), self._scheme.batch_axis)
        return self._known.get("state", self._states[0])

    def _convective_flux(self, state: Tensor) -> Tensor:
        """The convective part of the Nusselt number over Pe, 2 mean(v rho) / D, for each flow.

        D is the bottom wall's density less the top wall's.
        """
        scheme = self._scheme
        read = scheme.reader(state, torch.ones_like(scheme.multiplicity)[None], scheme.modes)
        flux = scheme.covariance(read("v"), read("rho"))
        return flux * scheme.cast(2 / (scheme.physics.drop if scheme.drop is None else scheme.drop))

    def _sobolev(self, state: Tensor, index: float) -> Tensor:
        """The squared H^-index norm of the density about its mean, for each flow of a batch."""
        power = self._scheme.squares(self._scheme.scalar_coefficients(state, "rho"))
        # The first coefficient is the mean, whose eigenvalue is zero.
        weighted = power.flatten(1)[:, 1:] * self._scheme.laplacian.flatten()[1:] ** -index
        return self._scheme.sum_modes(weighted)


class Flow:
    """A batch of flows at one time, as differentiable fields on a grid.

    The costs of an `Objective` are given a `Flow`, and `Problem.start` and `Problem.advance` return
    one. You do not construct one yourself. `len(flow)` is the size of the batch.

    Each field has shape (batch, ny, nx) or, in 3D, (batch, nz, ny, nx), and is computed when first
    read. These sizes count the points of the dealiased grid, so they differ from the keys of the
    same names. The coordinates `x`, `y` and `z` broadcast against the fields, and are at rest
    relative to the walls. The points are unevenly spaced in y, so average with `mean`.

    Attributes:
        t (float): The time.

    Examples:
        >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
        >>> flow = problem.start(problem.random_control())
        >>> flow.u.shape == (1, flow.y.numel(), flow.x.numel())
        True
        >>> flow.mean(flow.rho * flow.y).shape  # the potential energy over Ri, of each flow
        torch.Size([1])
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
        """Wrap a state of the solver. Only the package needs to call this.

        Args:
            scheme: The discretisation.
            state: The coefficients of a batch of flows, in the layout of `scheme`.
            t: The time.
            numbers: The flow's parameters by name, or the tensor that `Problem.numbers` returns.
            block: A cache of fields that several times share, and the index of this time in it.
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
        """Raise if a reentrant `torch.utils.checkpoint` has cut this flow off from its gradient."""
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
        """The bulk Richardson number, as a scalar tensor."""
        return self._parameters["ri"].clone()

    @property
    def re(self) -> Tensor:
        """The Reynolds number, as a scalar tensor."""
        return self._parameters["re"].clone()

    @property
    def pe(self) -> Tensor:
        """The Peclet number, as a scalar tensor."""
        return self._parameters["pe"].clone()

    @cached_property
    @isolation.eager
    def x(self) -> Tensor:
        """The streamwise coordinate, of shape (1, nx): uniform from 0, over lx / `wavenumber`."""
        lattice = self._scheme.lattice
        return self._scheme.cast(lattice.axes(lattice.dealiased)[0])[None]

    @cached_property
    @isolation.eager
    def z(self) -> Tensor:
        """The spanwise coordinate, of shape (nz, 1, 1); a single 0 in two dimensions.

        It is uniform from 0, over lz / `spanwise_wavenumber`.
        """
        lattice = self._scheme.lattice
        z = self._scheme.cast(lattice.axes(lattice.dealiased)[1])
        return z[:, None, None] if lattice.spanwise else z

    @cached_property
    def y(self) -> Tensor:
        """The wall-normal coordinate, of shape (ny, 1): unevenly spaced between -1 and 1.

        Under torchrun, each process has only some of these heights, and of each field's rows.
        """
        return self._rows(self._scheme.y)

    @cached_property
    def weights(self) -> Tensor:
        """The quadrature weights in y, of shape (ny, 1): each row's share of the volume."""
        return self._rows(self._scheme.weights)

    def _rows(self, values: Tensor) -> Tensor:
        """Select, from `values` at every height, those that this process owns under torchrun.

        The result is a column, which broadcasts against the fields.
        """
        return self._scheme.cast(values[exchange.own(len(values))])[:, None]

    def field(self, name: str) -> Tensor:
        """Return a field by its name.

        Args:
            name: "u", "v", "rho", "vorticity", "w" if the flow has a spanwise velocity, or the name
                of any other scalar that the model carries.

        Returns:
            The field, of shape (batch, ny, nx) or (batch, nz, ny, nx).

        Raises:
            InputError: If the flow has no such field.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> flow = problem.start(problem.random_control())
            >>> torch.equal(flow.field("rho"), flow.rho)
            True
        """
        if name not in (names := (*self._scheme.model.fields, "vorticity")):
            raise InputError(f"This flow has no field {name}: give one of {', '.join(names)}.")
        self._check_gradient()
        return self._fields.field(name)[self._place]

    def _mean(self, name: str, *arguments: float) -> Tensor:
        self._check_gradient()
        return self._fields.mean(name, *arguments)[self._place]

    @property
    def u(self) -> Tensor:
        """The streamwise velocity less the base flow U(y), of shape (batch, [nz,] ny, nx)."""
        return self.field("u")

    @property
    def v(self) -> Tensor:
        """The wall-normal velocity, of shape (batch, [nz,] ny, nx)."""
        return self.field("v")

    @property
    def rho(self) -> Tensor:
        """The whole density, with its stratification, of shape (batch, [nz,] ny, nx)."""
        return self.field("rho")

    @property
    def w(self) -> Tensor:
        """The spanwise velocity, of shape (batch, [nz,] ny, nx); zero if the flow has none."""
        return self.field("w") if "w" in self._scheme.model.fields else torch.zeros_like(self.u)

    @property
    def vorticity(self) -> Tensor:
        """The spanwise vorticity dv/dx - du/dy, without the base flow's, shaped as `u` is."""
        return self.field("vorticity")

    def mean(self, field: Tensor) -> Tensor:
        """Average a field over the volume, allowing for the uneven spacing in y.

        Under torchrun the average covers the rows of all the processes.

        Args:
            field: Values on this flow's grid, such as `flow.rho * flow.v`.

        Returns:
            The mean for each flow, of shape (batch,).

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> flow = problem.start(problem.random_control())
            >>> torch.allclose(flow.mean(flow.u**2 + flow.v**2) / 2, flow.kinetic_energy())
            True
        """
        weights = self.weights
        device = field.device if isinstance(field, Tensor) else weights.device
        field = torch.as_tensor(field, dtype=torch.result_type(field, weights), device=device)
        return self._scheme.volume_mean(field, weights)

    def kinetic_energy(self) -> Tensor:
        """Compute the kinetic energy of the perturbation, K = mean(u^2 + v^2 + w^2) / 2.

        Returns:
            K for each flow, of shape (batch,). The base flow is not included.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> flow = problem.start(problem.random_control())
            >>> round(flow.kinetic_energy().item(), 6)  # the key k0
            0.01
        """
        return self._mean("kinetic_energy")

    def dissipation(self) -> Tensor:
        """Compute the viscous dissipation rate of the perturbation, mean(grad u : grad u) / Re.

        Returns:
            The rate for each flow, of shape (batch,).

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> flow = problem.start(problem.random_control())
            >>> bool(flow.dissipation() > 0)
            True
        """
        return self._mean("enstrophy") / self._parameters["re"]

    def nusselt(self) -> Tensor:
        """Compute the instantaneous Nusselt number, Nu = 1 + 2 Pe mean(v rho) / D.

        D is the density of the bottom wall less that of the top wall. Nu is the vertical flux of
        density over that of pure conduction, if the walls have `wall_density="fixed"`.

        Returns:
            Nu for each flow, of shape (batch,).

        Examples:
            >>> layer = dict(base_flow="rest", density="linear", wall_density="fixed", ra=5e3)
            >>> torchmix.Problem(lx=4, nx=16, ny=16, **layer).start().nusselt().item()
            1.0
        """
        return 1 + self.pe * self._mean("convective_flux")

    def sobolev(self, index: float) -> Tensor:
        """Compute the squared Sobolev norm H^-s of the density about its mean.

        Each eigenfunction of the Laplacian counts with the weight k^(-2s), where -k^2 is its
        eigenvalue. So for s > 0 the norm falls as stirring moves the density to small scales. The
        objective "mixnorm" is half of this.

        Args:
            index: s. 0 gives the variance, and 1 the square of the usual mix-norm.

        Returns:
            The squared norm for each flow, of shape (batch,).

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> flow = problem.start(problem.random_control())
            >>> torch.allclose(flow.sobolev(0), flow.mean(flow.rho**2))  # the mean of rho is 0
            True
        """
        return self._mean("sobolev", index)


def flows(
    scheme: Scheme,
    states: Sequence[Tensor],
    steps: range,
    time: Callable[[int], float],
    parameters: Parameters,
) -> Iterator[Flow]:
    """Yield a `Flow` for each of `states`, which are those after the time steps numbered `steps`.

    `time` gives the time of a step. Consecutive flows share one `Fields`, so that their fields are
    computed together. A step always has the same place in a block of the same size, so its
    round-off does not depend on which steps are passed in one call.
    """
    nbytes = scheme.state_bytes(states[0])
    size = max(1, min(_BLOCK, _BLOCK_BYTES // nbytes)) if steps[0] else 1
    size = 2 ** (size.bit_length() - 1)  # a power of 2, to divide the adjoint's usual segment
    for _, group in groupby(zip(steps, states, strict=True), lambda pair: (pair[0] - 1) // size):
        own = {(step - 1) % size: (state, time(step)) for step, state in group}
        filler = states[0].detach(), 0.0
        block = [own.get(place, filler) for place in range(size)]
        fields = Fields(scheme, [state for state, _ in block], [t for _, t in block])
        for place, (state, t) in own.items():
            yield Flow(scheme, state, t, parameters, block=(fields, place))
