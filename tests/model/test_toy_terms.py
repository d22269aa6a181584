"""The steps of "Add a term" in docs/contributing.md, followed for toys."""

import math

import numpy as np
import pytest
import torch
from helpers import DATA, QUICK, gradient, relative, small, summary
from toys import Friction, Reaction, Spin

import torchmix
from torchmix.model import TERMS
from torchmix.model.terms.base import derivative
from torchmix.schemes.spectral import weak_form
from torchmix.support.symbols import ONE, named

ALL = {"friction": 0.4, "spin": 0.7, "reaction": 0.6}
SPANWISE = {"lz": 2.0, "nx": 8, "nz": 6}
pytestmark = pytest.mark.filterwarnings("ignore:The run is under-resolved")


@pytest.fixture(autouse=True)
def registered():
    TERMS.extend([Friction, Spin, Reaction])
    yield
    del TERMS[-3:]


def cost(flow):
    return flow.sobolev(1) + flow.mean(flow.u**2 * (1 + flow.y) + (flow.v + flow.w) * flow.rho)


def derivatives(kernels, second=False, **keys):
    """J, its gradients in the control and the toys' parameters, and perhaps a Hessian product."""
    values = torch.tensor(list(ALL.values()), dtype=torch.float64, requires_grad=True)
    problem = small(
        cost, horizon=0.3, kernels=kernels, **dict(zip(ALL, values, strict=True)), **keys
    )
    control = problem.random_control()
    found = [J := problem(control), *torch.autograd.grad(J, [control, values])]
    if second:
        plain, direction = problem.replace(**ALL), problem.random_control(1).detach()
        found.append(torch.autograd.functional.hvp(plain, control, direction)[1])
    return [value.detach() for value in found]


@pytest.mark.parametrize("box", [{}, SPANWISE], ids=["2D", "3D"])
def test_every_adjoint_is_the_transpose_of_its_term(box):
    form = weak_form.WeakForm(small(**ALL, **box).physics.model)
    assert {type(term) for term in form.model.terms} == set(TERMS)
    draw = iter(np.random.default_rng(0).standard_normal(200).tolist())
    for term in form.model.terms:
        fields, (_, tests) = form.model.fields, form.quantities([term])
        flow, change, test = (
            named(zip(names, draw, strict=False)) for names in (fields, fields, tests)
        )
        there = weak_form.tangent({term: ONE}, flow, change)
        back = named(term.adjoint(flow, test))
        assert sum(test[name] * there[name] for name in tests) == pytest.approx(
            sum(change[name] * back[name] for name in fields), abs=1e-13
        ), term.name


def test_a_flow_without_the_toys_has_the_same_model():
    assert [term.name for term in small().physics.model.terms] == ["advection", "buoyancy"]
    assert "friction=0.4" in repr(small(**ALL)) and "friction" not in repr(small())


@pytest.mark.parametrize(
    ("keys", "second"),
    [
        ({}, False),
        pytest.param({}, True, marks=pytest.mark.slow),
        pytest.param(SPANWISE | {"wall_density": "fixed"}, True, marks=pytest.mark.slow),
    ],
)
def test_the_fused_kernels_take_them(keys, second):
    fused, plain = (derivatives(kernels, second, **keys) for kernels in ("fused", "torch"))
    assert max(map(relative, fused, plain)) < 1e-11


@pytest.mark.parametrize("box", [{}, pytest.param(SPANWISE, marks=pytest.mark.slow)])
def test_gradients_and_hessian_products_are_exact(box):
    control = small(**ALL, **box).random_control().detach()
    direction = small(**ALL, **box).random_control(1).detach()

    def J(point):
        keys = dict(zip(ALL, point[1:], strict=True))
        return small(cost, horizon=0.2, kernels="torch", **keys, **box)(
            control + point[0] * direction
        )

    def slope(point):
        return torch.autograd.grad(J(point := point.requires_grad_()), point)[0]

    point = torch.tensor([0, *ALL.values()], dtype=torch.float64)
    steps = 1e-4 * torch.eye(4, dtype=torch.float64)  # central differences err by about 1e-8
    differences = torch.stack([J(point + h) - J(point - h) for h in steps]) / 2e-4
    assert slope(point.clone()) == pytest.approx(differences, rel=1e-5)
    h = steps.sum(0)
    product = torch.autograd.functional.vhp(J, point, h)[1]
    assert product == pytest.approx((slope(point + h) - slope(point - h)) / 2, rel=1e-5)


def test_friction_closes_the_energy_budget():
    problem = small(**ALL, dt=0.02, kernels="torch")
    series = torchmix.simulate(problem, problem.random_control(), 0.4, check_step=False).series
    assert series["friction_loss"] == pytest.approx(-2 * ALL["friction"] * series["K"], rel=1e-10)
    rate = sum(
        series[name] for name in ("production", "buoyancy_flux", "dissipation", "friction_loss")
    )
    gained = 0.02 / 3 * (rate[:-2:2] + 4 * rate[1::2] + rate[2::2]).sum()  # Simpson's rule
    assert series["K"][-1] - series["K"][0] == pytest.approx(gained, rel=1e-4)


