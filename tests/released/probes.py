"""Measurements through the public names alone, so that any version of torchmix can make them."""

import inspect
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchmix
from torchmix.physics import Physics

SMALL = {"re": 50, "pe": 50, "lx": 3.0, "delta": 0.3, "horizon": 0.5, "nx": 12, "ny": 16, "dt": 0.1}
FIRST = {
    "mixnorm": {},
    "variance": {"objective": "variance", "base_flow": "couette", "ri": 0.5, "nx": 13, "ny": 15},
    "energy": {"objective": "energy", "wavenumber": 2, "nx": 16, "k0": 0.02},
    "index": {"index": 0.5, "base_flow": "tanh", "shear_width": 0.5, "interface": 0.2, "pe": 80},
    "float32": {"dtype": "float32", "base_flow": "rest", "density": "linear"},
    "staggered": {"scheme": "staggered", "ri": 0.3},
    "staggered_energy": {"scheme": "staggered", "objective": "energy", "wavenumber": 2, "nx": 16},
}
FORCED = {"kernels": "torch", "forcing_modes": 2, "forcing_k": 4.5}
SECOND = {
    "plane": {"kernels": "torch", "ri": 0.3},
    "gain": {"kernels": "torch", "objective": "gain", "base_flow": "couette"},
    "three": {"kernels": "torch", "lz": 2.0, "nx": 6, "ny": 12, "nz": 6},
    "wall": FORCED | {"control": "wall"},
    "force": FORCED | {"control": "force", "objective": "variance"},
    "staggered": {"kernels": "torch", "scheme": "staggered", "index": 2},
}
TINY = {"kernels": "torch", "nx": 6, "ny": 12}
HEATED = TINY | {"wall_density": "fixed", "ri": -0.3}
THIRD = {
    "free_slip": TINY | {"walls": "free_slip", "objective": "dissipation"},
    "background": TINY | {"objective": "background"},
    "state": HEATED | {"control": "state", "objective": "gain"},
    "heating": HEATED | FORCED | {"control": "heating", "objective": "nusselt"},
}
PROBLEMS = {"b6d47aa": FIRST, "0eb60a1": SECOND, "f4d323b": THIRD}  # by release
DATA = {release: Path(__file__).parents[1] / "data/format_1" / release for release in PROBLEMS}

ACTED = {
    "wall": TINY | FORCED | {"control": "wall"},
    "force": TINY | FORCED | {"control": "force", "forcing_rms": 0.2},
    "heating": THIRD["heating"],
}
DEVICES = {"sensors": 3, "actuators": 3, "action_interval": 0.3}
EPISODE = TINY | DEVICES | {"lx": 3.0, "horizon": 0.6, "dt": 0.1, "forcing_k": 4.5}
GAMES = {
    "Channel-v0": EPISODE | {"re": 50, "pe": 50, "delta": 0.3},
    "Convection-v0": EPISODE | {"spin_up": 0.3, "action_limit": 0.2},
}


def pattern(*shape):
    """A tensor that is written entry by entry, and so depends on no random generator."""
    rows, columns = torch.arange(torch.Size(shape[:-1]).numel()), torch.arange(shape[-1])
    ramp = (1 + rows[:, None] + 2 * columns).double()
    return ((ramp + rows[:, None] ** 2).sin() / ramp / 10).view(shape)


def cost_and_gradient(release, name):
    """A seed's control, and the velocity, J and gradient of a control written entry by entry."""
    problem = torchmix.Problem(**SMALL | PROBLEMS[release][name])
    control = pattern(*problem.control_shape).to(problem.dtype)
    cost = problem(control.requires_grad_())
    cost.backward()
    found = {"J": cost, "gradient": control.grad}
    found |= {f"seed_{seed}": problem.random_control(seed) for seed in (0, 7)}
    if release == "b6d47aa":
        found |= samples(problem, control.detach())
    elif problem.physics.control in ("wall", "force"):
        found["power"] = problem.mean_power(control)
    return found


def samples(problem, control):
    """From samples to a control, and back. The staggered scheme's heights now follow its mesh."""
    y, x = torch.linspace(-1, 1, 33).double()[:, None], torch.arange(8).double() * torch.pi / 4
    projected = problem.control_from((1 - y**2) * (y + x.cos()), (1 - y**2) ** 2 * x.sin())
    field = problem.velocity(control)
    found = {"control_from": projected, "x": field.x}
    if problem.describe()["scheme"] == "spectral":
        found |= {"y": field.y, "u": field.u[::8, ::3], "v": field.v[::8, ::3]}
    return found


def second_derivatives():
    """A slope by forward mode, and a Hessian product in the control and in Ri."""
    problem, ri = torchmix.Problem(**SMALL | TINY), torch.tensor(0.3, dtype=torch.float64)
    control, along = pattern(2, *problem.control_shape)
    slope = torch.func.jvp(problem, (control,), (along,))[1]
    product = torch.autograd.functional.vhp(problem, control, along)[1]
    cost = problem.replace(ri=ri.requires_grad_())(control.requires_grad_())
    (gradient,) = torch.autograd.grad(cost, control, create_graph=True)
    (mixed,) = torch.autograd.grad(gradient, ri, along)
    return {"slope": slope, "product": product, "mixed": mixed}


def acted(kind):
    """A problem, its flow after two actions, and those actions."""
    problem = torchmix.Problem(**SMALL | ACTED[kind])
    flow = problem.start(problem.replace(control="initial").random_control(0).detach())
    actions = pattern(2, 1, 2, *(flow.u.shape[1:] if kind == "force" else [5])).requires_grad_()
    for action in actions:
        flow = problem.advance(flow, 0.2, action)
    return problem, flow, actions


