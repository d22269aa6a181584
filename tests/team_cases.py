"""Problems that a team and a lone process must agree on. Under torchrun it writes its values."""

import itertools
import json
import sys
import warnings
from pathlib import Path

import torch
from helpers import gradient, small

import torchmix
from torchmix.optim import sphere
from torchmix.processes import team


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


def measure(keys):
    warnings.simplefilter("ignore")
    problem = small(**{"lz": 2.0, "nx": 10, "ny": 18, "nz": 6, "horizon": 0.2, **keys})
    batch = torch.stack([problem.random_control(seed).detach() for seed in range(2)])
    slopes = gradient(problem, batch)
    products = [[sphere.dot(a.flatten(), b.flatten()) for a in (*batch, *slopes)] for b in slopes]
    series = torchmix.simulate(problem, batch[0], 0.1, check_step=False).series
    columns = "K", "K_3d", "V", "P_B", "dissipation", "bulk_u", "input_power", "nusselt"
    return {
        "J": problem(batch).tolist(),
        "slopes": [row[:2] for row in products],
        "norms": [row[2:] for row in products],
        **{name: series[name].tolist() for name in columns if name in series},
    }


if __name__ == "__main__":
    with team.joined():
        results = [measure(keys) for keys in CASES]
        if team.leads():
            Path(sys.argv[1]).write_text(json.dumps(results))
