"""`Problem.start` and `Problem.advance`: stepping a flow by hand, and acting on it."""

import copy
import gc
import math
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import relative, small

import torchmix

pytestmark = pytest.mark.filterwarnings("ignore:The run is under-resolved")
FORCED = {"forcing_k": 4.5, "nx": 12, "ny": 16}
KINDS = {
    "wall": {"control": "wall"},
    "force": {"control": "force"},
    "heating": {"control": "heating", "wall_density": "fixed"},
}
THREE = {"lz": 2.0, "nz": 6}


def forced(kind="heating", **keys):
    return small(**KINDS[kind] | FORCED | keys)


def stirred(problem, count=2):
    initial = problem.on_same_grid(control="initial")
    return torch.stack([initial.random_control(n).detach() for n in range(count)]).requires_grad_()


def random_action(problem, flow, seed=0):
    shape = (len(flow), 2, *[3] * problem.lattice.spanwise, 5)
    if problem.physics.control == "force":
        shape = (len(flow), 2 + problem.lattice.spanwise, *flow.u.shape[1:])
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return (0.05 * noise).requires_grad_()


def cost(flow):
    return (flow.sobolev(1) / 2 + flow.mean(flow.u * flow.x.sin())).sum()


@pytest.mark.parametrize("box", [{}, THREE, {"kernels": "torch"}], ids=["2D", "3D", "torch"])
@pytest.mark.parametrize("kind", KINDS)
def test_many_short_advances_equal_one_long_one(kind, box):
    problem = forced(kind, **box)
    flow = problem.start(control := stirred(problem))
    first, last = (random_action(problem, flow, seed) for seed in (0, 1))
    flow = short = problem.advance(flow, 0.2, first)
    for n in range(1, 4):
        short = problem.advance(short, 0.2, first.lerp(last, n / 3))
    costs = cost(problem.advance(flow, 0.6, last)), cost(short)  # it branches from `flow`
    assert short.t == pytest.approx(0.8) and relative(*(c.detach() for c in costs)) < 1e-12
    slopes = [torch.autograd.grad(c, (control, first, last), retain_graph=True) for c in costs]
    assert max(map(relative, *slopes)) < 1e-11
    with torch.no_grad():
        ahead, behind = (cost(problem.advance(flow, 0.6, last + h * first)) for h in (1e-3, -1e-3))
        assert relative((ahead - behind) / 2e-3, (slopes[0][2] * first).sum()) < 1e-6


@pytest.mark.parametrize(
    "keys", [{}, {"scheme": "staggered"}, KINDS["wall"] | FORCED, KINDS["force"] | FORCED]
)
def test_without_actions_it_is_the_solve(keys):
    problem = small(**keys, re=(re := torch.tensor(50.0, dtype=torch.float64, requires_grad=True)))
    flow = problem.start(control := problem.random_control())
    for duration in (0.3, 0.1, 0.6):
        flow = problem.advance(flow, duration)
    costs = flow.sobolev(1)[0] / 2, problem(control)
    assert relative(*(c.detach() for c in costs)) < 1e-13
    assert max(map(relative, *(torch.autograd.grad(c, (control, re)) for c in costs))) < 1e-11


@pytest.mark.parametrize("count", [1, 4, 7, 64])
def test_the_walls_take_the_samples_at_rest(count):
    problem = forced(wavenumber=1)
    x, k = torch.arange(count, dtype=torch.float64) * 3 / count, 2 * math.pi / 3

    def wall(x):  # with four samples, the second wave has only its cosine
        return 0.1 + (count > 1) * (0.1 * (k * x + 1).cos() + 0.05 * (2 * k * x).cos())

    cut = 0.1 * (3 * k * x).cos() * (count > 6)
    flow = problem.start()
    for _ in range(3):
        flow = problem.advance(flow, 0.7, torch.stack([wall(x) + cut, 0 * x])[None])
    field, (bottom, top) = flow.samples(), problem.physics.at_walls
    assert (field.rho[0] - bottom - wall(field.x)).abs().max() < 1e-12
    assert (field.rho[-1] - top).abs().max() < 1e-12


def test_the_closed_loop_of_the_reference():
    keys = {"base_flow": "rest", "density": "linear", "re": 60, "pe": 42, "ri": -0.5}
    problem = torchmix.Problem(**KINDS["heating"], **keys, lx=2 * math.pi)

    def velocity(x, y):
        psi, v = 0.1 * x.cos() + 0.05 * (2 * x + 1).cos(), 0.1 * x.sin() + 0.1 * (2 * x + 1).sin()
        return -4 * y * (1 - y**2) * psi, (1 - y**2) ** 2 * v

    gain, numbers = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), []
    flow = problem.start(problem.on_same_grid(control="initial").control_from(velocity))
    for _ in range(20):
        bottom = -gain * (flow.v * flow.weights).sum(1)
        flow = problem.advance(flow, 1, torch.stack([bottom, 0 * bottom], 1))
        numbers.append(flow.nusselt()[0])
    (mean := torch.stack(numbers).mean()).backward()
    found = torch.stack([numbers[-1], mean, gain.grad]).tolist()
    assert found == pytest.approx([2.258620, 2.053104, -0.0926341], rel=1e-3)


