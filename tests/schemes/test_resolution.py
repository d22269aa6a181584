"""The default grid follows the flow that will develop, and a flow that outgrows its grid warns."""

import math
import warnings

import pytest
import torch

import torchmix
from torchmix.adjoint.monitor import TAIL_LIMIT, Accuracy
from torchmix.grid.samples import Samples
from torchmix.schemes import resolution

BENARD = {"wall_density": "fixed", "density": "linear", "base_flow": "rest", "dtype": "float32"}
LONG = pytest.mark.slow


def convect(t_end, **keys):
    """The mean Nu of rolls that grow from a weak start, and the grid."""
    problem = torchmix.Problem("nusselt", **BENARD, **keys, lx=3, horizon=t_end)
    k = 2 * math.pi / 3
    rolls = problem.control_from(
        lambda x, y: (
            0.04 * y * (y**2 - 1) * (k * x).cos(),
            0.01 * k * (1 - y**2) ** 2 * (k * x).sin(),
        )
    )
    return float(problem(rolls)), problem.grid


@pytest.mark.parametrize(
    "walls, ra, pr",
    [
        ("no_slip", 8e4, 0.7),
        ("free_slip", 1e4, 7),
        pytest.param("no_slip", 1e6, 7, marks=LONG),
        pytest.param("free_slip", 1e6, 0.7, marks=LONG),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_default_grid_gives_the_nusselt_number(walls, ra, pr):
    nusselt, grid = convect(20, walls=walls, ra=ra, pr=pr)
    finer = {"nx": 5 * grid.nx // 4, "ny": 5 * grid.ny // 4, "dt": grid.dt / 1.5}
    assert nusselt == pytest.approx(convect(20, walls=walls, ra=ra, pr=pr, **finer)[0], rel=1e-3)
    assert nusselt > 1.5


@pytest.mark.parametrize("key", ["nx", "ny"])
def test_thermal_layers_that_outgrow_the_grid_warn(key):
    with pytest.warns(UserWarning, match=rf"under-resolved.*{key}=\d"):
        convect(20, ra=1e5, pr=1, **{key: 12})


def test_a_mean_density_hides_no_tail():
    def tails(mean):
        density = {"density": lambda x, y: mean - torch.tanh(40 * y)}
        problem = torchmix.Problem(**density, ri=0, k0=1e-20, pe=1e5, nx=4, ny=24, horizon=1)
        problem.evaluate(0 * problem.random_control()[None], accuracy=(found := Accuracy()))
        return found.tails

    assert tails(0)[1] > TAIL_LIMIT
    assert tails(1000) == pytest.approx(tails(0), rel=1e-6)


def test_the_first_stirrings_of_a_heated_flow_do_not_warn():
    keys = BENARD | {"base_flow": "poiseuille", "re": 150, "pe": 100, "ri": -0.5, "lx": math.pi}
    problem = torchmix.Problem(**keys, control="heating", horizon=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The run is under-resolved")
        flow = torchmix.simulate(problem, lambda x, t: (0.05 * t**2 * (2 * x).cos(), 0 * x), 2)
    assert flow.series["K"][-1] > 0


def test_grid_and_step_follow_a_base_state():
    y, x = torch.linspace(-1, 1, 33).double(), torch.arange(16).double() * math.pi / 8
    still, wave = torch.zeros(33, 16).double(), x.cos() * torch.ones(33, 1)

    def grid(u, rho):
        field = Samples({"u": u, "v": still} | ({} if rho is None else {"rho": rho}), y=y, x=x)
        return torchmix.Problem(base_flow="rest", ri=1, lx=2 * math.pi, base_state=field).grid

    calm = grid(still, 0 * wave - y[:, None] ** 3 / 3 + y[:, None])
    for lively in (grid(still + (1 - y[:, None] ** 2), None), grid(still, wave / 2)):
        assert lively.nx > 1.5 * calm.nx and lively.dt < calm.dt / 2


@pytest.mark.parametrize("lz", [None, 2])
def test_moderate_convection_costs_less_than_the_papers_flow(lz):
    def work(**keys):
        grid = torchmix.Problem(lx=2 * math.pi, lz=lz, **keys).grid
        return math.prod(grid.sizes.values()) / grid.dt

    assert work(**BENARD, ra=8e4, pr=0.7) < work()


def test_a_scaled_grid_is_rounded_up_and_keeps_its_least_sizes():
    sizes, even = {"nx": 50, "ny": 21, "nz": 10}, resolution.per_axis((3, 2), 2, 2)
    assert resolution.scaled(sizes, 0.5) == {"nx": 25, "ny": 11, "nz": 5}
    assert resolution.scaled(sizes, 0.5, multiple=even, least=10) == {"nx": 30, "ny": 12, "nz": 10}
    assert resolution.scaled({"nx": 8, "ny": 8}, {"nx": 2, "ny": 1}) == {"nx": 16, "ny": 8}
