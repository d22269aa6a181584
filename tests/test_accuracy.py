"""Hard flows through every public route: each number is right to 1%, or comes with a warning."""

import re
import warnings
from functools import cache

import gymnasium
import pytest
import torch
from helpers import small, summary

import torchmix
from torchmix.adjoint.monitor import Accuracy
from torchmix.dal.ladder import moved

BENARD = {"base_flow": "rest", "density": "linear", "wall_density": "fixed"}
BILLOW = {"base_flow": "tanh", "shear_width": 0.1, "delta": 0.2, "ri": 0.01, "lx": 1.5, "k0": 1e-8}
STILL = {"base_flow": "rest", "density": "linear", "re": 300, "pe": 300, "lx": 3, "k0": 1e-4}
GENTLE = {"re": 100, "pe": 100, "lx": 3, "delta": 0.3}
# The keys of each flow, and the changes that resolve it.
HARD = {
    "a billow outruns the default step": (
        BILLOW | {"objective": "gain", "horizon": 6.85},
        {"dt": 0.025},
    ),
    "a weak field excites an unstable step": (
        GENTLE | {"objective": "gain", "k0": 1e-14, "horizon": 6, "nx": 16, "ny": 20, "dt": 1},
        {"ny": 32, "dt": 0.1},
    ),
    "rolls outgrow the grid late": (
        BENARD | {"objective": "nusselt", "ra": 1e5, "lx": 3, "horizon": 16, "nx": 8, "ny": 12},
        {"nx": 40, "ny": 32},
    ),
    "a stable step damps internal waves": (
        STILL | {"objective": "gain", "ri": 3, "horizon": 16, "nx": 12, "ny": 32, "dt": 1},
        {"nx": 24, "ny": 48, "dt": 0.125},
    ),
    "a start decays within one step": (
        GENTLE | {"objective": "dissipation", "re": 10, "horizon": 2, "nx": 16, "ny": 20},
        {"nx": 20, "ny": 32, "dt": 0.004},
    ),
    "the paper's differences are too few": (
        GENTLE | {"objective": "gain", "scheme": "staggered", "horizon": 4, "nx": 20, "ny": 12},
        {"scheme": "spectral", "ny": 32, "dt": 0.05},
    ),
}
EASY = GENTLE | {"objective": "gain", "re": 200, "horizon": 2}
FLOWS = HARD | {"easy": (EASY, {"nx": 40, "ny": 56, "dt": 0.04})}
DOUBT = "wrong by 1% or more|blew up"


@cache
def posed(name):
    problem = torchmix.Problem(**FLOWS[name][0])
    return problem, problem.random_control().detach()


def truth(name, control):
    """The reference J and final K of a control, on a grid and step that give no warning."""
    problem = posed(name)[0]
    fine = problem.replace(**FLOWS[name][1])
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("error")
        control = moved(control.detach(), problem, fine)
        final = fine.advance(fine.start(control), fine.physics.horizon)
        return {"J": float(fine(control)), "K": float(final.kinetic_energy())}


@cache
def usual_truth(name):
    return truth(name, posed(name)[1])


def words(name, *more):
    keys = FLOWS[name][0] | {"figures": False, "hydra.run.dir": "run"}
    return [*(f"{key}={value}" for key, value in keys.items()), *more]


def call(problem, control):
    return {"J": problem(control)}


def batch(problem, control):
    return {"J": problem.evaluate(torch.stack([control / 1e3, control]))[1]}


def transformed(problem, control):
    both = torch.stack([control / 1e3, control])
    return {"J": torch.func.vmap(torch.func.grad_and_value(problem))(both)[1][1]}


def one_advance(problem, control):
    return {"K": problem.advance(problem.start(control), problem.physics.horizon).kinetic_energy()}


def single_steps(problem, control):
    flow = problem.start(control)
    for _ in range(problem.steps):
        flow = problem.advance(flow, problem.dt)
    return {"K": flow.kinetic_energy()}


def simulate(problem, control):
    return {"K": torchmix.simulate(problem, control, problem.physics.horizon).series["K"][-1]}


def late_snapshot(problem, control):
    shots = torchmix.simulate(problem, control, 0.01).snapshots([problem.physics.horizon])
    squares = torch.tensor(shots.fields["u"][0] ** 2 + shots.fields["v"][0] ** 2).mean(-1)
    return {"K": torch.trapezoid(squares, torch.tensor(shots.y)) / 4}