@pytest.mark.filterwarnings("error:base_state")
def test_a_flow_is_a_value(tmp_path):
    problem = forced(objective=lambda flow: flow.sobolev(0))
    flow = problem.start(stirred(problem))
    flow = problem.advance(flow, 0.5, random_action(problem, flow))
    later = problem.advance(flow, 0.5)
    torch.save(flow, tmp_path / "flow.pt")
    loaded = torch.load(tmp_path / "flow.pt", weights_only=False)
    for twin in (flow.detach(), copy.deepcopy(flow), pickle.loads(pickle.dumps(flow)), loaded):
        assert not twin.u.requires_grad
        assert torch.equal(forced().advance(twin, 0.5).rho, later.rho)
    assert relative(problem.advance(flow[1], 0.5).rho.detach(), later.rho[1:].detach()) < 1e-13
    later[1].save(tmp_path / "flow.npz")
    for base in (later[1], tmp_path / "flow.npz"):
        again = forced(base_state=base).start()
        assert (
            max(relative(getattr(again, n), getattr(later[1].detach(), n)) for n in ("u", "rho"))
            < 1e-9
        )


def test_threads_batches_arrays_and_single_precision_agree():
    problem, single, durations = forced(), forced(dtype="float32"), [0.1, 0.25, 0.3] * 3
    actions = random_action(problem, flow := problem.start(stirred(problem)).detach()).detach()

    def rho(duration):
        return problem.advance(flow, duration, actions).rho

    with ThreadPoolExecutor(3) as pool:
        assert all(map(torch.equal, pool.map(rho, durations), map(rho, durations)))
    for member, action in ((flow[1], actions.numpy()), (flow, actions[1:].tolist())):
        assert relative(problem.advance(member, 0.3, action).rho[1], rho(0.3)[1]) < 1e-13
    rough = single.advance(single.start(stirred(problem).detach()), 0.3, actions).rho
    assert rough.dtype == torch.float32 and relative(rough, rho(0.3)) < 1e-5


@pytest.mark.parametrize("count", [60, pytest.param(10_000, marks=pytest.mark.slow)])
@torch.no_grad()
def test_without_gradients_nothing_is_kept_and_nothing_drifts(count):
    problem = forced(dtype="float32")
    action = random_action(problem, flow := problem.start())
    first = weakref.ref((flow := problem.advance(flow, 0.1, action))._state)
    sizes = []
    for _ in range(2):
        for n in range(count // 2):
            flow = problem.advance(flow, 0.1, action * math.cos(n))
        sizes.append(sum(type(thing) is torch.Tensor for thing in gc.get_objects()))
    assert first() is None and sizes[1] <= sizes[0]
    late, soon = (problem.advance(f, 0.1, action).samples() for f in (flow, problem.start()))
    assert (late.rho - soon.rho)[[0, -1]].abs().max() < 1e-4


@pytest.mark.parametrize(
    "call, said",
    [
        (lambda p, f: p.advance(f, 1, torch.zeros(2, 8)), r"\(batch, 2, n\)"),
        (lambda p, f: p.advance(f[[0, 0]], 1, torch.zeros(3, 2, 8)), "batch of 3"),
        (lambda p, f: p.advance(f, 1, torch.full((1, 2, 8), math.nan)), "NaN"),
        (lambda p, f: p.advance(f, -1), "duration"),
        (lambda p, f: p.advance(f, 1e-300), "too short"),
        (lambda p, f: f[1:], "picks none"),
        (lambda p, f: p.replace(horizon=2).advance(p.start(p.random_control()), 1), "horizon"),
        (lambda p, f: p.replace(ri=0.1).advance(f, 1), "another ri"),
        (lambda p, f: p.replace(ny=20).advance(f, 1), "another grid"),
        (lambda p, f: p.replace(base_flow=lambda y: y).advance(f, 1), "another base_flow"),
        (lambda p, f: (q := small()).advance(q.start(), 1, torch.zeros(1, 2, 8)), "needs control="),
        (lambda p, f: (q := forced("force")).advance(q.start(), 1, torch.zeros(1, 2, 8)), "flow.u"),
    ],
)
def test_refusals(call, said):
    problem = forced()
    with pytest.raises(torchmix.InputError, match=said):
        call(problem, problem.start())


@pytest.mark.parametrize("kind, size", [("wall", 100), ("heating", 3000), ("force", 3000)])
def test_a_strong_action_gets_a_shorter_step_or_an_error(kind, size):
    problem, finer = forced(kind), forced(kind, dt=0.002)
    action = size * random_action(problem, problem.start()).detach()
    with pytest.warns(UserWarning, match="shorter steps"):
        flow = problem.advance(problem.start(), 1, action)
    assert relative(flow.u, finer.advance(finer.start(), 1, action).u) < 1e-2
    with pytest.raises(torchmix.DivergenceError, match="weaken the action"):
        problem.advance(problem.start(), 0.3, 1e8 * action)


def late_nusselt(dt, duration):
    walls = {"base_flow": "rest", "density": "linear", "wall_density": "fixed"}
    problem = torchmix.Problem(ra=2e4, pr=1, lx=4, nx=32, ny=24, dt=dt, **walls)
    flow = problem.start(problem.random_control().detach())
    for _ in range(20 // duration):
        flow = problem.advance(flow, duration)
    return float(flow.nusselt())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("duration", [1, 20])
def test_a_given_step_that_is_too_long_warns_without_an_action(duration):
    long = late_nusselt(0.25, duration)
    with pytest.warns(UserWarning, match="dt=1 is too long"):
        wrong = late_nusselt(1, duration)
    right = late_nusselt(None, duration)
    assert abs(long / right - 1) < 1e-3 and abs(wrong / right - 1) > 1e-2
