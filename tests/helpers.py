"""Fields, problems and commands that several test files use."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import torchmix

DATA = Path(__file__).parent / "data"
FORWARD = json.loads((DATA / "forward.json").read_text())
BEYOND = json.loads((DATA / "beyond.json").read_text())
WALLS = json.loads((DATA / "walls.json").read_text())
PHYSICS = ("ri", "re", "pe", "lx", "delta", "k0")
# A viscous flow in a short channel, which a tiny grid resolves.
SMALL = {"re": 50, "pe": 50, "lx": 3.0, "delta": 0.3, "horizon": 1.0, "nx": 16, "ny": 24, "dt": 0.1}
QUICK = [f"{key}={value}" for key, value in SMALL.items()] + ["t_end=2", "figures=false"]


def small(objective="mixnorm", **changes):
    return torchmix.Problem(objective, **{**SMALL, "ri": 0.3, **changes})


def reference_velocity(case, x, y):
    """u and v, of shape (len(y), len(x)), as tests/data/README.md defines them."""
    x, y = x[None, :], y[:, None]
    u, v = case["mean"] * (1 - y**2) * (1 + y) + 0 * x, 0 * x * y
    for m, a, p, s, phase in case["modes"]:
        k = 2 * np.pi * m / case["lx"]
        angle, envelope = k * x + s * y**2 + phase, a * (1 - y**2) ** 2 * y**p
        slope = a * (1 - y**2) * (p * y ** max(p - 1, 0) * (1 - y**2) - 4 * y ** (p + 1))
        u = u + slope * np.cos(angle) - 2 * s * y * envelope * np.sin(angle)
        v = v + k * envelope * np.sin(angle)
    return case["amplitude"] * u, case["amplitude"] * v


def reference_control(case, problem):
    x, y = np.arange(64) * case["lx"] / 64, np.linspace(-1, 1, 401)
    return problem.control_from(*map(torch.from_numpy, reference_velocity(case, x, y)))


def reference_problem(case, **changes):
    return torchmix.Problem(**{key: case[key] for key in PHYSICS}, horizon=case["t_end"], **changes)


def gradient(problem, control):
    leaf = control.detach().requires_grad_()
    return torch.autograd.grad(problem(leaf).sum(), leaf)[0]


def relative(a, b):
    return float((a - b).norm() / b.norm())


def taylor_slopes(cost, point, direction, slope, steps=(1e-2, 1e-3, 1e-4)):
    """The orders at which cost(point + h direction) - cost(point) - h slope vanishes."""
    with torch.no_grad():
        rest = [abs(float(cost(point + h * direction) - cost(point) - h * slope)) for h in steps]
    return np.diff(np.log(rest)) / np.diff(np.log(steps))


def start(*words, cwd, **options):
    """The command, in a process of its own, with this folder importable."""
    env = {**os.environ, "PYTHONPATH": str(Path(__file__).parent), **options.pop("env", {})}
    command = [sys.executable, "-m", "torchmix", *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, cwd=cwd, env=env, **pipes, **options)


def summary(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads((Path(folder) / "summary.json").read_text(), parse_constant=refuse)


def scalars(folder):
    """{tag: [(step, value), ...]} over every event file, repeats included."""
    from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

    found = {}
    for path in sorted(Path(folder).glob("events.out.*")):
        for event in LegacyEventFileLoader(str(path)).Load():
            for value in event.summary.value:
                found.setdefault(value.tag, []).append((event.step, value.simple_value))
    return found


def worst_errors(series, case):
    """For each column of a reference case, the largest error over the column's largest value."""
    rows = [series["t"].tolist().index(row["t"]) for row in case["rows"]]
    columns = {name: np.array([row[name] for row in case["rows"]]) for name in case["rows"][0]}
    return {
        name: np.abs(series[name][rows] - values).max() / np.abs(values).max()
        for name, values in columns.items()
    }


def beyond(name, **changes):
    case = BEYOND[name]
    keys = {key: case[key] for key in (*PHYSICS, "lz") if key in case}
    return torchmix.Problem(**keys, horizon=case["t_end"], **changes)


def oblique_velocity(x, y, z, case=BEYOND["oblique"]):
    """u, v and w, of shape (len(z), len(y), len(x)), as tests/data/README.md defines them."""
    z, y, x = np.meshgrid(z, y, x, indexing="ij")
    e = 1 - y**2
    u, v, w = case["mean"][0] * e, 0 * e, case["mean"][1] * e * (1 - y)
    for m, n, a, b, s, phase in case["modes"]:
        kx, kz = 2 * np.pi * m / case["lx"], 2 * np.pi * n / case["lz"]
        k, angle = np.hypot(kx, kz), kx * x + kz * z + s * y**2 + phase
        along = -4 * a * y * e * np.cos(angle) - 2 * s * y * a * e**2 * np.sin(angle)
        across = b * e * (1 + y) * np.sin(angle)
        u, w = u + (kx * along - kz * across) / k, w + (kz * along + kx * across) / k
        v = v + a * k * e**2 * np.sin(angle)
    return u, v, w


def oblique_control(problem, case=BEYOND["oblique"]):
    x, z = (np.arange(8) * length / 8 for length in problem.lattice.lengths)
    return problem.control_from(*oblique_velocity(x, np.linspace(-1, 1, 201), z, case))


def sliding(x, t, case=BEYOND["sliding"]):
    """(u_bottom, u_top), as tests/data/README.md defines them."""
    walls = {-1: 0, 1: 0}
    for side, m, a, speed, phase in case["waves"]:
        walls[side] += a * torch.cos(2 * torch.pi * m * (x - speed * t) / case["lx"] + phase)
    return tuple(torch.sin(torch.pi * t / case["t_end"]) ** 2 * wall for wall in walls.values())


def pushed(x, y, t):
    """(fx, fy), likewise."""
    case, fx, fy = BEYOND["pushed"], 0, 0
    for m, a, b, speed in case["pushes"]:
        angle = 2 * torch.pi * m * (x - speed * t) / case["lx"]
        fx, fy = fx + a * y * torch.sin(angle), fy + b * (1 - y**2) * torch.cos(angle)
    return tuple(torch.sin(torch.pi * t / case["t_end"]) ** 2 * part for part in (fx, fy))
