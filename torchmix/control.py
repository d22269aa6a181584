"""Controls: initial velocities as real tensors whose kinetic energy is sum(control^2) / 2.

A control has shape (functions in y, 2 * modes - 1), with or without a leading batch axis. Its
columns are the streamwise mean, then the real and imaginary parts of each mode.
"""

import math

import torch
from torch import Tensor

from torchmix.interpolation import Profile, change_cell
from torchmix.optim import sphere
from torchmix.schemes.base import Scheme

_NOISE_SHAPE = (12, 1024)  # sines in y, modes in x
_NOISE_SCALE = 4.0  # wavenumber of the Gaussian filter: about that of the optima
_MEAN_NOISE = 0.5


def shape(scheme: Scheme) -> tuple[int, int]:
    return scheme.functions, 2 * scheme.modes - 1


def to_coefficients(controls: Tensor) -> Tensor:
    mean, waves = controls[..., :1], controls[..., 1:] / math.sqrt(2)
    pairs = torch.cat([mean, torch.zeros_like(mean), waves], -1)
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)))


def from_coefficients(coefficients: Tensor) -> Tensor:
    pairs = torch.view_as_real(coefficients).flatten(-2)
    return torch.cat([pairs[..., :1], pairs[..., 2:] * math.sqrt(2)], -1)


def energy(control: Tensor) -> float:
    return float(sphere.total(control.detach().cpu().double().flatten().square())) / 2


def with_energy(control: Tensor, k0: float) -> Tensor:
    return control * (2 * k0 / sphere.total(control.flatten().square())).sqrt()


def project(scheme: Scheme, velocity: Profile, wavenumber: int = 1) -> Tensor:
    """The controls nearest to a batch of velocities given on a cell of lx / `wavenumber`."""
    return from_coefficients(
        scheme.project_velocity(
            lambda y: change_cell(velocity(y), wavenumber, scheme.wavenumber, scheme.modes)
        )
    )


def profile(scheme: Scheme, controls: Tensor) -> Profile:
    """(u, v) of a batch of controls, on the scheme's own cell."""
    velocity = scheme.cast(to_coefficients(controls.detach()))
    density = velocity.new_zeros(1, *scheme.laplacian.shape)
    state = scheme.pack(velocity, density)
    return lambda y: scheme.spectra(state, y)[:2].cpu().to(torch.complex128)


def transfer(controls: Tensor, source: Scheme, target: Scheme) -> Tensor:
    """A batch of controls on another grid, cell or scheme. It is linear, so tangents move too."""
    return project(target, profile(source, controls), source.wavenumber)


def noise(scheme: Scheme, seed: int) -> Tensor:
    """Smoothed Gaussian noise of energy 1. A seed gives the same field on every grid."""
    generator = torch.Generator().manual_seed(seed)
    amplitude = torch.randn(_NOISE_SHAPE, generator=generator, dtype=torch.complex128)
    k = torch.arange(_NOISE_SHAPE[1], dtype=torch.float64) * scheme.k[1]
    n = torch.arange(1, _NOISE_SHAPE[0] + 1, dtype=torch.float64) * (math.pi / 2)
    scale = max(_NOISE_SCALE, float(scheme.k[1]))
    amplitude *= torch.exp(-((k / scale) ** 2 + (n[:, None] / 12) ** 2) / 2)
    amplitude /= torch.hypot(k, n[:, None])  # a streamfunction, so that the velocity is white
    amplitude[:, 0] = _MEAN_NOISE * amplitude[:, 0].real

    def velocity(y: Tensor) -> Tensor:
        y = y[:, None]
        sines, window = torch.sin(n * (y + 1)), 1 - y**2
        psi = (window * sines).to(amplitude) @ amplitude
        u = (window * n * torch.cos(n * (y + 1)) - 2 * y * sines).to(amplitude) @ amplitude
        return torch.stack([u, -1j * k * psi])[:, None]

    return with_energy(project(scheme, velocity, scheme.wavenumber)[0], 1.0)


def dominant_wavenumber(scheme: Scheme, control: Tensor) -> int:
    """The most energetic m >= 1, counted over the whole channel."""
    spectrum = scheme.power(to_coefficients(control.detach())).sum(0)
    return (int(spectrum[1:].argmax()) + 1) * scheme.wavenumber