def fields(flow):
    return {name: getattr(flow, name)[:, ::3] for name in ("u", "v", "rho", "vorticity")}


def advanced(kind):
    """The fields after two actions, and a gradient in those actions."""
    _, flow, actions = acted(kind)
    (gradient,) = torch.autograd.grad((flow.kinetic_energy() + flow.sobolev(1)).sum(), actions)
    return fields(flow) | {"t": flow.t, "gradient": gradient}


def pickled_flow():
    """A stored `Flow`, taken further: it has kept its clock and its last action."""
    flow = torch.load(DATA["f4d323b"] / "flow.pt", weights_only=False)
    later = torchmix.Problem(**SMALL | ACTED["heating"]).advance(flow, 0.2)
    return fields(later) | {"t": later.t, "nusselt": flow.nusselt()}


def saved_flow():
    """The fields of the same `Flow`, from the file of `Flow.save`."""
    keys = SMALL | ACTED["heating"] | {"base_state": DATA["f4d323b"] / "flow.npz"}
    return fields(torchmix.Problem(**keys).start())


def trained_policy():
    """What a stored policy commands, and J of its first episode as that is replayed."""
    run = torchmix.load(DATA["f4d323b"] / "policy")
    commands = run.policy(pattern(2, *run.episodes.readings))
    return {"commands": commands, "replayed": run.problem(run.control)}


def environment(name, count=None):
    import gymnasium  # which the first two releases do not need

    make = partial(gymnasium.make_vec, num_envs=count) if count else gymnasium.make
    return make(f"torchmix.gym:{name}", **GAMES[name])


def episode(name, count=None, **reset):
    """All that a Gymnasium environment returns in an episode of two steps."""
    env = environment(name, count)
    first, begun = env.reset(**reset)
    actions = 10 * pattern(2, *env.action_space.shape).numpy().astype(np.float32)
    *columns, infos = zip(*map(env.step, actions), strict=True)
    found = dict(zip(("observations", "rewards", "terminated", "truncated"), columns, strict=True))
    return found | {"first": first, "start": begun["start"], "J": infos[-1]["J"]}


PROBES = {  # by release and name
    release: {name: partial(cost_and_gradient, release, name) for name in problems}
    for release, problems in PROBLEMS.items()
}
PROBES["f4d323b"] |= {
    "second_derivatives": second_derivatives,
    **{f"advance_{kind}": partial(advanced, kind) for kind in ACTED},
    "pickled_flow": pickled_flow,
    "saved_flow": saved_flow,
    "trained_policy": trained_policy,
    **{name: partial(episode, name, seed=3) for name in GAMES},
    "vector": partial(episode, "Convection-v0", 2, options={"start": [1, 2]}),
}


def numbers(release, name):
    """The arrays that a probe measures."""
    return {
        key: np.asarray(value.detach() if torch.is_tensor(value) else value)
        for key, value in PROBES[release][name]().items()
    }


def stepped(kind, problem):
    control = problem.random_control()
    optimiser = kind([control])

    def closure():
        optimiser.zero_grad()
        cost = problem(control)
        cost.backward()
        return cost

    optimiser.step(closure)
    return optimiser


def objects(release):
    """An instance of each public class, and of each class that the public functions hand out."""
    flows, iterations = [], []
    problem = torchmix.Problem(**SMALL)
    control = problem.random_control()
    problem.replace(objective=lambda flow: flows.append(flow) or flow.kinetic_energy())(control)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = torchmix.optimise(problem, search="global", tol=0.1, callback=iterations.append)
        evolution = torchmix.simulate(problem, control, t_end=1)
    found = {
        "Problem": problem,
        "Problem.grid": problem.grid,
        "Problem.describe()": problem.describe(),
        "Problem.velocity()": problem.velocity(control),
        "Physics": Physics(),
        "Objective": problem.objective,
        "Flow": flows[0],
        "Result": result,
        "Result.history[0]": result.history[0],
        "Result.optima[0]": result.optima[0],
        "callback": iterations[0],
        "callback.snapshots()": iterations[0].snapshots(),
        "simulate()": evolution,
        "simulate().summary": evolution.summary,
        "simulate().series": evolution.series,
        "SphereCG": stepped(torchmix.SphereCG, problem),
        "SphereLBFGS": stepped(torchmix.SphereLBFGS, problem),
        "InputError": torchmix.InputError("text"),
        "DivergenceError": torchmix.DivergenceError("text"),
    }
    if release != "b6d47aa":
        modes, run = torchmix.stability(problem), torchmix.load(DATA["b6d47aa"] / "simulate")
        found |= {"stability()": modes, "load()": run}
        found |= {"stability().summary": modes.summary}
        found |= {"stability().eigenvalues": modes.eigenvalues}
    if release not in ("b6d47aa", "0eb60a1"):
        found |= feedback_objects()
    return found


def feedback_objects():
    """Those that came with feedback. Only a policy's run has every attribute of `load()`."""
    problem, flow, _ = acted("wall")
    keys = DEVICES | {"updates": 1, "batch": 1, "test_starts": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trained = torchmix.train(problem.replace(horizon=0.3), **keys)
    found = {"Problem.advance()": flow, "train()": trained, "train().costs": trained.costs}
    found |= {"train().history[0]": trained.history[0]}
    found |= {"load()": torchmix.load(DATA["f4d323b"] / "policy")}
    for name, count in (("gymnasium.make()", None), ("gymnasium.make_vec()", 2)):
        found[name] = environment("Channel-v0", count).unwrapped
        found[name].reset(seed=0)
    return found


def parameters(function):
    """[name, kind, repr of the default or None] of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]
