import numpy as np
from helpers import gradient, small

from torchmix.schemes.spectral import records
from torchmix.schemes.spectral.records import RecordPool
from torchmix.support import machine


def place(array):
    return array.ctypes.data


def test_a_freed_record_serves_again_even_for_fewer_steps():
    pool = RecordPool()
    long, short = (pool.take((steps, 64), np.float32) for steps in (9, 4))
    places = place(long), place(short)
    del long, short
    first, second, third = (pool.take((3, 64), np.float32) for _ in range(3))
    assert (place(second), place(first)) == places
    assert place(third) not in places
    assert first.shape == second.shape == (3, 64)


def test_a_new_record_frees_what_other_grids_hoard(monkeypatch):
    monkeypatch.setattr(records, "_IDLE_BYTES", 1000)
    large, little, new = RecordPool(), RecordPool(), RecordPool()
    large.take((4, 64), np.float64), little.take((1, 64), np.float64)
    assert (large._bytes, little._bytes) == (2048, 512)
    new.take((1, 8), np.float64)
    assert (large._bytes, little._bytes) == (0, 512)


def test_recomputed_steps_share_one_record_on_two_threads(monkeypatch):
    monkeypatch.setattr("torchmix.schemes.spectral.kernels.stepper._LARGE", 0)
    problem = small(nx=64, ny=40, horizon=8, dt=0.05, memory_gb=0.012)
    segments, made, empty = problem.solver.segments(), [], records.empty
    assert sum(not part.recorded for part in segments) > 20
    monkeypatch.setattr(records, "empty", lambda *given: made.append(given) or empty(*given))
    with machine.threads(2):
        gradient(problem, problem.random_control())
    assert len(made) <= len({(len(part.steps), part.recorded) for part in segments})
