"""Dealiased transforms along the channel."""

import math

import torch
from torch import Tensor

# Up to this many modes a product with the transform's matrix beats the FFT's set-up and padding.
DENSE_MODES = 48


def dealiased_points(modes: int) -> int:
    """The smallest fast FFT length on which products of two fields do not alias."""
    least = 3 * modes - 2
    return min(
        base * 2 ** max(1, math.ceil(math.log2(least / base))) for base in (1, 3, 5, 9, 15, 25)
    )


class Fourier:
    """Between `modes` coefficients, as (real, imaginary) pairs on the last axis, and `points` x.

    `analyse` is not divided by `points`, which makes it the adjoint of `synthesise` in the inner
    product that counts each mode but the mean twice.
    """

    def __init__(self, modes: int, dtype: torch.dtype, device: torch.device) -> None:
        self.modes, self.dtype, self.device = modes, dtype, device
        self.dense = modes <= DENSE_MODES
        self.points = 3 * modes if self.dense else dealiased_points(modes)
        if self.dense:
            identity = torch.eye(self.points, dtype=torch.float64)
            analysis = torch.view_as_real(torch.fft.rfft(identity)[:, :modes]).flatten(1)
            synthesis = 2 * analysis.T
            synthesis[:2] /= 2
            self._analysis = analysis.to(device, dtype).contiguous()
            self._synthesis = synthesis.to(device, dtype).contiguous()

    def buffer(self, *shape: int) -> Tensor:
        """Zeros for `synthesise`. Fill the first 2 * modes of the last axis; the rest pads."""
        width = 2 * self.modes if self.dense else self.points + 2
        return torch.zeros(*shape, width, dtype=self.dtype, device=self.device)

    def synthesise(self, buffer: Tensor) -> Tensor:
        if self.dense:
            return buffer @ self._synthesis
        spectrum = buffer.view(self.dtype.to_complex())
        return torch.fft.irfft(spectrum, n=self.points, norm="forward")

    def analyse(self, field: Tensor) -> Tensor:
        if self.dense:
            return field @ self._analysis
        return torch.fft.rfft(field).view(self.dtype)[..., : 2 * self.modes]
