"""`optimise`: coarse-to-fine grids, the global search, and what goes wrong."""

import copy
import io
import pickle
from functools import cache
from itertools import combinations, islice

import pytest
import torch
from helpers import gradient, small

import torchmix
from torchmix.controls.base import energy
from torchmix.dal import catalogue
from torchmix.dal.descent import Descent
from torchmix.dal.ladder import Ladder, Level
from torchmix.dal.loop import Loop
from torchmix.dal.options import OPTIMISERS, Options
from torchmix.dal.result import conclude
from torchmix.optim import sphere
from torchmix.schemes.base import Coarsening
from torchmix.schemes.spectral.scheme import Spectral

LADDER = {"nx": 32, "ny": 40}  # fine enough to have coarse levels below it


@pytest.fixture(scope="module")
def best():
    return torchmix.optimise(small(**LADDER))


def test_the_result_is_that_of_the_finest_level(best):
    problem = small(**LADDER)
    assert best.converged and best.residual <= 1e-4
    assert energy(best.control) == pytest.approx(0.01, rel=1e-13)
    assert float(problem(best.control.detach())) == best.J == best.history[-1]["J"]
    slope = gradient(problem, best.control).flatten()
    assert sphere.residual(best.control.detach().flatten(), slope) == pytest.approx(best.residual)


@cache
def optimum(objective):
    return torchmix.optimise(small(objective, wavenumber=2), tol=1e-7).J


@pytest.mark.parametrize("optimiser", OPTIMISERS)
@pytest.mark.parametrize("objective", ["mixnorm", "energy"])
def test_every_optimiser_reaches_the_same_optimum(optimiser, objective):
    problem = small(objective, wavenumber=2)
    result = torchmix.optimise(problem, optimiser=optimiser, tol=2e-5)  # J is within about 7 r
    assert result.converged and result.dominant_wavenumber % 2 == 0
    assert (result.history[0]["J"] < result.J) == (objective == "energy")
    assert pytest.approx(optimum(objective), rel=1e-3) == result.J


def test_stopping_early_warns_and_reports_the_finest_level():
    problem = small(**LADDER)
    with pytest.warns(UserWarning, match="max_iters=2"):
        result = torchmix.optimise(problem, max_iters=2)
    assert not result.converged and result.iterations == 2
    assert float(problem(result.control.detach())) == result.J


def test_an_optimum_given_as_init_is_rescaled_and_kept(best):
    result = torchmix.optimise(small(**LADDER), init=3 * best.control)
    assert result.iterations == 0 and pytest.approx(best.J, rel=1e-12) == result.J


