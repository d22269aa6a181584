"""`Samples` carry fields of any name, and released pickles of their forerunner still load."""

import math
import pickle

import numpy as np
import pytest
import torch

from torchmix.grid.lattice import Lattice
from torchmix.grid.samples import Samples
from torchmix.storage import arrays

Y = torch.linspace(-1, 1, 5, dtype=torch.float64)


def flow(lz):
    """A flow with a w even in 2D, and a second scalar; and its spectra."""
    lattice, generator = Lattice((3.0, lz), (3, 2 if lz else 1)), torch.Generator().manual_seed(0)
    spectra = torch.randn(5, len(Y), lattice.size, dtype=torch.complex128, generator=generator)
    spectra.imag[..., 0] = 0
    named = dict(zip(("u", "v", "w", "rho", "tracer"), spectra, strict=True))
    return Samples.of_spectra(named, lattice, Y), spectra


@pytest.mark.parametrize("lz", [None, 2.0])
def test_any_field_goes_through_a_file_and_back_to_its_spectrum(tmp_path, lz):
    samples, spectra = flow(lz)
    arrays.write_samples(tmp_path / "a.npz", samples, base_flow=Y, walls="no_slip")
    again = arrays.read_velocity(tmp_path / "a.npz", 3.0, 2.0)
    assert again.scalars == ["rho", "tracer"] and (again.lx, again.lz) == (3.0, lz)
    assert torch.equal(again.tracer, samples.tracer)
    assert torch.allclose(again.spectra(again.fields), spectra, rtol=0, atol=1e-14)


def test_snapshots_keep_every_scalar(tmp_path):
    frame = flow(2.0)[0].mapped(lambda values: values[None], t=[0.0]).as_snapshots()
    film = Samples.joined([frame] * 3).every(2)
    arrays.write_snapshots(tmp_path / "a.npz", film.side(6.0))
    file = arrays.read_snapshots(tmp_path / "a.npz")
    assert file.keys() == {"format_version", *"tyx", "rho", "tracer"}
    assert file["tracer"].shape == (2, 5, 12) and file["tracer"].dtype == np.float32
    np.testing.assert_array_equal(file["tracer"][1, :, 6:], frame.tracer[0, 0])


def test_an_absent_field_is_named():
    samples = Samples({"u": torch.ones(5, 4)}, y=Y, x=torch.arange(4.0))
    assert samples.w is samples.rho is samples.lz is None and math.isclose(samples.energy, 0.5)
    with pytest.raises(AttributeError, match="no tracer: their fields are u"):
        _ = samples.tracer


def test_the_fields_of_a_released_base_state_unpickle():
    given = flow(2.0)[0]
    state = {"lx": 3.0, "lz": 2.0, "y": Y, "rho": None, "rho_remarks": (), "planes": None}
    state |= {name: given.fields[name] for name in "uvw"}
    new_object = b"\x80\x02ctorchmix.importing.velocity\nVelocity\n)\x81"
    loaded = pickle.loads(new_object + pickle.dumps(state, 2)[2:-1] + pickle.BUILD + pickle.STOP)
    assert type(loaded) is Samples and not loaded.scalars and loaded.energy == given.energy
    assert torch.equal(loaded.z, given.z) and torch.equal(loaded.x, given.x)
