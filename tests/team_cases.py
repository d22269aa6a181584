"""Problems that a team and a lone process must agree on. Under torchrun it writes its values."""

import itertools
import json
import math
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from helpers import gradient, small
from toys import Dye, Reaction, Spin

import torchmix
from torchmix import model
from torchmix.importing.source import Source
from torchmix.objectives.potential import Potential
from torchmix.processes import exchange, team, vectors
from torchmix.solver.state_map import Linearisation, StateMap
from torchmix.storage import arrays

LINUX = sys.platform == "linux"
ON_FILES = {"lz": 2.0, "nx": 10, "ny": 18, "nz": 6, "horizon": 0.2, "kernels": "torch"}


def spread(flow):
    """A mean inside a mean, which brings a shared value back to each process's rows."""
    flux = flow.w * flow.rho * torch.sigmoid(flow.y) + flow.u
    return flow.mean((flux - flow.mean(flux)[:, None, None, None]) ** 2)


def rows():
    return lambda flow: flow.rho.square().mean((1, 2, 3))


def fragile():
    return lambda flow: flow.sobolev(1) * (1 // team.leads())


def flaky():
    """The second process fails once, after some iterations."""
    calls = itertools.count()

    def cost(flow):
        if next(calls) == 6 and not team.leads() and not Path("failed").exists():
            Path("failed").touch()
            raise OSError("a passing fault")
        return flow.mean(flow.rho**2)

    return cost


def refused():
    def cost(flow):
        raise torch.distributed.DistBackendError("NCCL error: Duplicate GPU detected")

    return cost


CASES = [
    {"kernels": kernels, **keys}
    for kernels in ("fused", "torch")
    for keys in (
        {"objective": "background", "ny": 36},
        {"objective": torchmix.Objective(running=spread), "memory_gb": 4.5e-3, "dt": 0.01},
        {"objective": "energy", "control": "wall", "forcing_modes": 2, "forcing_k": 5},
        {"control": "force", "forcing_modes": 2, "forcing_k": 5, "wavenumber": 2, "nx": 14},
    )
] + [
    {"ri": -0.3, "wall_density": "fixed", **keys}
    for keys in (
        {"objective": "nusselt", "control": "heating", "forcing_modes": 2, "forcing_k": 5},
        {"objective": "gain", "control": "state", "walls": "free_slip", "kernels": "torch"},
    )
]
CASES += [  # the other ways of sorting
    {"objective": "background", "control": "state"},
    {"objective": "background", "k0": 1e-7},
    {"objective": "background", "density": lambda x, y: torch.sin(2 * torch.pi * x / 3) / 9 - y},
    {"control": "heating", "wall_density": "fixed", "forcing_modes": 2, "forcing_k": 5},
    {"wavenumber": 2, "spanwise_wavenumber": 2, "nx": 14, "nz": 12, "dtype": "float64"},
]


def measure(keys, folder):
    warnings.simplefilter("ignore")
    problem = small(**{"lz": 2.0, "nx": 10, "ny": 18, "nz": 6, "horizon": 0.2, **keys})
    batch = torch.stack([problem.random_control(seed).detach() for seed in range(2)])
    slopes = gradient(problem, batch)
    products = [[vectors.dot(a, b) for a in (*batch, *slopes)] for b in slopes]
    evolution = torchmix.simulate(problem, batch[0], 0.1, check_step=False)
    series, shots = evolution.series, evolution.snapshots([0.1], 2000).fields
    arrays.write_samples(folder / "final.npz", final := evolution.final)
    if team.size() > 1:  # none has more than its share
        lattice, given = problem.lattice, Potential(problem.scheme)._given
        assert given.shape[1] <= math.ceil(math.prod(lattice.points(2, 12)) / team.size())
        assert len(final.u) <= math.ceil(len(final.z) / team.size())
        assert team.leads() or shots["rho"].shape[1] == 1
    team.all_gather("written")
    with np.load(folder / "final.npz") as file:
        written = np.stack([file["w"], file["rho"]])
    columns = "K", "K_3d", "V", "P_B", "dissipation", "bulk_u", "input_power", "nusselt"
    columns += "P_A", "flux_bottom", "wall_P_B", "wall_variance"
    return {
        "J": problem(batch).tolist(),
        "slopes": [row[:2] for row in products],
        "norms": [row[2:] for row in products],
        "file": written[:, :, ::32, ::3].tolist(),
        "picture": shots["rho"][..., ::3].tolist(),
        **{name: series[name].tolist() for name in columns if name in series},
    }


def with_toys(kernels):
    """J and its gradients in a model with more terms and a dye, and the map from state to state."""
    warnings.simplefilter("ignore")
    model.TERMS.extend([Spin, Reaction])
    model.SCALARS.append(Dye)
    try:
        values = torch.tensor([0.7, 0.6, 30], dtype=torch.float64, requires_grad=True)
        keys = dict(zip(("spin", "reaction", "dye_pe"), values, strict=True))
        problem = small(
            lambda flow: flow.mean(flow.field("dye") * (flow.rho + flow.w)),
            **ON_FILES | keys | {"kernels": kernels},
        )
    finally:
        del model.TERMS[-2:], model.SCALARS[-1]
    (J := problem(control := problem.random_control())).backward()
    step = StateMap(problem.solver, 0.2)
    point = step.vectors(problem.start(control)).detach()
    about = Linearisation(step, point)
    images = about.image, about.tangent(point), about.adjoint(point)
    slopes = team.total(values.grad).tolist()
    return [J.item(), vectors.norm(control.grad), *slopes, *map(vectors.norm, images)]


def write_files(folder):
    """A flow as a run writes it, with an odd number of planes, and as another program's."""
    problem = small(**ON_FILES)
    problem.advance(problem.start(problem.random_control()), 0.2).save(folder / "own.npz")
    with np.load(folder / "own.npz") as file:
        np.savez(folder / "foreign.npz", **{name: file[name] for name in (*"xyzuvw", "rho")})
        np.savez(folder / "odd.npz", **{**file, **{k: file[k][::2] for k in (*"zuvw", "rho")}})


def from_file(path):
    """It is read as a base state and as a control, on a grid that loses some of it."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        problem = small(**ON_FILES | {"nx": 6, "nz": 8, "control": "state", "base_state": path})
        fields, changes = small(**ON_FILES | {"k0": 1e-4}).read(Source(init=str(path)))
        control = problem.space.project(fields, path)
    base = problem.physics.base_state
    for field in (base.samples, *fields):  # none has more than its share
        assert len(field.u) <= math.ceil(len(field.z) / team.size())
    scales = base.scales["ambient"], base.scales["peak"], *base.scales["detail"], base.unevenness
    numbers = float(problem(control)), changes["k0"], *scales
    return {"numbers": numbers, "warnings": [str(warning.message) for warning in said]}


if __name__ == "__main__":
    with team.joined():
        if team.size() == 3:  # as if each had a machine, so that they exchange by messages
            os.environ["LOCAL_WORLD_SIZE"] = "1"
        assert (exchange.shared_memory(8, "test") is not None) == (team.size() == 2 and LINUX)
        if files := sys.argv[2:]:
            results = list(map(from_file, files))
        else:
            results = [measure(keys, Path(sys.argv[1]).parent) for keys in CASES]
            results += map(with_toys, ("fused", "torch"))
        if team.leads():
            Path(sys.argv[1]).write_text(json.dumps(results))