@pytest.mark.parametrize(
    "options", [{"optimiser": name} for name in OPTIMISERS] + [{"search": "global"}], ids=str
)
@pytest.mark.filterwarnings("ignore:Not converged")
def test_a_loop_resumes_bit_for_bit_from_any_iteration(options):
    def new():
        return Loop(small(horizon=0.4, **LADDER), Options(tol=1e-3, **options))

    loop, saved = new(), []
    for _ in loop.run():
        torch.save(loop.state_dict(), buffer := io.BytesIO())
        saved.append(buffer.getvalue())
    expected = conclude(loop)
    for data in [*saved[:: len(saved) // 3], saved[-2], saved[-1]]:
        loop = new()
        loop.load_state_dict(torch.load(io.BytesIO(data), weights_only=True))
        list(loop.run())
        assert loop.history == expected.history
        assert torch.equal(conclude(loop).control, expected.control)


def test_a_sketch_only_begins_the_first_descent():
    problem = torchmix.Problem(wavenumber=4, horizon=2)
    whole, states, grids = Loop(problem, Options(starts=2)), [], []
    for iteration in whole.run():
        states.append(copy.deepcopy(whole.state_dict()))
        grids.append(f"{iteration.stage} {iteration.problem.grid}")
    stages = ["coarse 64 x 20", "coarse 96 x 32", "refine 192 x 40", "polish 192 x 80"]
    assert list(dict.fromkeys(grids)) == stages
    resumed = Loop(problem, Options(starts=2))
    resumed.load_state_dict(states[grids.index(stages[1]) - 1])
    assert list(resumed.run()) and resumed.history == whole.history


def test_starts_that_meet_on_the_sketch_go_on_as_one():
    loop = Loop(torchmix.Problem(wavenumber=4, horizon=2), Options(starts=2))
    next(loop.run())
    first, second = loop._descents
    loop._descents = [first, second, Descent.restore(copy.deepcopy(first.state_dict()), "lbfgs")]
    loop._leave_sketch()
    assert {d.origin for d in loop._descents} == {first.origin, second.origin}
    assert len(loop._descents) == 2


def test_the_first_gradient_on_the_finest_grid_is_the_same_in_little_memory(monkeypatch):
    monkeypatch.setattr("torchmix.dal.ladder._LITTLE_GB", 0)
    ladder = Ladder(problem := small(**LADDER, horizon=3))
    lean, control = ladder.for_one_gradient(Level(1, ladder.top)), problem.random_control()
    assert lean.solver.memory_gb() < problem.solver.memory_gb()
    assert not all(part.recorded for part in lean.solver.segments())
    assert torch.equal(gradient(lean, control), gradient(problem, control))
    assert ladder.for_one_gradient(Level(1, 0)) is ladder[Level(1, 0)]


def test_a_sketch_that_misleads_is_left(monkeypatch):
    problem = torchmix.Problem(wavenumber=4)  # whose filaments eight functions in y cannot hold
    monkeypatch.setattr("torchmix.dal.loop._SKETCH_CHECK_EVERY", 4)
    for sketch, left in ((Spectral.sketch, False), (Coarsening(0.1, 0.1, 8), True)):
        monkeypatch.setattr(Spectral, "sketch", sketch)
        iterations = list(islice(Loop(problem, Options()).run(), 5))
        assert (iterations[-1].problem.grid.ny == 32) == left


def test_global_search_beats_every_cell():
    problem = small(lx=6.0, nx=32)
    result = torchmix.optimise(problem, search="global")
    cells = [torchmix.optimise(problem.replace(wavenumber=m)).J for m in (1, 2, 3, 4)]
    assert result.converged and min(cells) * (1 + 1e-4) >= result.J
    assert result.control.shape == problem.control_shape
    costs = [optimum.J for optimum in result.optima]
    assert costs == sorted(costs) and costs[0] == pytest.approx(result.J, rel=1e-12)
    fields = [
        catalogue.signature(found.problem, found.control, problem.lattice)
        for found in result.optima
    ]
    assert len(fields) > 1
    assert all(catalogue.likeness(a, b, problem.lattice) < 0.98 for a, b in combinations(fields, 2))


def test_a_shifted_or_reflected_field_is_the_same_optimum():
    problem = small()
    field = problem.velocity(problem.random_control(0))

    def signature(control):
        return catalogue.signature(problem, control.detach(), problem.lattice)

    def likeness(u, v):
        moved = problem.control_from(u, v, y=field.y)
        return catalogue.likeness(
            signature(problem.random_control(0)), signature(moved), problem.lattice
        )

    assert likeness(field.u.roll(5, 1), field.v.roll(5, 1)) == pytest.approx(1, abs=1e-3)
    assert likeness(field.u.flip(0).roll(3, 1), -field.v.flip(0).roll(3, 1)) == pytest.approx(
        1, abs=1e-3
    )
    other = problem.velocity(problem.random_control(1))
    assert likeness(other.u, other.v) < 0.9


def test_a_seed_is_the_same_field_on_every_grid():
    coarse, fine = small(nx=32, ny=32), small(nx=48, ny=200, scheme="staggered")
    moved = coarse.space.transfer(fine.random_control(3)[None], fine.space)[0]
    assert (moved - coarse.random_control(3)).norm() < 1e-2 * moved.norm()


def test_under_resolution_is_reported_with_the_keys():
    with pytest.warns(UserWarning, match=r"under-resolved.*nx=\d+ ny=\d+"):
        torchmix.optimise(small(pe=2000, re=2000, delta=0.05, nx=8, ny=12, horizon=3), tol=0.1)


def test_default_resolution_follows_the_physics():
    usual = torchmix.Problem().grid
    assert torchmix.Problem(pe=2000).grid.ny == 2 * usual.ny
    assert torchmix.Problem(lx=8 * torch.pi).grid.nx == 2 * usual.nx
    assert torchmix.Problem(ri=100).grid.dt < usual.dt > torchmix.Problem(k0=0.1).grid.dt


def test_a_blow_up_with_a_given_step_names_the_time_and_the_remedy():
    problem = small(re=1e4, pe=1e4, k0=1, dt=1, horizon=30)
    for action in (lambda: problem(problem.random_control()), lambda: torchmix.optimise(problem)):
        with pytest.raises(torchmix.DivergenceError, match=r"at t = \d.*Try dt=0.5"):
            action()


@pytest.mark.filterwarnings("ignore:The run is under-resolved", "ignore:Not converged")
def test_a_blow_up_with_an_automatic_step_is_retried(monkeypatch):
    monkeypatch.setattr(small().kind, "stable_step", staticmethod(lambda *_: 1.0))
    problem = small(re=200, pe=200, dt=None, horizon=20)
    with pytest.warns(UserWarning, match="trying again with dt = 0.5"):
        result = torchmix.optimise(problem, max_iters=1)
    assert result.problem.dt < 1 and 0 < result.J < 1
    with pytest.warns(UserWarning, match="trying again"):
        assert torchmix.simulate(problem, problem.random_control(), 20).summary["V_end"] < 1


@pytest.mark.filterwarnings("ignore:The run is under-resolved", "ignore:Not converged")
def test_an_optimum_owes_nothing_to_an_unstable_step(monkeypatch):
    problem = small("variance", k0=0.1, dt=0.25)  # unchecked, the descent gains 2% from this step
    with pytest.warns(UserWarning, match=r"dt=0.25 is too long"):
        torchmix.optimise(problem, max_iters=20)
    monkeypatch.setattr(problem.kind, "stable_step", staticmethod(lambda *_: 0.25))
    with pytest.warns(UserWarning, match=r"too long.*trying again with dt = 0.125"):
        result = torchmix.optimise(problem.replace(dt=None))
    truth = float(problem.replace(dt=0.01)(result.control.detach()))
    assert result.converged and pytest.approx(truth, rel=3e-4) == result.J


def test_a_descent_that_the_step_holds_back_gets_a_shorter_one(monkeypatch):
    problem = small(k0=0.05, horizon=4, re=300, pe=300)
    monkeypatch.setattr(problem.kind, "stable_step", staticmethod(lambda *_: 1 / 6))
    monkeypatch.setattr("torchmix.dal.loop._needs_shorter_step", lambda *_: False)
    with pytest.warns(UserWarning, match="very near to the best so far"):
        result = torchmix.optimise(problem.replace(dt=None), tol=1e-3, max_iters=80)
    assert result.converged and result.problem.dt == 1 / 12


def test_gradient_error_stalls_the_staggered_scheme_cleanly():
    with pytest.warns(UserWarning, match="stalled on gradient error"):
        result = torchmix.optimise(
            small(scheme="staggered", wavenumber=2, horizon=0.3), optimiser="cg", tol=1e-12
        )
    assert not result.converged and result.residual < 1e-2


@pytest.mark.parametrize(
    "physics",
    [
        {"base_flow": "couette"},
        {"base_flow": "rest", "density": "linear"},
        {"base_flow": lambda y: torch.sin(y), "interface": 0.3},
        {"density": lambda x, y: -torch.tanh(3 * y + torch.cos(2 * torch.pi * x / 3)) / 2},
        {"objective": "background"},
        {"index": 0.5},
    ],
)
def test_other_problems_are_optimised(physics):
    result = torchmix.optimise(small(**physics), tol=1e-2)
    gain = result.J - result.history[0]["J"]
    assert result.converged and (gain > 0) == result.problem.objective.maximise


def test_index_zero_is_the_variance():
    control = small().random_control()
    assert small(index=0)(control) == small("variance")(control) > small(index=0.5)(control)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: small(rii=1), "Did you mean 'ri'"),
        (lambda: small()(torch.zeros(3, 3)), "shape"),
        (lambda: small()(small().random_control() * torch.nan), "NaN"),
        (lambda: small(lambda flow: flow.rho)(small().random_control()), "flow.mean"),
        (
            lambda: small(wavenumber=2, density=lambda x, y: torch.cos(2 * torch.pi * x / 3)),
            "repeat",
        ),
        (lambda: small(base_flow=lambda y: y.log()), "base_flow"),
        (lambda: small("background", ri=0), "ri > 0"),
        (lambda: torchmix.optimise(small(), init=0 * small().random_control()), "init"),
    ],
)
def test_misuse_from_python_is_explained(action, message):
    with pytest.raises(torchmix.InputError, match=message):
        action()