def forced(problem):
    """The keys of `problem`'s flow with a body force as its control; that force stays zero."""
    keys = {k: v for k, v in problem._arguments.items() if k != "k0"} | vars(problem.grid)
    if problem.numerics.scheme == "staggered":
        pytest.skip("It takes no force.")
    if keys["objective"] == "gain":
        keys["objective"] = torchmix.Objective(
            terminal=lambda flow: flow.kinetic_energy() / problem.physics.k0
        )
    return keys | {"control": "force", "forcing_rms": 1e-4, "forcing_k": 5, "forcing_modes": 1}


def train(problem, _):
    keys = {"k0": problem.physics.k0, "action_interval": problem.physics.horizon / 2}
    keys |= {"updates": 0, "test_starts": 1, "start_shift": False}
    return {"J": torchmix.train(torchmix.Problem(**forced(problem)), **keys).J_uncontrolled}


def environment(problem, _):
    keys = {"k0": problem.physics.k0, "action_interval": problem.physics.horizon}
    env = gymnasium.make("torchmix.gym:Channel-v0", **forced(problem), **keys, start_shift=False)
    env.reset(options={"start": 0})
    return {"J": env.step(0 * env.action_space.sample())[-1]["J"]}


def said_during(action):
    """Run `action`: its result, or None if the flow blows up; and the warnings or the error."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            return action(), " ".join(str(warning.message) for warning in said)
        except torchmix.DivergenceError as error:
            return None, str(error)


def assert_right_or_warned(name, found, right, said):
    doubted = re.search(DOUBT, said)
    assert not (doubted and name == "easy"), said
    if not doubted:
        assert {key: float(value) for key, value in found.items()} == pytest.approx(
            {key: right[key] for key in found}, rel=0.01, abs=0
        )


@pytest.mark.parametrize("name", HARD)
def test_each_hard_flow_is_wrong_if_nothing_checks_it(name):
    problem, control = posed(name)
    unchecked = float(problem.evaluate(control[None], accuracy=Accuracy()))
    assert not abs(unchecked / usual_truth(name)["J"] - 1) < 0.01


ROUTES = [call, batch, transformed, one_advance, single_steps, simulate, late_snapshot]


@pytest.mark.parametrize("name", FLOWS)
@pytest.mark.parametrize("route", [*ROUTES, train, environment])
def test_in_python(route, name):
    found, said = said_during(lambda: route(*posed(name)))
    if route is not batch or not found["J"].isnan():  # which is how a batch marks a blow-up
        assert_right_or_warned(name, found, usual_truth(name), said)


@pytest.mark.parametrize("name", FLOWS)
def test_a_search(name):
    result, said = said_during(lambda: torchmix.optimise(posed(name)[0], max_iters=0))
    right = {} if re.search(DOUBT, said) else truth(name, result.control)
    assert_right_or_warned(name, result and {"J": result.J}, right, said)


@pytest.mark.parametrize("name", FLOWS)
@pytest.mark.parametrize("task", ["simulate init=noise", "optimise max_iters=0"])
def test_the_command_with_a_horizon_beyond_t_end(cli, task, name):
    said = cli(*words(name, *f"task={task}".split(), "t_end=0.01"), ok=None).text
    if re.search(DOUBT, said):
        assert name != "easy", said
    else:
        right = truth(name, torchmix.load("run").control)
        assert_right_or_warned(name, {"J": summary("run")["J"]}, right, said)


@pytest.mark.parametrize("name", list(HARD)[2:])
def test_advice_ends_the_warnings(name):
    problem, control = posed(name)
    said = said_during(lambda: problem(control))[1]
    advice = {key: float(n) for key, n in re.findall(r"(\w+)=([\d.]*\d)", said.split("Try")[-1])}
    advised = problem.replace(**advice)
    cost, said = said_during(lambda: advised(moved(control, problem, advised)))
    assert not said and float(cost) == pytest.approx(usual_truth(name)["J"], rel=0.01)


def test_a_blow_up_counts_before_it_overflows():
    problem, control = posed("a weak field excites an unstable step")
    sizes = []
    problem.evaluate(control[None], lambda _, state: sizes.append(float(state.abs().max())))
    assert max(sizes) < 10
    with pytest.raises(torchmix.DivergenceError, match="Try dt="):
        problem(control)
    variance, both = problem.replace(objective="variance"), torch.stack([0 * control, control])
    for evaluate in (variance.evaluate, torch.func.vmap(lambda u: variance.evaluate(u)[0])):
        assert said_during(lambda e=evaluate: e(both))[0].isnan().tolist() == [False, True]


def test_the_time_after_the_horizon_is_judged_after_a_search(cli):
    name = "rolls outgrow the grid late"
    early = words(name, "k0=1e-10", "ny=32", "nx=16", "horizon=1", "max_iters=1")
    assert not re.search(DOUBT, cli(*early, "t_end=1").text)
    assert "under-resolved" in cli(*early, "t_end=40", "hydra.run.dir=long").text


@pytest.mark.parametrize("hider", ["mean flow", "streaks", "base state"])
def test_strong_smooth_motion_hides_no_under_resolved_eddies(hider):
    keys = {"re": 5000, "density": "linear", "ri": 0, "ny": 32, "lz": 2, "nz": 8, "nx": 12}
    problem, k = small(**keys), 2 * torch.pi / 3

    def smooth(x, y, z):
        across = torch.cos(torch.pi * z) if hider == "streaks" else 1
        return 0.1 * (1 - y**2) ** 3 * across, 0 * x, 0 * z

    strong = problem.control_from(smooth)
    weak = problem.control_from(
        lambda x, y, z: (0 * x, 0 * y, 1e-5 * (1 - y**2) * (5 * k * x).cos())
    )
    if hider == "base state":
        strong = strong + problem.control_from(
            lambda x, y, z: (0 * x, 0 * y, 0.01 * (1 - y**2) ** 3 * (k * x).cos())
        )
        problem = problem.replace(objective="gain", base_state=problem.start(strong))
        assert "under-resolved" in said_during(lambda: problem(weak))[1]
        assert not said_during(lambda: problem.advance(problem.start(), 1))[1]
    else:
        assert "under-resolved" in said_during(lambda: problem(strong + weak))[1]
        assert not said_during(lambda: problem(strong))[1]


def test_walls_at_rest_excuse_no_tail():
    def tail(control):
        problem = small(control=control, density="linear", ri=0, re=2000, ny=16, nx=32)
        start = problem.start(problem.on_same_grid(control="initial").random_control().detach())
        problem.solver.advance(start._state, problem.solver.span, accuracy=(found := Accuracy()))
        return found.tails[1]

    assert tail("wall") == pytest.approx(tail("initial"), rel=0.3)  # their mean flows' bases differ


def test_the_efficiency_of_a_viscous_flow():
    problem = torchmix.Problem(re=20, pe=20, lx=3)
    with pytest.warns(UserWarning, match="too long for this flow; trying again"):
        found = torchmix.simulate(problem, problem.random_control(), 3).summary
    right = torchmix.simulate(problem.replace(dt=0.005), problem.random_control(), 3).summary
    assert found["eta_c"] == pytest.approx(right["eta_c"], rel=0.01)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("control", ["initial", "state"])
def test_the_first_row_has_the_profiles_own_derivatives(control):
    keys = {"wall_density": "fixed", "re": 100, "pe": 100, "lx": 2, "delta": 0.025, "k0": 1e-16}
    problem = torchmix.Problem(**keys, control=control)
    series = torchmix.simulate(problem, problem.random_control(), 0.2).series
    assert abs(series["flux_bottom"][0]) < 1e-8 > abs(series["wall_P"][0])
    exact = -1 / (100 * 0.025 * (2 * torch.pi) ** 0.5)  # -2 <rho_y^2> / Pe for the erf
    assert series["variance_dissipation"][0] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("keys", [{"memory_gb": 2e-3}, {"kernels": "torch"}, {"dtype": "float32"}])
def test_the_verdict_does_not_depend_on_how_a_gradient_is_stored_or_computed(keys):
    def findings(**changes):
        problem = small(control="force", horizon=8, dt=0.2, **changes)
        control = problem.random_control()[None]
        problem.evaluate(control, accuracy=(accuracy := Accuracy())).sum().backward()
        return [accuracy.step_error, *accuracy.tails]

    assert findings(**keys) == pytest.approx(findings(), rel=1e-2 if "dtype" in keys else 1e-8)


def test_a_loop_gets_its_warning_in_the_same_words():
    problem, control = posed("rolls outgrow the grid late")
    assert len({said_during(lambda s=s: problem(s * control))[1] for s in (1, 1.01, 1.02)}) == 1
