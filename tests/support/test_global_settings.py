"""A user's default device and matmul precision change no result, and are left as they were."""

import os
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

import numpy as np
import pytest
import torch
from helpers import DATA, relative, small
from mock_device import accelerator
from torch.utils._python_dispatch import TorchDispatchMode

import torchmix

pytestmark = pytest.mark.filterwarnings("ignore")
TINY = {"nx": 8, "ny": 12, "horizon": 0.3}
REPLAYED = {"objective": "energy", "horizon": 0.8, "memory_gb": 2e-4}
PER_BACKEND = hasattr(torch.backends.mkldnn, "matmul")


def gradient(**keys):
    problem = small(**TINY | keys)
    (cost := problem(control := problem.random_control())).backward()
    return cost, control.grad


def own_functions(_):
    def cost(flow):
        return flow.mean(flow.u**2 * flow.x * flow.y) + torch.ones(len(flow))

    problem = small(
        torchmix.Objective(running=cost),
        base_flow=lambda y: torch.ones(1) - y**2,
        density=lambda x, y: -y.tanh() * torch.ones(1),
        **TINY,
    )
    control = problem.control_from(lambda x, y: (1 - y**2 + 0 * x, 0 * y))
    return problem(control), problem.physics.drop, problem.numbers()


def stepping(folder):
    problem = small(control="wall", **TINY)
    flow = problem.advance(problem.start(), 0.1, np.ones((1, 2, 4)) / 10)
    flow = pickle.loads(pickle.dumps(flow[0].detach()))
    flow.save(folder / "flow.npz")
    later = problem.replace(base_state=folder / "flow.npz").start()
    return (
        flow.u,
        flow.x,
        flow.z,
        flow.sobolev(1),
        flow.mean(1.0),
        flow.samples().x,
        later.vorticity,
    )


def search(_):
    problem, shots = small(**TINY), []
    result = torchmix.optimise(problem, max_iters=1, callback=lambda i: shots.append(i.snapshots()))
    optimiser = torchmix.SphereLBFGS([control := problem.random_control()])
    for _ in range(2):
        cost = optimiser.step(lambda: ((J := problem(control)).backward(), J)[1])
    velocity = problem.velocity(result.control)
    return result.J, cost, shots[0].fields["u"], velocity.x, velocity.energy


def analyses(_):
    problem = small(**TINY)
    evolution = torchmix.simulate(problem, problem.random_control(), 0.2)
    modes = torchmix.stability(problem.replace(nx=4, ny=24))
    shots = evolution.snapshots([0.15]), modes.snapshots()
    return (
        evolution.series["P_B"],
        evolution.final.u,
        modes.control,
        *(s.fields["v"] for s in shots),
    )


def training(_):
    keys = {"updates": 1, "window": 1, "batch": 1, "test_starts": 1, "sensors": 4, "actuators": 4}
    trained = torchmix.train(small(control="wall", **TINY), **keys)
    start = trained.episodes.problem.start()
    return trained.J, trained.episodes.run(trained.policy, start)


def loading(_):
    run = torchmix.load(DATA / "format_1/0eb60a1/wall")
    return run.control, run.problem.mean_power(run.control)


def environment(_):
    gymnasium = pytest.importorskip("gymnasium")
    env = gymnasium.make("torchmix.gym:Convection-v0", spin_up=0, render_mode="rgb_array", **TINY)
    return env.reset(seed=0)[0], *env.step(np.ones(6, "f4"))[:2], env.render()


@pytest.mark.parametrize(
    "route",
    [
        lambda _: gradient(**REPLAYED, control="force"),
        lambda _: gradient(objective="background", scheme="staggered"),
        lambda _: gradient(lz=2.0, nz=4, kernels="torch", control="state", wall_density="fixed"),
        *(own_functions, stepping, search, analyses, training, loading, environment),
    ],
)
def test_every_route_ignores_the_default_device(route, tmp_path):
    with torch.device("meta"):  # first, so that it is the one to fill any cache
        found = route(tmp_path)
        assert torch.empty(0).is_meta
    for pair in zip(found, route(tmp_path), strict=True):
        assert torch.equal(*map(torch.as_tensor, pair))


def test_a_callback_keeps_the_users_default_device():
    devices = []
    torch.set_default_device("meta")
    try:
        problem = small(**TINY)
        torchmix.optimise(problem, max_iters=0, callback=lambda _: devices.append(torch.ones(1)))
    finally:
        torch.set_default_device(None)
    assert devices[0].is_meta


