"""Fields on a uniform grid over the whole channel, for pictures and export."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmix.schemes.base import Scheme
from torchmix.support.interpolation import to_samples

FIELDS = ("u", "v", "rho", "vorticity")


@dataclass(frozen=True)
class Snapshots:
    """`fields[name]` has shape (len(t), len(y), len(x)), in the frame of the walls."""

    t: NDArray[np.float64]
    x: NDArray[np.float64]
    y: NDArray[np.float64]
    fields: dict[str, NDArray[np.float32]]

    def every(self, stride: int) -> "Snapshots":
        fields = {name: values[::stride] for name, values in self.fields.items()}
        return Snapshots(self.t[::stride], self.x, self.y, fields)


@dataclass(frozen=True)
class Picture:
    """A signed field on (x, another axis), by which a control is shown."""

    values: NDArray[np.float32]
    name: str = "vorticity"
    title: str = r"vorticity $\omega$ at $t=0$"
    axis: tuple[str, float, float] = ("y", -1, 1)


class Camera:
    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._whole = scheme, scheme.lattice.whole
        self._y = torch.linspace(
            -1, 1, 2 * max(32, 3 * scheme.setup.ny // 4) + 1, dtype=torch.float64
        )
        self._points = max(64, 4 * self._whole.counts[0])

    def take(self, frames: list[tuple[float, Tensor]], member: int = 0) -> Snapshots:
        """Sample one member of each (t, state)."""
        scheme, samples = self._scheme, []
        for t, state in frames:
            spectra = torch.cat(
                [scheme.spectra(state, self._y), scheme.vorticity(state, self._y)[None]]
            )
            spectra = scheme.at_rest(spectra[:, member], t).cpu()
            whole = self._whole.take(spectra, scheme.lattice)
            samples.append(to_samples(whole, self._points).float())
        x = np.arange(self._points) * scheme.physics.lx / self._points
        fields = dict(zip(FIELDS, torch.stack(samples, 1).numpy(), strict=True))
        return Snapshots(np.array([t for t, _ in frames]), x, self._y.numpy(), fields)
