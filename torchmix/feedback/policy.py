"""The default policy: one small network, which each actuator applies to the readings around it."""

import math
from itertools import product

import torch
from torch import Tensor, nn


def _resampling(count: int, points: int) -> Tensor:
    """(count, points): trigonometric interpolation between the middles of equal parts."""
    m = torch.arange(count // 2 + 1, dtype=torch.float64)
    old, new = ((torch.arange(n, dtype=m.dtype) + 0.5) / n for n in (count, points))
    shares = (1 + ((m > 0) & (2 * m < count))) / m.new_tensor(count)
    return torch.cos(2 * math.pi * (new - old[:, None])[..., None] * m) @ shares


def _neighbours(counts: tuple[int, ...], reach: int | None) -> Tensor:
    """(actuator, neighbour): the flat indices of those within `reach` of each, in one order."""
    places = torch.arange(math.prod(counts)).view(counts)
    shifts = (
        range(n) if reach is None or 2 * reach >= n else range(-reach, reach + 1) for n in counts
    )
    axes = tuple(range(len(counts)))
    return torch.stack([places.roll(shift, axes).flatten() for shift in product(*shifts)], 1)


def _places(counts: tuple[int, ...]) -> Tensor:
    """(actuator, 2 or 4): the cosine and sine of its angle round the cell, along each axis."""
    turns = ((torch.arange(n, dtype=torch.float64) + 0.5) / n for n in counts)
    angles = 2 * math.pi * torch.stack(torch.meshgrid(*turns, indexing="ij"), -1).flatten(0, -2)
    return torch.cat([angles.cos(), angles.sin()], 1)


class Shared(nn.Module):
    """From readings (batch, *`readings`) to commands (batch, *`commands`). Untrained, it gives 0.

    Its weights are shared along x and z: shifted readings give shifted commands, unless each
    actuator is `placed`: told where it is. `scales` has the usual size of each channel of readings.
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
        for axis, each in enumerate(self._each, 1):
            matrix = _resampling(readings[axis], each * commands[axis])
            self.register_buffer(f"resampling_{axis}", matrix, persistent=False)
        self.register_buffer("neighbours", _neighbours(commands[1:], reach), persistent=False)
        self.register_buffer("scales", scales.view(-1, *[1] * len(self._each)))
        inputs = readings[0] * math.prod(self._each) * self.get_buffer("neighbours").shape[1]
        places = _places(commands[1:])
        self.register_buffer("places", places if placed else places[:, :0], persistent=False)
        inputs += self.get_buffer("places").shape[1]
        self.hidden = nn.Sequential(
            nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.last, self.direct = (
            nn.Linear(width, commands[0]),
            nn.Linear(inputs, commands[0], False),
        )
        for parameter in (*self.last.parameters(), *self.direct.parameters()):
            nn.init.zeros_(parameter)

    def forward(self, readings: Tensor) -> Tensor:
        scales = self.get_buffer("scales")
        seen = readings.to(scales.dtype) / scales
        for axis, each in enumerate(self._each, 1):  # an actuator's own sensors become channels
            seen = seen.movedim(axis + 1, -1) @ self.get_buffer(f"resampling_{axis}")
            seen = seen.unflatten(-1, (-1, each)).movedim((-1, -2), (1, axis + 2)).flatten(1, 2)
        seen = seen.flatten(2).mT[:, self.get_buffer("neighbours")].flatten(2)
        # Adam moves every weight alike, so a sum over many inputs is scaled down.
        seen = seen * min(1, 8 / math.sqrt(seen.shape[-1]))
        seen = torch.cat([seen, self.get_buffer("places").expand(len(seen), -1, -1)], -1)
        commands = self.last(self.hidden(seen)) + self.direct(seen)
        return commands.mT.unflatten(2, self._commands[1:])
