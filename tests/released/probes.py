"""Measurements through the public names alone, so that any version of torchmix can make them."""

import inspect
import warnings
from pathlib import Path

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
PROBLEMS = {"b6d47aa": FIRST, "0eb60a1": SECOND}  # by release
DATA = {release: Path(__file__).parents[1] / "data/format_1" / release for release in PROBLEMS}


def numbers(release, name):
    """A seed's control, and the velocity, J and gradient of a control written entry by entry."""
    problem = torchmix.Problem(**SMALL | PROBLEMS[release][name])
    shape = torch.Size(problem.control_shape)
    rows, columns = torch.arange(shape[:-1].numel()), torch.arange(shape[-1])
    ramp = (1 + rows[:, None] + 2 * columns).double()
    control = ((ramp + rows[:, None] ** 2).sin() / ramp / 10).to(problem.dtype).view(shape)
    cost = problem(control.requires_grad_())
    cost.backward()
    found = {"J": cost, "gradient": control.grad}
    found |= {f"seed_{seed}": problem.random_control(seed) for seed in (0, 7)}
    if release == "b6d47aa":
        found |= samples(problem, control.detach())
    elif problem.physics.control != "initial":
        found["power"] = problem.mean_power(control)
    return {key: value.detach().numpy() for key, value in found.items()}


def samples(problem, control):
    """From samples to a control, and back. The staggered scheme's heights now follow its mesh."""
    y, x = torch.linspace(-1, 1, 33).double()[:, None], torch.arange(8).double() * torch.pi / 4
    projected = problem.control_from((1 - y**2) * (y + x.cos()), (1 - y**2) ** 2 * x.sin())
    field = problem.velocity(control)
    found = {"control_from": projected, "x": field.x}
    if problem.describe()["scheme"] == "spectral":
        found |= {"y": field.y, "u": field.u[::8, ::3], "v": field.v[::8, ::3]}
    return found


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
    return found


def parameters(function):
    """[name, kind, repr of the default or None] of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]
