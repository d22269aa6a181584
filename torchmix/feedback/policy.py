"""The default feedback policy: one small network that every actuator applies to its readings."""

import math
from typing import Any

import torch
from torch import Tensor, nn


def _resampled(values: Tensor, points: int) -> Tensor:
    """Interpolate periodic samples along the last axis to `points` samples, by Fourier series.

    Both sets of samples lie at the midpoints of equal parts of the period.
    """
    if (count := values.shape[-1]) == points:
        return values
    m = torch.arange(count // 2 + 1, dtype=values.dtype, device=values.device)
    shares = 1 + ((m > 0) & (2 * m < count))
    shift = torch.exp(1j * math.pi * m * (1 / points - 1 / count))
    spectrum = torch.fft.rfft(values, norm="forward") * shares * shift
    return torch.fft.ifft(spectrum, points, norm="forward").real


def _offsets(counts: tuple[int, ...], reach: int | None) -> Tensor:
    """The offsets from an actuator to those within `reach` of it, as flat periodic indices.

    `counts` are the numbers of actuators along ([z], x). A `reach` of None takes them all.
    """
    offsets = torch.zeros(1, dtype=torch.long)
    for n in counts:
        first, last = (0, n - 1) if reach is None or 2 * reach >= n else (-reach, reach)
        offsets = (offsets[:, None] * n + torch.arange(first, last + 1) % n).flatten()
    return offsets


def _places(counts: tuple[int, ...]) -> Tensor:
    """Each actuator's position in the periodic cell, as the cosine and sine of its phase.

    The shape is (actuator, 2), or (actuator, 4) in 3D.
    """
    turns = ((torch.arange(n, dtype=torch.float64) + 0.5) / n for n in counts)
    angles = 2 * math.pi * torch.stack(torch.meshgrid(*turns, indexing="ij"), -1).flatten(0, -2)
    return torch.cat([angles.cos(), angles.sin()], 1)


class Shared(nn.Module):
    """The default feedback policy: one small network whose weights all the actuators share.

    Each actuator applies the network to the sensor readings around it. The network has two hidden
    SiLU layers, and a linear path from input to output beside them. Shifting the readings by one
    actuator along x or z shifts the commands likewise, unless `placed` is set. Before training,
    every command is zero.

    `train` builds this module unless you give it another, and returns it as `policy`.

    Args:
        readings: the shape of one flow's readings: (channel, x), or (channel, z, x) in 3D.
        commands: the shape of one flow's commands, with the same axes. The numbers of actuators and
            sensors may differ: the readings are then interpolated.
        scales: the typical magnitude of each channel of readings, which is divided by it.
        width: the number of units in each hidden layer.
        reach: how many actuators' widths an actuator sees to each side; None is the whole cell.
        placed: whether each actuator also gets its own position as an input, so that the policy can
            break the flow's symmetry under translation.

    Attributes:
        hidden: the two hidden layers.
        last: the linear layer from the hidden units to an actuator's commands.
        direct: the linear layer from an actuator's inputs straight to its commands.

    Examples:
        >>> from torchmix.feedback.policy import Shared
        >>> policy = Shared((12, 8), (2, 4), scales=torch.ones(12), width=16, reach=None)
        >>> commands = policy(torch.randn(3, 12, 8))
        >>> commands.shape, bool(commands.any())
        (torch.Size([3, 2, 4]), False)
    """

    def __init__(
        self,
        readings: tuple[int, ...],
        commands: tuple[int, ...],
        scales: Tensor,
        width: int,
        reach: int | None,
        placed: bool = False,
    ) -> None:
        super().__init__()
        self._commands = commands
        self._each = [math.ceil(n / m) for n, m in zip(readings[1:], commands[1:], strict=True)]
        self.register_buffer("offsets", _offsets(commands[1:], reach), persistent=False)
        self.register_buffer("scales", scales.view(-1, *[1] * len(self._each)))
        inputs = readings[0] * math.prod(self._each) * len(self.get_buffer("offsets"))
        places = _places(commands[1:])
        self.register_buffer("places", places if placed else places[:, :0], persistent=False)
        inputs += self.get_buffer("places").shape[1]
        self.hidden: Any = nn.Sequential(
            nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.last, self.direct = (
            nn.Linear(width, commands[0]),
            nn.Linear(inputs, commands[0], False),
        )
        for parameter in (*self.last.parameters(), *self.direct.parameters()):
            nn.init.zeros_(parameter)

    def _convolved(self, seen: Tensor, weights: Tensor) -> Tensor:
        """Apply a linear layer to the readings around each actuator, as a periodic convolution.

        `seen` is (batch, channel, [z], x), `weights` is (output, neighbour, channel), and the
        result is (batch, actuator, output). It uses the FFT, since a copy of the neighbours for
        each actuator would grow as the square of their number.
        """
        counts, axes = self._commands[1:], tuple(range(2, seen.ndim))
        kernel = weights.new_zeros(len(weights), seen.shape[1], math.prod(counts))
        kernel = kernel.index_copy(2, self.get_buffer("offsets"), weights.mT).unflatten(2, counts)
        spectra = (torch.fft.rfftn(field, dim=axes) for field in (seen, kernel))
        products = torch.einsum("bc...,oc...->bo...", *spectra)
        return torch.fft.irfftn(products, counts, axes).flatten(2).mT

    def forward(self, readings: Tensor) -> Tensor:
        """Compute the actuators' commands from the sensors' readings.

        Args:
            readings: a tensor of shape (batch, channel, x), or (batch, channel, z, x) in 3D.

        Returns:
            The commands, with the same axes. A command of 1 asks for `action_limit`.
        """
        scales, places = self.get_buffer("scales"), self.get_buffer("places")
        seen = readings.to(scales.dtype) / scales
        for axis, each in enumerate(self._each, 1):  # an actuator's own sensors become channels
            seen = _resampled(seen.movedim(axis + 1, -1), each * self._commands[axis])
            seen = seen.unflatten(-1, (-1, each)).movedim((-1, -2), (1, axis + 2)).flatten(1, 2)
        first, *later = self.hidden
        weights = torch.cat([first.weight, self.direct.weight])
        inputs = weights.shape[1] - places.shape[1]
        # Adam moves each weight by about as much, so scale down a sum over many inputs.
        seen = seen * min(1, 8 / math.sqrt(inputs))
        sums = self._convolved(seen, weights[:, :inputs].unflatten(1, (-1, seen.shape[1])))
        sums = sums + places.to(weights) @ weights[:, inputs:].T
        hidden, direct = sums.split([len(first.bias), self._commands[0]], -1)
        hidden = hidden + first.bias
        for layer in later:
            hidden = layer(hidden)
        return (self.last(hidden) + direct).mT.unflatten(2, self._commands[1:])
