"""Which files a process of a team reads only its own planes of."""

import numpy as np
import pytest
import torch

from torchmix.importing import divided

FIELD = np.random.default_rng(0).normal(size=(6, 7, 4))
OURS = {"format_version": 1, "x": np.arange(4) * 0.75, "z": np.arange(6) / 3, "rho": 2 * FIELD}
OURS |= {"y": -np.cos(np.linspace(0, np.pi, 7)), **dict.fromkeys("uvw", FIELD)}


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("torchmix.processes.team._now.share", (1, 3))
    return tmp_path / "final.npz"


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_process_keeps_its_own_planes(path, save):
    save(path, **OURS)
    field = divided.read(path, 3, 2)
    assert torch.equal(field.rho, torch.from_numpy(2 * FIELD[2:4])) and len(field.z) == 6
    assert field.lattice.share == (1, 3) and field.lattice.counts == (2, 3)


@pytest.mark.parametrize(
    "change",
    [
        {"format_version": 2},
        {"x": OURS["x"] / 2},
        {"z": OURS["z"] + 0.1},
        {"y": OURS["y"][::-1]},
        {"y": OURS["y"] / 2},
        {"u": FIELD.astype(np.float32)},
        {"v": np.asfortranarray(FIELD)},
        {"w": np.where(np.arange(6)[:, None, None], FIELD, np.nan)},  # in another's plane
        {"rho": FIELD[0]},
        {"density": FIELD},
    ],
)
def test_any_other_file_is_left_to_the_general_reader(path, change):
    np.savez(path, **OURS | change)
    assert divided.read(path, 3, 2) is None


def test_so_is_a_damaged_or_missing_one(path):
    assert divided.read(path, 3, 2) is None
    np.savez(path, **OURS)
    path.write_bytes(path.read_bytes().replace(FIELD[4].tobytes(), FIELD[3].tobytes(), 1))
    assert divided.read(path, 3, 2) is None