def test_a_cost_makes_its_tensors_on_the_default_accelerator():
    def cost(flow):
        return flow.mean(flow.u**2 * torch.linspace(0, 1, flow.u.shape[-1]))

    expected = gradient(objective=cost)
    with accelerator() as device, torch.device(device):
        found = [tensor.cpu() for tensor in gradient(objective=cost, device=device)]
    assert all(relative(*pair) < 1e-12 for pair in zip(found, expected, strict=True))


def precision_settings():
    if PER_BACKEND:
        return (
            torch.backends.cuda.matmul.fp32_precision,
            torch.backends.mkldnn.matmul.fp32_precision,
        )
    return (torch.get_float32_matmul_precision(),)


@contextmanager
def reduced_precision(how="medium"):
    if how == "medium":
        torch.set_float32_matmul_precision("medium")
    elif how == "allow_tf32":
        torch.backends.cuda.matmul.allow_tf32 = True
    elif PER_BACKEND:
        torch.backends.fp32_precision = "tf32"
    try:
        yield precision_settings()
    finally:
        torch.set_float32_matmul_precision("highest")
        if PER_BACKEND:
            for part in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
                part.fp32_precision = "none"


class ProductSpy(TorchDispatchMode):
    """Notes the settings under which single-precision matrix products run."""

    def __init__(self):
        super().__init__()
        self.settings = set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        product = op.overloadpacket.__name__.rstrip("_").endswith(("mm", "mv"))
        if product and args[0].dtype in (torch.float32, torch.complex64):
            self.settings |= {*precision_settings()}
        return op(*args, **kwargs or {})


def derivatives():
    keys = TINY | REPLAYED | {"dtype": "float32", "kernels": "torch", "memory_gb": 1e-4}
    problem, stirred = small(**keys, control="wall"), small(**keys | {"memory_gb": None})
    control, start = problem.random_control(), stirred.random_control()
    flow = stirred.advance(stirred.start(start), 0.1)
    cost = problem(control) + flow.mean(flow.vorticity**2 * flow.rho) + flow.dissipation()
    first = torch.autograd.grad(cost, (control, start), create_graph=True)
    second = torch.autograd.grad(first[1], start, start.detach())
    return [tensor.detach() for tensor in (cost, *first, *second)]


@pytest.mark.parametrize("how", ["medium", "allow_tf32", "fp32_precision"])
def test_no_product_runs_at_reduced_precision_forwards_or_backwards(how):
    with reduced_precision(how) as settings:
        with ProductSpy() as spy:
            found = derivatives()
        assert precision_settings() == settings
        if how == "fp32_precision" and PER_BACKEND:  # the backends still follow the overall setting
            torch.backends.fp32_precision = "ieee"
            assert precision_settings() == ("ieee", "ieee")
    assert spy.settings and spy.settings <= {"ieee", "highest"}
    for pair in zip(found, derivatives(), strict=True):
        assert relative(*pair) < 100 * torch.finfo(torch.float32).eps


def test_the_precision_is_put_back_by_the_last_thread_even_after_an_error():
    entered, first_left = Event(), Event()

    def waiting(flow):
        entered.set()
        first_left.wait(60)
        raise KeyError(torch.get_float32_matmul_precision())

    with reduced_precision() as settings, ThreadPoolExecutor(1) as pool:
        later = []

        def starting_another(flow):
            later.append(pool.submit(gradient, objective=waiting))
            entered.wait(60)
            return flow.kinetic_energy()

        gradient(objective=starting_another)
        first_left.set()
        assert later[0].exception().args == ("highest",) and precision_settings() == settings


@pytest.mark.skipif(sys.platform != "linux", reason="fork is not safe there")
def test_each_forked_worker_gets_its_threads():
    from torchmix.support import machine, openmp

    if not openmp._function("omp_pause_resource_all"):
        pytest.skip("this Torch's OpenMP cannot survive a fork")
    block, counts = torch.ones(300, 300), []
    with machine.threads(2):
        (block + block).sum()
        for _ in range(2):
            if not (child := os.fork()):
                try:
                    torch.set_num_threads(2)
                    (block + block).sum()
                finally:
                    os._exit(torch.get_num_threads())
            counts.append(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    assert counts == [2, 2]
