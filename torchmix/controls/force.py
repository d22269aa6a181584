"""`control=force`: a body force that varies in space and time."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmix.controls.base import Meter
from torchmix.controls.forcing import Forcing
from torchmix.model import Parameters
from torchmix.physics import Physics
from torchmix.processes import exchange
from torchmix.schemes.base import TakesBodyForce
from torchmix.schemes.snapshots import Picture
from torchmix.support.errors import InputError


class BodyForce(Forcing):
    """A body force as the control.

    The pressure absorbs all but its divergence-free part, so it is expanded in the same functions
    of y as the velocity.
    """

    names, read_as, needs, default_rms = ("fx", "fy", "fz"), "force", TakesBodyForce, 0.02
    admissible = "divergence-free forces that this problem allows"
    scheme: Any

    @staticmethod
    def speeds(physics: Physics, rms: float) -> tuple[float, float]:
        return min(0.7 * rms * physics.horizon, math.sqrt(rms)), 0.0

    def source(self, batch: Tensor, t: Tensor, parameters: Parameters) -> Tensor | None:
        # The share of each step that comes before the end
        shares = ((self.end - t[:-1]) / t.diff()).clamp(0, 1).round(decimals=8)
        if not shares[0]:
            return None
        levels = torch.stack([t[:-1], (t[:-1] + t[1:]) / 2, t[1:]], 1).flatten()
        shares = self.scheme.cast(shares.repeat_interleave(3))[:, None, None]
        force = self._in_frame(self._sampled(batch, levels)[0] * shares, levels)
        return self.scheme.force_source(force.unflatten(1, (-1, 3)).permute(1, 2, 0, 3, 4))

    def _from_action(self, samples: Tensor) -> Tensor:
        """Project a force (batch, component, [z], y, x), sampled like `flow.u`, on the basis."""
        lattice, rows = self.scheme.lattice, len(self.scheme.y)
        along, across = lattice.dealiased
        shape = (
            len(self.arrays),
            *[across] * lattice.spanwise,
            len(self.scheme.y[exchange.own(rows)]),
            along,
        )
        if samples.shape[1:] != shape or not len(samples):
            raise InputError(
                f"The action has shape {tuple(samples.shape)}, but a force takes a batch of "
                f"{shape}: {', '.join(self.arrays)}, each on the grid of flow.u."
            )
        spectra = lattice.spectrum(samples.transpose(0, 1), rows)[..., self.held]
        return self.scheme.project_force(spectra, self.held)

    def meter(self, batch: Tensor, t: Tensor, parameters: Parameters) -> Meter:
        """Make a function of (state, n) that gives the force's input power <f . u> at `t[n]`."""
        scheme, modes = self.scheme, self.held
        weighted = self._in_frame(self._at(batch, t), t) * scheme.multiplicity[modes]
        forces = scheme.force_source(weighted.transpose(0, 1)[:, None])[:, 0].unbind()
        return lambda state, n: scheme.sum_modes(
            (state[:, :, :, modes] * forces[n]).sum((0, 1, 4, 5))
        )

    def picture(self, control: Tensor) -> Picture:
        """A side view of the wall-normal force, at the time when it is strongest."""
        shots = self.film(control, torch.linspace(0, self.end, 17), 65).side(self.physics.lx)
        fy = shots.fields["fy"]
        n = int((fy**2).reshape(len(fy), -1).sum(1).argmax())
        return Picture(fy[n], "force", f"force $f_y$ at $t={shots.t[n]:.3g}$")
