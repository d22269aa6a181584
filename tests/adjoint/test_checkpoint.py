"""`torch.utils.checkpoint` around a user's code leaves the gradient as it was."""

from functools import partial

import pytest
import torch
from helpers import relative, small
from torch.utils.checkpoint import checkpoint

import torchmix

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # of the coarse grid
TINY = {"nx": 8, "ny": 12, "horizon": 0.3}
KEEPING_NOTHING = partial(checkpoint, use_reentrant=False)


def call(function, *args):
    return function(*args)


def loop_gradient(run_stage, read_outside=False, **keys):
    """dJ/d(gain, speed of the base flow) for three stages that read the flow and act on it."""
    numbers = torch.ones(2, dtype=torch.float64, requires_grad=True)
    problem = small(control="wall", base_flow=lambda y: numbers[1] * (1 - y * y), **TINY | keys)
    flow, cost = problem.start(problem.replace(control="initial").random_control().detach()), 0

    def stage(flow, gain):
        reading = ((flow.v + flow.vorticity * flow.rho) * flow.weights).sum(1, keepdim=True)
        later = problem.advance(flow, 0.2, gain * reading.expand(-1, 2, -1))
        return later, later.mean(later.u**2) + flow.kinetic_energy()

    for _ in range(3):
        before, (flow, part) = flow, run_stage(stage, flow, numbers[0])
        cost = cost + part + (before.mean(before.v**2 + flow.rho**3) if read_outside else 0)
    cost.backward()
    return numbers.grad


@pytest.mark.parametrize("read_outside", [False, True])
@pytest.mark.parametrize("keys", [{}, {"nx": 128, "ny": 72, "dt": 0.05}], ids=["small", "large"])
def test_each_stage_of_a_feedback_loop(keys, read_outside):
    plain, saved = (loop_gradient(run, read_outside, **keys) for run in (call, KEEPING_NOTHING))
    assert relative(saved, plain) < 1e-12


def test_a_flow_from_a_reentrant_checkpoint_is_refused():
    with pytest.raises(torchmix.InputError, match="use_reentrant=False"):
        loop_gradient(partial(checkpoint, use_reentrant=True))


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize(
    "keys",
    [{"objective": "background"}, {"objective": "energy", "horizon": 0.8, "memory_gb": 2e-4}],
    ids=["sorted", "replayed"],
)
def test_from_a_control_to_its_cost(keys, reentrant):
    problem, calls = small(**TINY | keys), []

    def cost(control):
        calls.append(None)
        flow = problem.advance(problem.start(control), 0.1)
        return problem(control) + flow.mean(flow.u**2)[0]

    plain, saved = problem.random_control(), problem.random_control()
    cost(plain).backward()
    checkpoint(cost, saved, use_reentrant=reentrant).backward()
    assert relative(saved.grad, plain.grad) < 1e-12 and len(calls) == 3
