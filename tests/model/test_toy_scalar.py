"""The steps of "Add a scalar" in docs/contributing.md, followed for a dye."""

import pytest
import torch
from helpers import gradient, relative, small
from toys import Dye

import torchmix
from torchmix.feedback.starts import Starts
from torchmix.model import SCALARS

SPANWISE = {"lz": 2.0, "nx": 8, "nz": 6}
FIXED = {"wall_density": "fixed", "wall_dye": "fixed"}
pytestmark = pytest.mark.filterwarnings("ignore:The run is under-resolved")


@pytest.fixture(autouse=True)
def registered():
    usual = SCALARS[:]
    SCALARS.append(Dye)
    yield
    SCALARS[:] = usual


def spread(name):
    return lambda flow: flow.mean(flow.field(name) ** 2 * (1 + flow.y))


def later(problem, duration=1.0):
    return problem.advance(problem.start(problem.random_control().detach()), duration)


@pytest.mark.parametrize(
    ("kernels", "keys"),
    [
        ("fused", {}),
        ("fused", FIXED),
        ("torch", {}),
        ("torch", SPANWISE | FIXED),
        pytest.param("fused", SPANWISE, marks=pytest.mark.slow),
    ],
)
def test_a_second_scalar_tracks_rho_and_has_its_gradient(kernels, keys):
    flow = later(problem := small(kernels=kernels, dye_pe=50, **keys))
    assert relative(flow.field("dye"), flow.rho) < 1e-12 < relative(flow.rho, problem.start().rho)
    control = problem.random_control()
    of_dye, of_rho = (
        gradient(problem.replace(objective=spread(n)), control) for n in ("dye", "rho")
    )
    assert relative(of_dye, of_rho) < 1e-12


def test_it_has_its_own_walls_and_peclet_number():
    """At Ri = 0 the density is passive too, so the dye is the density of another flow."""
    pe, dye_pe = (torch.tensor(20.0, dtype=torch.float64, requires_grad=True) for _ in range(2))
    both = small(spread("dye"), ri=0, dye_pe=dye_pe, wall_dye="fixed", kernels="torch")
    other = small(spread("rho"), ri=0, pe=pe, wall_density="fixed", kernels="torch")
    assert relative(later(both).field("dye"), later(other).rho) < 1e-12
    (both(both.random_control()) + other(other.random_control())).backward()
    assert relative(dye_pe.grad, pe.grad) < 1e-11


def test_it_leaves_the_flow_as_it_was():
    control = small().random_control()
    with_dye = gradient(small(dye_pe=10, kernels="torch"), control)
    assert small().physics.model.scalar_names == ("rho",)
    assert relative(with_dye, gradient(small(kernels="torch"), control)) < 1e-12


@pytest.mark.parametrize("kernels", ["torch", pytest.param("fused", marks=pytest.mark.slow)])
def test_a_flow_may_have_no_scalar(kernels):
    control = small().random_control()
    passive = gradient(small("energy", ri=0, kernels="torch"), control)
    SCALARS.clear()
    problem = small("energy", kernels=kernels)
    assert len(problem.solver.origin()) == 1
    assert relative(gradient(problem, control), passive) < 1e-12


def test_files_and_starts_carry_it(tmp_path):
    problem = small(dye_pe=20, kernels="torch", control="force")
    flow = later(problem)
    flow.save(tmp_path / "flow.npz")
    for base in (flow, tmp_path / "flow.npz"):
        again = problem.replace(base_state=base).start()
        assert relative(again.samples().dye, flow.samples().dye) < 1e-10
    start = Starts(spin_up=0.5).draw(problem.replace(dye_pe=50), [0])
    assert relative(start.field("dye"), start.rho) < 1e-12
    shots = torchmix.simulate(problem.replace(dye_pe=50), None, 0.3).snapshots([0.3])
    assert abs(shots.fields["dye"] - shots.fields["rho"]).max() < 1e-6  # in float32


def test_what_cannot_take_it_says_so():
    with pytest.raises(torchmix.InputError, match="staggered has no dye"):
        small(scheme="staggered", dye_pe=50)
    with pytest.raises(torchmix.InputError, match="no field salt: give one of u, v, rho, dye"):
        small(dye_pe=50).start().field("salt")