def test_rotation_turns_a_two_dimensional_flow():
    """A mean flow at rest relative to the walls only decays, and turns at the rate `spin`."""
    problem = small(spin=0.7, base_flow="rest", ri=0, ny=32, dt=0.05, kernels="torch")
    start = problem.start(
        problem.control_from(lambda x, y: (torch.cos(math.pi * y / 2) + 0 * x, *[0 * x * y] * 2))
    )
    later, decay = problem.advance(start, 1.0), math.exp(-(math.pi**2) / 4 / 50)
    assert relative(later.u, decay * math.cos(0.7) * start.u) < 1e-6  # RK4 errs by 1e-8
    assert relative(later.w, decay * math.sin(0.7) * start.u) < 1e-6


def test_a_two_dimensional_flow_with_w_is_a_uniform_three_dimensional_one():
    def velocity(x, y, *z):
        wave = (1 - y**2) ** 2 * torch.cos(2 * math.pi * x / 3 + y) / 10 + sum(
            0 * part for part in z
        )
        return 0 * wave, wave, y * wave

    flat, deep = (small(cost, **ALL, kernels="torch", **box) for box in ({}, {"lz": 1.0, "nz": 4}))
    assert relative(*(p(p.control_from(velocity)) for p in (flat, deep))) < 1e-12


def test_stability_has_the_term():
    keys = {"base_flow": "tanh", "ri": 0, "lx": 3.0, "nx": 4, "ny": 48}
    free, damped = (torchmix.stability(torchmix.Problem(**keys, friction=f)) for f in (0, 0.05))
    assert damped.growth_rate == pytest.approx(free.growth_rate - 0.05, abs=1e-10)


@pytest.mark.slow
def test_stability_does_not_assume_a_symmetry_that_a_term_breaks():
    keys = {"base_flow": "tanh", "shear_width": 0.5, "re": 30, "pe": 30, "ri": -1, "ny": 24}
    keys |= {"density": "linear", "wall_density": "fixed", "spin": 1.0, "lx": 7.0, "lz": 5.0}
    every = torchmix.stability(torchmix.Problem(**keys, nx=16, nz=12))
    table = every.eigenvalues
    mirrors = [
        table["growth_rate"][
            np.isclose(table["kx"], 2 * math.pi / 7) & np.isclose(table["kz"], kz)
        ][0]
        for kz in (2 * math.pi / 5, -2 * math.pi / 5)
    ]
    assert abs(mirrors[0] - mirrors[1]) > 1e-4
    with pytest.warns(UserWarning, match=f"larger growth rate, {every.growth_rate:.4g}"):
        torchmix.stability(torchmix.Problem(**keys, nx=4, nz=4))


def test_the_command_takes_a_terms_key(cli):
    cli(*QUICK, "kernels=torch", "friction=0.4", "max_iters=1", "hydra.run.dir=run")
    run = torchmix.load("run")
    assert run.problem.physics.friction == 0.4 and "friction_loss" in run.series
    assert run.problem(run.control).item() == pytest.approx(summary("run")["J"], rel=1e-6)


def test_what_cannot_take_a_term_says_so():
    with pytest.raises(torchmix.InputError, match="staggered has no friction"):
        small(scheme="staggered", friction=0.1)
    with pytest.raises(torchmix.InputError, match="another friction"):
        small(friction=0.2, kernels="torch").advance(
            small(friction=0.1, kernels="torch").start(), 0.1
        )


def test_a_two_dimensional_w_goes_through_controls_and_files(tmp_path):
    problem = small(spin=0.7, kernels="torch")
    field = problem.velocity(control := problem.random_control().detach())
    again = problem.control_from(field.u, field.v, field.w, x=field.x, y=field.y)
    # Eight-point interpolation between 257 rows errs by up to 2e-7 in the highest polynomial.
    assert field.w.abs().max() > 0.01 and relative(again, control) < 1e-6
    for each in (problem, problem.replace(control="force", forcing_modes=2, forcing_k=3)):
        each.space.write(tmp_path / "control.npz", control := each.random_control().detach())
        assert relative(each.load_control(tmp_path / "control.npz").detach(), control) < 1e-6


def test_a_released_pickle_has_the_default_of_a_new_key():
    flow = torch.load(DATA / "format_1/f4d323b/flow.pt", weights_only=False)
    assert flow._scheme.physics.friction == 0 and flow.kinetic_energy() > 0


def test_a_constant_strength_counts():
    class Gentle(Friction):
        parameters = ()

        def strength(self):
            return 0.25

    usual = small(friction=0.25, kernels="torch")
    TERMS[-3] = Gentle
    assert (
        relative(small(kernels="torch")(usual.random_control()), usual(usual.random_control()))
        < 1e-14
    )


@pytest.mark.parametrize(
    ("members", "complaint"),
    [
        ({"forward": lambda _, f: {"u": f["u"] * f["u"] * f["u"]}}, "neither linear nor quadratic"),
        ({"forward": lambda _, f: {"u": f["density"]}}, "uses density, but the fields are"),
        ({"forward": lambda _, f: {"u": f[derivative("u", "x")]}}, "integrate by parts"),
        ({"strength": lambda _, friction: math.cos(friction)}, "no tensor"),
        ({"of": classmethod(lambda cls, *_: [cls(), cls()])}, "cannot be told apart"),
    ],
)
def test_a_term_that_would_give_wrong_numbers_is_refused(members, complaint):
    TERMS[-3] = type("Faulty", (Friction,), members)
    with pytest.raises(torchmix.InputError, match=complaint):
        gradient(problem := small(friction=0.1, kernels="torch"), problem.random_control())
