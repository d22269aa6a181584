"""Detail that is finer than the sampling is cut, with a warning, and never acts as coarse."""

import math

import numpy as np
import pytest
import torch
from helpers import relative, small

import torchmix
from torchmix import InputError

K = 2 * math.pi / 3  # of the longest wave in `small`
SHORT = {"forcing_modes": 2, "forcing_k": 5}
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:.*onto the divergence-free", "ignore:.*wrong by 1% or more"
)


def ramp(t):
    return torch.sin(torch.pi * t) ** 2


def push(x, y, t):
    return ramp(t) * (1 - y**2) * (1 + torch.cos(K * x)), 0 * x


# Each is a wave that point samples on the problem's grid would take for a constant.
FINE = {
    "x": lambda x, y, t: ramp(t) * (1 - y**2) * torch.cos(16 * K * x),
    "y": lambda x, y, t: ramp(t) * (1 - y**2) ** 2 * torch.cos(96 * torch.acos(y)),
    "t": lambda x, y, t: ramp(t) * (1 - y**2) * torch.cos(2 * torch.pi * 40 * t),
}


@pytest.mark.parametrize("axis", FINE)
def test_a_fine_wave_in_a_function_does_nothing(axis):
    problem = small("energy", control="force", **SHORT, dt=0.05)
    with pytest.warns(UserWarning, match=f"detail in {axis} .* is cut"):
        cost = problem(lambda *at: (push(*at)[0] + FINE[axis](*at), 0 * at[0]))
    assert relative(cost, problem(push)) < 1e-3  # aliased, it would double J


@pytest.mark.parametrize("axis", "yt")
def test_a_fine_wave_in_a_file_does_nothing(axis, tmp_path):
    problem = small("energy", control="force", **SHORT, dt=0.05)
    t = torch.linspace(0, 1, 1001 if axis == "t" else 21).double()
    y, x = torch.linspace(-1, 1, 33 if axis == "t" else 1501).double(), torch.arange(6) / 2
    at = torch.meshgrid(t, y, x.double(), indexing="ij")[::-1]
    fine = (
        FINE["t"](*at) if axis == "t" else ramp(at[2]) * torch.cos(300 * at[1]) * (1 - at[1] ** 2)
    )
    np.savez(path := tmp_path / "f.npz", t=t, y=y, x=x, fx=push(*at)[0] + fine, fy=0 * fine)
    with pytest.warns(UserWarning, match=f"detail in {axis} .* is cut"):
        assert relative(problem(path), problem(push)) < 1e-3


def test_walls_in_three_dimensions():
    problem = small("energy", control="wall", **SHORT, lz=2, nz=4, nx=8, ny=16)
    slide = problem(lambda x, z, t: (ramp(t), 0 * x))
    with pytest.warns(UserWarning, match="detail in z"):
        rough = problem(lambda x, z, t: (ramp(t) * (1 + torch.cos(4 * torch.pi * z)), 0 * x))
    assert relative(rough, slide) < 1e-10


def test_a_narrow_actuator_acts_alike_wherever_it_is_and_has_its_gradient():
    problem = small("energy", control="force", **SHORT)

    def cost(centre, size):
        return problem(
            lambda x, y, t: (0 * x, size * torch.exp(-(((x - centre) / 0.02) ** 2) - 9 * y**2))
        )

    size = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    with pytest.warns(UserWarning, match="detail in x"):
        here, there, ahead, behind = (
            cost(1.5, size),
            cost(1.59, 2),
            cost(1.5, 2.01),
            cost(1.5, 1.99),
        )
    assert relative(here.detach(), there) < 2e-3  # each is sampled to 3e-4, and J is quadratic
    assert relative(torch.autograd.grad(here, size)[0], (ahead - behind) / 0.02) < 1e-6


def test_noise_cannot_be_sampled():
    with pytest.raises(InputError, match="random"):
        small(control="wall", **SHORT)(lambda x, t: (ramp(t) * torch.randn_like(x), 0 * x))


def test_a_forcing_without_waves_or_too_fast_for_the_step_is_named():
    with pytest.warns(UserWarning, match="forcing_k=2 allows no wave along x"):
        small(control="wall", forcing_k=2)
    with pytest.warns(UserWarning, match="too long for forcing_modes=20"):
        small(control="force", forcing_modes=20, forcing_k=5)


def test_batches_and_functions_become_controls():
    problem = small(control="force", **SHORT)
    control = problem.control_from(push)
    assert relative(problem.control_from([push, push])[1], control) < 1e-14
    options = {"tol": 10, "max_iters": 0}
    assert (
        pytest.approx(torchmix.optimise(problem, init=control, **options).J, rel=1e-12)
        == torchmix.optimise(problem, init=push, **options).J
    )

    def roll(x, y):
        return -4 * y * (1 - y**2) * torch.sin(K * x), -K * (1 - y**2) ** 2 * torch.cos(K * x)

    x, y = torch.arange(8).double() * 3 / 8, torch.linspace(-1, 1, 65).double()[:, None]
    batch = small().control_from(*(torch.stack([part, 2 * part]) for part in roll(x, y)))
    assert relative(batch[1], 2 * small().control_from(roll)) < 1e-10
