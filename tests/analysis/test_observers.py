import threading

import numpy as np
import pytest
import torch
from helpers import small

import torchmix
from torchmix.analysis import budgets
from torchmix.support import machine

HEATED = {"wall_density": "fixed", "density": "linear", "ri": -1}
CASES = [{}, HEATED, {"control": "force"}, {"lz": 2, "nx": 8, "nz": 4}]


@pytest.fixture
def threads_seen(monkeypatch):
    seen, see = set(), budgets.Diagnostics.see
    monkeypatch.setattr(
        budgets.Diagnostics, "see", lambda *given: (seen.add(threading.get_ident()), see(*given))
    )
    return seen


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("keys", CASES)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_second_thread_measures_the_same(keys, mode, threads_seen):
    problem = small(**{"ri": 0.2} | keys)
    control = problem.random_control()
    with machine.threads(2), mode():
        shared = torchmix.simulate(problem, control, 12).series
        assert torch.get_num_threads() == 2
    assert threads_seen and threading.get_ident() not in threads_seen
    alone = torchmix.simulate(problem, control, 12).series
    assert threading.get_ident() in threads_seen
    for name, column in alone.items():  # sums may come in another order, and rates divide by dt
        np.testing.assert_allclose(shared[name], column, rtol=1e-9, atol=1e-13, err_msg=name)


def test_a_failure_there_is_raised_here(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(budgets.Diagnostics, "see", fail)
    problem, before = small(), threading.active_count()
    with machine.threads(2):
        with pytest.raises(MemoryError):
            torchmix.simulate(problem, problem.random_control(), 1)
        assert torch.get_num_threads() == 2
    assert threading.active_count() == before
