"""Available potential energy, by sorting the density."""

import numpy as np
import pytest
import torch

from torchmix.objectives.sorting import available_potential
from torchmix.schemes.spectral.basis import quadrature


def test_stable_layers_have_no_available_energy():
    y, weights = quadrature(40)
    rho = -torch.tanh(5 * y - 1)[:, None].expand(-1, 12)
    assert available_potential(rho, y) < 1e-15
    overturned = float(-2 * (rho[:, 0] * y) @ weights)  # sorting -rho turns it upside down
    assert float(available_potential(-rho, y)) == pytest.approx(overturned, rel=1e-3)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_folded_field_matches_a_sort_of_fine_cells(smooth):
    def field(y, points):
        x = torch.arange(points, dtype=torch.float64) * 2 * torch.pi / points
        return torch.sin(3 * y[:, None] + x) * torch.cos(2 * x) - y[:, None] / 2

    fine = (torch.arange(1000, dtype=torch.float64) + 0.5) / 500 - 1
    cells = field(fine, 96)
    heights = (torch.arange(cells.numel(), dtype=torch.float64) + 0.5) * 2 / cells.numel() - 1
    background = (cells.flatten().sort(descending=True).values * heights).mean()
    expected = float((cells * fine[:, None]).mean() - background)
    y, _ = quadrature(48)
    found = available_potential(field(y, 96).expand(2, 3, -1, -1), y, smooth=smooth)
    assert found.numpy() == pytest.approx(np.full((2, 3), expected), rel=1e-3)


@pytest.mark.parametrize("size", [0.4, 1e-3, 1e-9])
def test_a_tilted_interface_has_its_closed_form(size):
    """Displacing any stable profile by h(x) adds mean(h^2) / 4 to P, for a unit jump."""
    y, _ = quadrature(400)
    height = size * ((torch.arange(400, dtype=torch.float64) + 0.5) / 200 - 1)
    rho = -torch.erf((y[:, None] - height) / 0.05) / 2
    assert float(available_potential(rho, y)) / size**2 == pytest.approx(1 / 12, rel=1e-3)


@pytest.mark.parametrize("size", [2, 1e-2, 1e-9])
def test_the_compiled_sum_is_the_same(size):
    y, _ = quadrature(30)
    x = torch.arange(50, dtype=torch.float64) * 2 * torch.pi / 50
    rho = size * torch.sin(3 * y[:, None] + x) * torch.cos(2 * x) - torch.tanh(2 * y[:, None])
    fast, plain = (float(available_potential(rho, y, compiled=flag)) for flag in (True, False))
    assert fast == pytest.approx(plain, rel=1e-13 / size, abs=0)
