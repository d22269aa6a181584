"""Long forcings: their functions of time are right, and no tensor is of a count's square."""

import math

import numpy as np
import pytest
import torch
from helpers import gradient, relative, small
from largest import largest_tensor

from torchmix.controls import series
from torchmix.grid.interpolation import hermite

WALLS = {"control": "wall", "forcing_k": 3, "nx": 8, "ny": 12}
pytestmark = pytest.mark.filterwarnings("ignore:dt=.* is too long")


def uneven(count):
    t = (1 + 0.8 * torch.arange(count, dtype=torch.float64).sin()).cumsum(0)
    return (t - t[0]) / (t[-1] - t[0])


@pytest.mark.parametrize("count", [2, 3, 7, 900])
def test_blocks_of_cubics_are_the_whole_matrix(count):
    nodes, t = uneven(count), torch.linspace(0, 1, 1300, dtype=torch.float64)
    values = torch.randn(count, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    blocks = list(series.cubics(nodes.tolist(), t))
    for n, whole in enumerate(hermite(nodes, t), 1):
        found = torch.cat([block[n] @ values[block.used] for block in blocks])
        assert relative(found, whole @ values) < 1e-13


@pytest.mark.parametrize("t", [uneven(700), torch.linspace(0, 1, 700, dtype=torch.float64)])
def test_a_sum_of_sines_is_recovered(t):
    generator = torch.Generator().manual_seed(0)
    amplitudes = torch.randn(150, 2, 3, dtype=torch.complex128, generator=generator)
    sines = math.sqrt(2) * torch.sin(math.pi * t[:, None] * torch.arange(1, 151))
    samples = series.weighted_sum(sines, amplitudes[None])[0]
    assert relative(series.fitted_sines(150, t, samples), amplitudes) < 1e-12


def test_a_file_of_many_samples_needs_no_square_matrix(tmp_path):
    """Its waves alias to zero on 2048 equal intervals."""
    t, x = np.linspace(0, 1, 2**14 + 1), np.arange(4) * 3 / 4
    speed = 0.1 * np.sin(2048 * np.pi * t)[:, None] * np.cos(2 * np.pi * x / 3)
    np.savez(tmp_path / "long.npz", t=t, x=x, u_bottom=speed, u_top=speed)
    with largest_tensor() as largest:
        problem, control = small(**WALLS, dt=1 / 4096).following(tmp_path / "long.npz")
        rms = problem.space.summary(control)["forcing_rms"]
        problem.space.write(tmp_path / "again.npz", control)
    assert largest.size < len(t) ** 2 / 50
    assert rms == pytest.approx(0.05, rel=1e-3)  # cubics through 16 samples of a wave
    assert abs(np.load(tmp_path / "again.npz")["u_top"][:, 0] - speed[:, 0]).max() < 1e-12


def test_many_sines_are_recomputed_for_the_same_gradient(monkeypatch):
    problem = small(**WALLS, forcing_modes=200)
    control, saved = problem.random_control(), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: saved.append(x.shape) or x, lambda x: x
    ):
        recomputed = gradient(problem, control)
    assert not any(shape[-2:] == (problem.steps + 1, 200) for shape in saved)
    monkeypatch.setattr("torchmix.controls.forcing._STORED_SINES", 200)
    assert torch.equal(recomputed, gradient(problem, control))


def test_a_forcing_too_large_to_write_is_refused_at_the_start(cli, monkeypatch):
    monkeypatch.setattr("torchmix.support.machine.memory_gb", lambda: 16.0)
    text = cli("control=force", "forcing_modes=10000", ok=False).text
    assert "With forcing_modes=10000" in text and "Running in" not in text
