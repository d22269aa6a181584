"""A scheme reads its own field back exactly, and a foreign one to its order."""

import math

import pytest
import torch
from helpers import relative, small


def rough(problem):
    """Every function in y has as much as any other."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(problem.control_shape, generator=generator, dtype=torch.float64) / 200


@pytest.mark.parametrize(("ny", "wavenumber"), [(8, 1), (15, 2), (32, 3), (63, 1), (200, 2)])
def test_the_staggered_field_comes_back(tmp_path, ny, wavenumber):
    problem = small(scheme="staggered", ny=ny, wavenumber=wavenumber, horizon=0.1, dt=0.02)
    control = rough(problem)
    problem.space.write(tmp_path / "field.npz", control)
    field = problem.velocity(control)
    for found in (
        problem.load_control(tmp_path / "field.npz").detach(),
        problem.control_from(field.u, field.v, x=field.x, y=field.y),
    ):
        assert relative(found, control) < 1e-12
        assert float(problem(found)) == pytest.approx(float(problem(control)), rel=1e-12)


def test_a_field_passes_between_the_schemes_to_second_order(tmp_path):
    spectral, errors = small(ny=48), []
    control = spectral.random_control().detach()
    spectral.space.write(tmp_path / "smooth.npz", control)
    for ny in (64, 128):
        staggered = small(scheme="staggered", ny=ny)
        read = staggered.load_control(tmp_path / "smooth.npz").detach()
        staggered.space.write(tmp_path / "mesh.npz", read)
        errors.append(relative(spectral.load_control(tmp_path / "mesh.npz").detach(), control))
    assert math.log2(errors[0] / errors[1]) > 1.85
