"""Refusing `torch.func` where a result is not a tensor, and so has no batch and no derivative."""

from typing import Any

import torch
from torch import Tensor

from torchmix.physics import Physics
from torchmix.support import checks, transforms
from torchmix.support.errors import InputError


def refuse_vmap(name: str, physics: Physics, control: Any = None) -> None:
    """Raise if `physics` or `control` varies under `vmap`, for the public function `name`."""
    if not transforms.transformed():
        return
    y = torch.linspace(-1, 1, 5, dtype=torch.float64)
    values = physics.number_tensor(), physics.velocity(y), physics.density_spectrum(y), control
    if any(isinstance(value, Tensor) and len(checks.members(value)) > 1 for value in values):
        raise InputError(
            f"{name} cannot run under vmap: call it in a loop. problem(control), problem.start "
            "and problem.advance can."
        )


def refuse_transforms(name: str) -> None:
    """Raise under any transform of `torch.func`, for a function `name` that runs autograd."""
    if transforms.transformed():
        raise InputError(
            f"{name} cannot run under vmap, grad or another transform of torch.func: call it "
            "outside, and apply the transform to problem(control) or problem.advance."
        )
