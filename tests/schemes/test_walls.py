"""Free slip, fixed density and convection, against independent values; and their gradients."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from helpers import WALLS, gradient, oblique_velocity, relative, sliding, small, worst_errors
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmix

BENARD = {"wall_density": "fixed", "density": "linear", "base_flow": "rest"}
KINDS = [
    {"walls": walls, "wall_density": density, "control": control}
    for walls in ("no_slip", "free_slip")
    for density in ("no_flux", "fixed")
    for control in ("initial", "state", "force", "wall", "heating")
    if (walls, control) != ("free_slip", "wall") and (density, control) != ("no_flux", "heating")
]


def slipping(problem, case):
    def velocity(x, y):
        s = math.pi * (y + 1) / 2
        u, v = case["mean"][0] * (1 + s.cos()), 0
        for m, _, a, _, j, phase in case["modes"]:
            k = 2 * math.pi * m / case["lx"]
            u = u + a * j * math.pi / 2 * (j * s).cos() * (k * x + phase).cos()
            v = v + a * k * (j * s).sin() * (k * x + phase).sin()
        return u, v

    return problem.control_from(velocity)


def layered(problem, case):
    def rho(x, y, z):
        waves = (
            a * torch.cos(2 * math.pi * (m * x / case["lx"] + n * z / case["lz"]) + phase)
            for m, n, a, phase in case["spots"]
        )
        return -y / 2 + (1 - y**2) ** 2 * (1 + y / 2) * sum(waves)

    x, z = (np.arange(8) * length / 8 for length in problem.lattice.lengths)
    return problem.control_from(*oblique_velocity(x, np.linspace(-1, 1, 201), z, case), rho=rho)


CASES = {
    "slipping": ("initial", slipping),
    "layered": ("state", layered),
    "heated": ("heating", lambda problem, case: partial(sliding, case=case)),
}


def errors(name, **grid):
    case, (control, build) = WALLS[name], CASES[name]
    keys = {key: value for key, value in case.items() if key in torchmix.problem.problem_keys()}
    problem = torchmix.Problem(**keys, control=control, horizon=case["t_end"], **grid)
    series = torchmix.simulate(problem, build(problem, case), case["t_end"]).series
    return worst_errors(series, case)


@pytest.mark.parametrize(
    "name", ["slipping", "heated", pytest.param("layered", marks=pytest.mark.slow)]
)
def test_default_resolution_matches_dedalus(name):
    assert max(errors(name).values()) < 1e-3


def test_three_dimensions_match_dedalus():
    assert max(errors("layered", nx=24, ny=40, nz=24, dt=0.125).values()) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, grid",
    [
        ("slipping", {"nx": 64, "ny": 96, "dt": 0.02}),
        ("heated", {"nx": 64, "ny": 64, "dt": 0.01}),
        ("layered", {"nx": 32, "ny": 56, "nz": 32, "dt": 0.04}),
    ],
)
def test_fine_grids_converge_to_dedalus(name, grid):
    assert max(errors(name, **grid).values()) < 3e-5  # ten times the references' own doubt


@pytest.mark.parametrize(
    "walls, ra, k",
    [("no_slip", 1707.7618, 3.11632 / 2), ("free_slip", 27 * math.pi**4 / 4, math.pi / 8**0.5)],
)
def test_onset_of_convection(walls, ra, k):
    def growth(ra):
        problem = torchmix.Problem(**BENARD, walls=walls, ra=ra, lx=2 * math.pi / k, nx=4, ny=24)
        return torchmix.stability(problem).growth_rate

    assert growth(ra * (1 - 1e-6)) < 0 < growth(ra * (1 + 1e-6))


def test_eigenvalue_of_heated_poiseuille_flow():
    keys = BENARD | {"base_flow": "poiseuille", "re": 50, "pe": 35, "ri": -0.5}
    found = torchmix.stability(torchmix.Problem(**keys, lx=2 * math.pi / 1.5, nx=4))
    assert (found.growth_rate, found.frequency) == pytest.approx((0.02019454, 1.10477584), abs=1e-7)


def test_steady_rolls():
    problem = torchmix.Problem(
        lambda flow: flow.nusselt(), **BENARD, ra=1e4, pr=1, lx=4, horizon=200
    )
    k = math.pi / 2
    rolls = problem.control_from(
        lambda x, y: (
            0.4 * y * (y**2 - 1) * (k * x).cos(),
            0.1 * k * (1 - y**2) ** 2 * (k * x).sin(),
        )
    )
    assert float(problem(rolls)) == pytest.approx(2.648664, rel=1e-5)


@pytest.mark.parametrize(
    "re, pe, ri, kx, kz, horizon, gain",
    [(1000, 1000, 0.01, 0.5, 1.5, 20, 265.615), (500, 350, 0.2, 1, 2, 8, 30.4320)],
)
def test_growth_of_the_total_energy(re, pe, ri, kx, kz, horizon, gain):
    keys = BENARD | {"base_flow": "couette", "re": re, "pe": pe, "ri": ri, "horizon": horizon}
    box = {"lx": 2 * math.pi / kx, "lz": 2 * math.pi / kz, "nx": 4, "nz": 4, "ny": 40}
    problem = torchmix.Problem("gain", **keys, **box, control="state", k0=1e-12, dt=0.25)
    only = torch.from_numpy((problem.lattice.waves[0] == 1) & (problem.lattice.waves[1] == 1))
    control = problem.random_control().detach() * only.repeat_interleave(2)[1:]
    optimiser = torchmix.SphereLBFGS([control.requires_grad_()])

    def closure():
        (cost := -problem(control)).backward()
        return cost

    for _ in range(12):
        cost = optimiser.step(closure)
    assert -float(cost) == pytest.approx(gain, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: "-".join(kind.values()))
@settings(max_examples=3, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 1000),
    ri=st.sampled_from([-0.4, 0.3]),
    lz=st.sampled_from([None, 2.0]),
    objective=st.sampled_from(["mixnorm", "dissipation", "nusselt"]),
)
def test_gradients_match_differences(kind, seed, ri, lz, objective):
    objective = (
        "energy" if objective == "nusselt" and kind["wall_density"] != "fixed" else objective
    )
    keys = kind | {"nx": 8, "ny": 12, "lz": lz, "nz": lz and 6, "horizon": 0.4}
    keys |= (
        {} if kind["control"] in ("initial", "state") else {"forcing_k": 3.5, "forcing_modes": 2}
    )
    numbers = torch.tensor([ri, 50, 40], dtype=torch.float64, requires_grad=True)

    def build(numbers, kernels="fused"):
        return small(
            objective,
            **keys,
            **dict(zip(("ri", "re", "pe"), numbers, strict=True)),
            kernels=kernels,
        )

    problem = build(numbers)
    control = problem.random_control(seed)
    on_control, on_numbers = torch.autograd.grad(problem(control), (control, numbers))
    assert relative(gradient(build(numbers.detach(), "torch"), control), on_control) < 1e-11
    towards = on_control * control.norm() / on_control.norm() + problem.random_control(seed + 1) / 2
    along = (numbers * on_numbers.sign()).detach() * numbers.sign()

    @torch.no_grad()
    def central(h):
        ahead, behind = (build(numbers + s * along)(control + s * towards) for s in (h, -h))
        return (ahead - behind) / (2 * h)

    slope = ((on_control * towards).sum() + on_numbers @ along).detach()
    assert float((4 * central(1e-3) - central(2e-3)) / 3) == pytest.approx(float(slope), rel=1e-8)


@pytest.mark.parametrize(
    "keys, named",
    [
        ({"walls": "free_slip", "control": "wall"}, "walls=no_slip"),
        ({"control": "heating"}, "wall_density=fixed"),
        ({"control": "heating", "wall_density": "fixed", "max_power": 1}, "max_power"),
        ({"control": "state", "ri": 0}, "ri=0"),
        ({"objective": "nusselt"}, "wall_density=fixed"),
        ({"objective": "background", "ri": -1}, "ri > 0"),
        ({"scheme": "staggered", "walls": "free_slip"}, "walls=free_slip"),
        ({"scheme": "staggered", "wall_density": "fixed"}, "wall_density=fixed"),
        ({"scheme": "staggered", "control": "state"}, "control=state"),
        ({"ra": 1e4}, "wall_density=fixed"),
        ({"pr": 7, "pe": 100}, "contradicts pe=100"),
        ({"ra": 1e4, "ri": 0.3, "wall_density": "fixed"}, "contradicts ri=0.3"),
    ],
)
def test_refusals(keys, named):
    with pytest.raises(torchmix.InputError, match=named):
        torchmix.Problem(**keys)


def test_rayleigh_and_prandtl_numbers():
    still = torchmix.Problem(**BENARD, ra=8e4, pr=0.7)
    assert still.physics.numbers == pytest.approx((-0.5, (8e4 / 0.7) ** 0.5 / 2, 5.6e4**0.5 / 2))
    sheared = still.replace(base_flow="couette", re=100)
    assert sheared.physics.numbers == pytest.approx((-8e4 / (8 * 100 * 70), 100, 70))
    assert sheared.physics.rayleigh == pytest.approx(8e4)


@pytest.mark.filterwarnings("ignore")  # the least energy is in the finest modes
def test_sense_turns_the_search_round():
    least, most = (torchmix.optimise(small("energy", sense=s), tol=1e-2).J for s in ("min", None))
    assert least < most / 2
