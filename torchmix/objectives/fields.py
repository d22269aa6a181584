"""What is read off states, for several times at once: that is several times as fast as for each."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmix.processes import team
from torchmix.schemes.base import Scheme

_ON_GRID = ("u", "v", "rho", "w")


class Fields:
    """States of one shape, at their `times`. It computes only what is asked for."""

    def __init__(self, scheme: Scheme, states: Sequence[Tensor], times: Sequence[float]) -> None:
        self._scheme, self._states, self._times = scheme, states, times
        self._known: dict[Any, Any] = {}

    def field(self, name: str) -> Sequence[Tensor]:
        """One of `Flow`'s fields, at each time."""
        if not torch.is_grad_enabled() and self._states[0].requires_grad:
            with torch.inference_mode(False), torch.enable_grad():  # for a later reader
                self.field(name)
        if name not in self._known:
            scheme, lattice, count = self._scheme, self._scheme.lattice, len(self._states)
            if name == "vorticity":
                spectra = {name: scheme.vorticity(self._state)}
            elif count > 1:
                spectra = {name: scheme.spectrum(self._state, _ON_GRID.index(name))}
            else:  # the calls cost more than the arithmetic
                spectra = dict(zip(_ON_GRID, scheme.spectra(self._state), strict=False))
            stacked = (
                torch.stack(list(spectra.values())) if len(spectra) > 1 else spectra[name][None]
            )
            times = torch.tensor(self._times, dtype=torch.float64).view(-1, 1, 1, 1)
            at_rest = scheme.at_rest(stacked.unflatten(1, (count, -1)), times)
            values = lattice.samples(at_rest, lattice.dealiased)
            self._known |= zip(
                spectra,
                map(Tensor.unbind, values.unbind() if len(values) > 1 else [values.squeeze(0)]),
                strict=True,
            )
        return self._known[name]

    def mean(self, name: str, *arguments: float) -> Sequence[Tensor]:
        """A volume mean, by a method below or of the scheme, at each time."""
        if (key := (name, *arguments)) in self._known:
            return self._known[key]
        method = getattr(self, f"_{name}", None) or getattr(self._scheme, name)
        values = method(self._state, *arguments).view(len(self._states), -1).unbind()
        if len(values) > 1:  # a lone flow may outlive a backward pass, or a `no_grad`
            self._known[key] = values
        return values

    @property
    def _state(self) -> Tensor:
        if len(self._states) > 1 and "state" not in self._known:
            self._known["state"] = torch.cat(list(self._states), self._scheme.batch_axis)
        return self._known.get("state", self._states[0])

    def _carried(self, state: Tensor) -> Tensor:
        """2 mean(v rho) / D."""
        scheme = self._scheme
        flux = scheme.covariance(scheme.spectrum(state, 1), scheme.spectrum(state, 2))
        return flux * scheme.cast(2 / (scheme.physics.drop if scheme.drop is None else scheme.drop))

    def _sobolev(self, state: Tensor, index: float) -> Tensor:
        power = self._scheme.squares(self._scheme.density_coefficients(state))
        # The first coefficient is the mean, whose eigenvalue is zero.
        weighted = power.flatten(1)[:, 1:] * self._scheme.laplacian.flatten()[1:] ** -index
        return team.total(weighted.sum(1))
