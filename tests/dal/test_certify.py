"""`certify`: saddles are left, and the curvature is the Hessian's."""

import copy

import pytest
import torch
from helpers import QUICK, gradient, scalars, small, summary

import torchmix
from torchmix.dal.loop import Loop
from torchmix.dal.options import Options

pytestmark = pytest.mark.filterwarnings("ignore:The run is under-resolved")
TINY = {"lx": 1.5, "nx": 12, "ny": 12, "dt": 0.125}  # two waves in it are too short to be best


def freed(cell, whole, **options):
    """The optimum of a short cell, which is a critical point of the whole channel."""
    control = torchmix.optimise(cell, **options).control.detach()
    return whole.space.transfer(control[None], cell.space)[0]


def dense_curvature(problem, control, symmetric):
    x, sign = control.detach().flatten(), -1 if problem.objective.maximise else 1
    hessian = torch.autograd.functional.hessian(problem, control.detach()).view(len(x), -1)
    multiplier = gradient(problem, control).flatten() @ x / (x @ x)
    fixed = [x, *(shift.flatten() for shift in problem.space.shifts(control.detach()) * symmetric)]
    rest = torch.linalg.qr(torch.stack(fixed, 1), "complete")[0][:, len(fixed) :]
    values = sign * (torch.linalg.eigvalsh(rest.T @ hessian @ rest) - multiplier)
    return float(values.min() / multiplier.abs())


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"objective": torchmix.Objective(terminal=lambda flow: -flow.sobolev(1), maximise=True)},
        {"density": lambda x, y: -y / 2 + 0.05 * (8 * torch.pi * x / 3).cos()},
    ],
)
def test_it_leaves_a_saddle_and_reports_the_lowest_eigenvalue(keys):
    whole = small(**TINY, **keys)
    saddle = freed(whole.replace(wavenumber=2), whole, tol=1e-8)
    found = torchmix.optimise(whole, init=saddle, certify=True)
    first = next(row["curvature"] for row in found.history if "curvature" in row)
    sign = -1 if whole.objective.maximise else 1
    assert first < 0 < found.curvature and found.converged
    assert sign * found.J < sign * float(whole(saddle))
    expected = dense_curvature(whole, found.control, "density" not in keys)
    assert found.curvature == pytest.approx(expected, rel=0.03, abs=1e-3)


def test_it_resumes_from_any_iteration_to_the_bit():
    whole, options = small(**TINY), Options(certify=True)
    saddle = freed(whole.replace(wavenumber=2), whole, tol=1e-8)
    loop = Loop(whole, options, saddle)
    states = [copy.deepcopy(loop.state_dict()) for _ in loop.run()]
    measured = [n for n, row in enumerate(loop.history) if "curvature" in row]
    for n in (measured[0] - 1, measured[0], measured[-1] - 1, measured[-1]):
        again = Loop(whole, options, saddle)
        again.load_state_dict(states[n])
        list(again.run())
        assert again.history == loop.history


def test_a_finished_run_resumes_with_it_and_without(cli):
    cli(*QUICK, "hydra.run.dir=run")
    assert "curvature" not in summary("run")
    assert "true local optimum" in cli("resume=run", "certify=true").text
    assert scalars("run")["1_optimisation/curvature"][-1][1] == pytest.approx(
        summary("run")["curvature"]
    )
    cli("resume=run", "certify=false")
    assert summary("run")["converged"] and "curvature" not in summary("run")


def test_a_stopped_search_is_not_certified():
    problem = small(**TINY)
    steps = torchmix.optimise(problem).iterations
    with pytest.warns(UserWarning, match="Not certified"):
        found = torchmix.optimise(problem, certify=True, max_iters=steps)
    assert found.curvature is None and not found.converged


@pytest.mark.parametrize("key", ["scheme=staggered", "objective=background"])
def test_refusals(cli, key):
    assert "second derivatives" in cli(*QUICK, key, "certify=true", ok=False).text


@pytest.mark.slow
def test_the_papers_seven_waves_are_a_saddle_of_the_whole_channel():
    whole = torchmix.Problem(ri=0.2)
    found = torchmix.optimise(whole, init=freed(whole.replace(wavenumber=7), whole), certify=True)
    assert next(row["curvature"] for row in found.history if "curvature" in row) < -0.05
    assert found.converged and found.curvature > 0 and found.J < 2.3e-2
    with pytest.warns(UserWarning, match="Not converged"):
        further = torchmix.optimise(whole, init=found.control, tol=1e-30, max_iters=400)
    assert found.J - further.J < 2e-5
