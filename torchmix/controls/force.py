"""A body force. Only its divergence-free part acts, so its channels are those of the velocity."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmix.controls.forcing import Forcing, mix
from torchmix.schemes.snapshots import Picture
from torchmix.support import team


class BodyForce(Forcing):
    names, spread = ("fx", "fy", "fz"), 1.0
    admissible = "divergence-free forces that this problem allows"

    @property
    def channels(self) -> int:
        return self.scheme.functions

    def _heights(self, rows: int) -> Tensor:
        rows = rows or 2 * self.scheme.setup.ny + 1
        return -torch.linspace(0, torch.pi, rows, dtype=torch.float64).cos()

    def _to_spectra(self, channels: Tensor, y: Tensor) -> Tensor:
        return self.scheme.velocity(self._widened(channels), y)[..., self.modes]

    def _from_spectra(self, spectra: Callable[[Tensor], Tensor], nodes: Tensor) -> Tensor:
        return self.scheme.project_velocity(spectra, self.scheme, self.modes)

    def source(self, batch: Tensor, t: Tensor, re: Tensor) -> Tensor | None:
        # The share of each step that comes before the end
        shares = ((self.end - t[:-1]) / t.diff()).clamp(0, 1).round(decimals=8)
        if not shares[0]:
            return None
        levels = torch.stack([t[:-1], (t[:-1] + t[1:]) / 2, t[1:]], 1).flatten()
        values = self._in_time(levels)[0] * shares.repeat_interleave(3)[:, None]
        force = self._in_frame(mix(values, self._coefficients(batch)), levels)
        return self.scheme.force_source(force.unflatten(1, (-1, 3)).permute(1, 2, 0, 3, 4))

    def meter(self, batch: Tensor, t: Tensor, re: Tensor) -> Callable[[Tensor, int], Tensor]:
        scheme, modes = self.scheme, self.modes
        weighted = self._in_frame(self._at(batch, t), t) * scheme.multiplicity[modes]
        forces = scheme.force_source(weighted.transpose(0, 1)[:, None])[:, 0].unbind()
        return lambda state, n: team.total((state[:, :, :, modes] * forces[n]).sum((0, 1, 3, 4, 5)))

    def picture(self, control: Tensor) -> Picture:
        shots = self.film(control, torch.linspace(0, self.end, 17), 65).side(self.physics.lx)
        fy = shots.fields["fy"]
        n = int((fy**2).reshape(len(fy), -1).sum(1).argmax())
        return Picture(fy[n], "force", f"force $f_y$ at $t={shots.t[n]:.3g}$")
