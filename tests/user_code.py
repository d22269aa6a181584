"""What a user might name in a `_target_`."""

import torch

import torchmix


def upper_half(height=0.0):
    """Lift as much dense fluid as possible above `height`."""
    return torchmix.Objective(
        terminal=lambda flow: flow.mean((flow.rho + 0.5) * torch.sigmoid(10 * (flow.y - height))),
        maximise=True,
        name="upper_half",
    )


def broken():
    return lambda flow: 1 / 0


def jet(y):
    return torch.cos(torch.pi * y / 2)
