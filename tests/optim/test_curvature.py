"""`lowest_curvature`, on a Rayleigh quotient, whose curvatures are gaps between eigenvalues."""

import pytest
import torch

from torchmix.optim.sphere import lowest_curvature

VALUES = torch.cat([torch.tensor([1.0, 1.0, 1.1, 1.5]), torch.linspace(2, 60, 296)]).double()
GENERATOR = torch.Generator().manual_seed(0)
VECTORS = torch.linalg.qr(torch.randn(300, 300, generator=GENERATOR, dtype=torch.float64))[0]
MATRIX = VECTORS * VALUES @ VECTORS.T
START = torch.randn(300, generator=GENERATOR, dtype=torch.float64)


def at(n, **options):
    x = 3 * VECTORS[:, n]
    return lowest_curvature(MATRIX.mv, x, MATRIX @ x, [START], **options)


@pytest.mark.parametrize("n", [2, 3, 100, 299])
def test_saddles(n):
    found = at(n, accuracy=1e-3)
    assert found.value == pytest.approx(float(1 / VALUES[n] - 1), abs=found.error)
    assert found.error <= 1e-3 and (found.direction @ VECTORS[:, :2]).norm() > 0.99


def test_a_symmetry_is_flat_unless_it_is_left_out():
    assert abs(at(0).value) < 1e-3
    assert at(0, symmetries=[VECTORS[:, 1]]).value == pytest.approx(0.1, rel=0.03)


def test_a_preconditioner_saves_products():
    plain, helped = at(2), at(2, precondition=torch.linalg.inv(MATRIX).mv)
    assert helped.value == pytest.approx(plain.value, rel=0.03)
    assert helped.products < plain.products / 2


def test_a_small_space_is_exhausted():
    values, x = torch.tensor([1.0, 2, 4]), torch.tensor([0.0, 1, 0])
    found = lowest_curvature(values.mul, x, values * x, [torch.ones(3)])
    assert (found.value, found.products) == (pytest.approx(-0.5), 2)
