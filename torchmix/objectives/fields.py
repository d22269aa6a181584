"""What is read off states, for several times at once: that is several times as fast as for each."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchmix.processes import team
from torchmix.schemes.base import Scheme
from torchmix.support import isolation, transforms

_ON_GRID = ("u", "v", "rho", "w")
_SMALL = 2**17  # bytes of a lone state, for which the calls cost more than the arithmetic


class Fields:
    """States of one shape, at their `times`. It computes only what is asked for.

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
        """That of this field, at rest; or a stack of those that come with it."""
        scheme, state, lattice = self._scheme, self._state, self._scheme.lattice
        if name == "vorticity":
            return [name], scheme.vorticity(state) * self._phase()[:, None]
        if len(self._states) == 1 and scheme.state_bytes(state) < _SMALL:
            return _ON_GRID, scheme.spectra(state) * self._phase()[:, None]
        if not (read := self._known.get("reader")):
            read = scheme.reader(state, self._phase(), lattice.room(lattice.dealiased))
            self._known["reader"] = read
        return [name], read(_ON_GRID.index(name))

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
        flux = scheme.covariance(read(1), read(2))
        return flux * scheme.cast(2 / (scheme.physics.drop if scheme.drop is None else scheme.drop))

    def _sobolev(self, state: Tensor, index: float) -> Tensor:
        power = self._scheme.squares(self._scheme.density_coefficients(state))
        # The first coefficient is the mean, whose eigenvalue is zero.
        weighted = power.flatten(1)[:, 1:] * self._scheme.laplacian.flatten()[1:] ** -index
        return team.total(weighted.sum(1))
