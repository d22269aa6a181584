"""The fused kernels against the Torch path."""

import pytest
import torch
from helpers import gradient, relative, small
from hypothesis import example, given, settings
from hypothesis import strategies as st

from torchmix.schemes.spectral.kernels import stepper
from torchmix.support import machine


def everything(kernels, batch, **keys):
    """J, and its gradients in the control, in (ri, re, pe) and in the base flow."""
    numbers = torch.tensor([0.3, 50, 80], dtype=torch.float64, requires_grad=True)
    shape = torch.tensor([1.0, 0.3], dtype=torch.float64, requires_grad=True)
    problem = small(
        lambda flow: (
            flow.sobolev(1) + flow.mean(flow.u**2 * (1 + flow.y) + (flow.v + flow.w) * flow.rho)
        ),
        **dict(zip(("ri", "re", "pe"), numbers, strict=True)),
        base_flow=lambda y: shape[0] * (1 - y**2) + shape[1] * y,
        horizon=0.04,
        dt=0.02,
        kernels=kernels,
        **keys,
    )
    controls = torch.stack([problem.random_control(seed).detach() for seed in range(batch)])
    costs = problem(controls.requires_grad_())
    on_controls, on_numbers, on_shape = torch.autograd.grad(costs.sum(), [controls, numbers, shape])
    return costs.detach(), on_controls, on_numbers * numbers.detach(), on_shape


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@example(nx=4, ny=8, nz=4, batch=1, dtype="float64", threads=3)
@example(nx=97, ny=67, nz=None, batch=2, dtype="float64", threads=2)
@given(
    nx=st.integers(4, 70),
    ny=st.integers(8, 70),
    nz=st.none() | st.integers(4, 13),
    batch=st.integers(1, 3),
    dtype=st.sampled_from(["float64", "float32"]),
    threads=st.integers(1, 3),
)
def test_fused_and_torch_agree(nx, ny, nz, batch, dtype, threads):
    grid = {"nx": nx, "ny": ny} | ({"nx": 4 + nx % 17, "nz": nz, "lz": 2.0} if nz else {})
    expected = everything("torch", batch, **grid, dtype=dtype)
    with machine.threads(threads), pytest.MonkeyPatch.context() as patch:
        patch.setattr(stepper, "_SHARE", 1)
        found = everything("fused", batch, **grid, dtype=dtype)
    for ours, theirs in zip(found, expected, strict=True):
        assert relative(ours, theirs) < {"float64": 1e-11, "float32": 5e-4}[dtype]


def test_the_count_of_threads_changes_no_bit(monkeypatch):
    monkeypatch.setattr(stepper, "_SHARE", 1)
    problem = small(nx=40, ny=40, horizon=0.3)
    expected = gradient(problem, control := problem.random_control())
    with machine.threads(3):
        assert torch.equal(gradient(problem, control), expected)


def test_a_member_that_blows_up_spoils_no_other_and_subnormals_return():
    problem = small()
    control = problem.random_control().detach()
    costs = problem.evaluate(torch.stack([control * torch.nan, control]))
    assert costs[0].isnan() and relative(costs[1], problem(control)) < 1e-14
    assert torch.tensor(1e-40) * 2 > 0