def test_init_may_be_numpy_but_not_several_controls():
    problem = small()
    control = problem.random_control(1).detach()
    expected = torchmix.optimise(problem, init=control, tol=0.1).control
    for init in (control.numpy(), control[None]):
        assert torch.equal(torchmix.optimise(problem, init=init, tol=0.1).control, expected)
    with pytest.raises(torchmix.InputError, match="batch"):
        torchmix.optimise(problem, init=torch.stack([control, control]))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
@pytest.mark.parametrize("optimiser", ["lbfgs", "adam"])
@pytest.mark.filterwarnings("ignore:Not converged")
def test_any_grad_mode_gives_the_same_result_and_leaves_no_grad(mode, optimiser):
    ri, init = torch.tensor(0.3, dtype=torch.float64, requires_grad=True), small().random_control()
    options = {"optimiser": optimiser, "max_iters": 4}
    expected = torchmix.optimise(small(), init=init, **options)
    with mode():
        result = torchmix.optimise(small(ri=ri), init=init.clone(), **options)
    assert torch.equal(result.control, expected.control) and result.control.requires_grad
    assert ri.grad is None and init.grad is None


def test_a_result_can_be_saved(best):
    torch.save(best, buffer := io.BytesIO())
    loaded = torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)
    for result in (loaded, pickle.loads(pickle.dumps(best))):
        assert result.problem(result.control).item() == best.J and result.history == best.history


def test_an_unknown_option_is_named():
    with pytest.raises(torchmix.InputError, match="Did you mean 'optimiser'") as caught:
        torchmix.optimise(small(), optimizer="cg")
    assert isinstance(caught.value, TypeError)
