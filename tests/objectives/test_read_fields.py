"""A field is the same, with all its derivatives, however many states are read together."""

import pytest
import torch
from helpers import relative, small

from torchmix.objectives.flow import Fields, Flow

SPAN = {"lz": 2.0, "nx": 8, "nz": 6}


def states_of(problem, count):
    like, generator = (
        problem.initial_state(torch.zeros(2, *problem.control_shape)),
        torch.Generator(),
    )
    return torch.randn(count, *like.shape, dtype=like.dtype, generator=generator.manual_seed(0))


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"control": "wall", "ny": 18},
        {"walls": "free_slip", "wall_density": "fixed"},
        {"scheme": "staggered"},
        SPAN,
        SPAN | {"control": "wall", "wall_density": "fixed", "kernels": "torch"},
    ],
)
def test_a_block_has_the_fields_and_gradients_of_lone_states(keys):
    problem = small(**keys)
    scheme, times, states = problem.scheme, [0.0, 0.3, 1.1], states_of(problem, 3).requires_grad_()
    block = Fields(scheme, states.unbind(), times)
    for name in ("u", "v", "rho", "vorticity", *["w"] * ("lz" in keys)):
        lone = [Fields(scheme, [x], [t]).field(name)[0] for x, t in zip(states, times, strict=True)]
        assert all(field.is_contiguous() for field in block.field(name)) or "lz" in keys
        found, expected = torch.stack(block.field(name)), torch.stack(lone)
        slopes = (
            torch.autograd.grad(x.pow(3).sum(), states, retain_graph=True)[0]
            for x in (found, expected)
        )
        assert relative(found.detach(), expected.detach()) < 1e-12 and relative(*slopes) < 1e-12


def test_higher_derivatives_and_vmap_of_a_block():
    problem = small(ny=8, kernels="torch", **SPAN)

    def fields(states, frame):
        block = Fields(problem.scheme.having(frame=frame), states.unbind(), [0.3, 0.7])
        return torch.stack([*block.field("u"), *block.field("rho")])

    point = states_of(problem, 2).requires_grad_(), torch.tensor(0.4).double().requires_grad_()
    assert torch.autograd.gradcheck(fields, point, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(fields, point, fast_mode=True, check_fwd_over_rev=True)
    both = torch.stack([point[0], -2 * point[0]]).detach()
    mapped = torch.func.vmap(fields, (0, None))(both, point[1])
    assert torch.allclose(mapped[1], fields(both[1], point[1]))


def test_the_mean_of_what_only_broadcasts_to_a_field():
    problem = small()
    flow = Flow(problem.scheme, states_of(problem, 1)[0], 0.0, problem.numbers())
    for field in (0.1, flow.ri, flow.x, flow.y**2, flow.rho > 0, flow.u.float()):
        whole = torch.ones_like(flow.u) * field
        expected = (whole * flow.weights).mean(-1).sum(-1)
        assert torch.allclose(flow.mean(field), expected, rtol=1e-12, atol=1e-13)
