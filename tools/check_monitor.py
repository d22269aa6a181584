"""Count the wrong results that the check of accuracy misses, and the right ones that it doubts.

    python tools/check_monitor.py [SEED]

Each flow is run from noise on grids and steps that are too coarse on purpose. Its results at four
times are compared with those of a finer grid or step. docs/accuracy.md quotes the counts.
"""

import math
import sys
from collections import Counter

import torch

import torchmix
from torchmix.adjoint.monitor import Accuracy
from torchmix.dal.ladder import moved
from torchmix.solver.solver import Shortfall

BENARD = {"base_flow": "rest", "density": "linear", "wall_density": "fixed"}
LINEAR, BILLOW = {"density": "linear"}, {"base_flow": "tanh", "delta": 0.2}


def diffusing(number):
    return {"re": number, "pe": number}


FLOWS = [  # the time to run for, and the keys
    (20, {"ri": 0.2, "wavenumber": 6}),
    (15, {"ri": 0, "lx": 2}),
    (8, diffusing(300) | {"lx": 2, "k0": 0.1}),
    (30, {"ri": 0.2, "lx": 3, "k0": 1e-8}),
    (15, {"ri": 2, "lx": 2, "k0": 1e-3}),
    (40, diffusing(300) | LINEAR | {"ri": 3, "lx": 3, "k0": 1e-4, "base_flow": "rest"}),
    (10, diffusing(20) | {"lx": 3}),
    (5, {"re": 5, "pe": 50, "lx": 3, "k0": 0.1}),
    (12, {"re": 100, "pe": 1500, "lx": 2, "ri": 0.05, "delta": 0.1}),
    (14, BILLOW | {"shear_width": 0.1, "ri": 0.01, "lx": 1.5, "k0": 1e-8}),
    (24, BILLOW | diffusing(300) | {"ri": 0.05, "lx": 2.8, "k0": 1e-5}),
    (20, LINEAR | {"base_flow": "couette", "lx": 3, "re": 400, "pe": 100, "ri": 0.05}),
    (60, BENARD | {"ra": 1e4, "lx": 4, "k0": 1e-6}),
    (40, BENARD | {"ra": 1e5, "lx": 3, "k0": 1e-4}),
    (54, BENARD | {"ra": 1e6, "lx": 1.5, "k0": 1e-12}),
    (30, BENARD | {"ra": 3e4, "pr": 7, "lx": 3, "walls": "free_slip"}),
    (14, diffusing(200) | {"base_flow": "rest", "ri": -0.3, "lx": 2, "k0": 1e-6, "delta": 0.1}),
    (8, diffusing(300) | {"control": "wall", "lx": 2}),
    (8, diffusing(300) | {"control": "force", "lx": 2}),
    (12, BENARD | {"control": "heating", "ra": 1e4, "lx": 4}),
    (10, diffusing(200) | {"control": "state", "lx": 2, "ri": 0.3, "delta": 0.1}),
    (6, diffusing(100) | LINEAR | {"base_flow": "couette", "ri": 0.02, "lx": 2.5, "lz": 1.5}),
    (6, diffusing(200) | {"scheme": "staggered", "ri": 0.2, "lx": 2, "delta": 0.1}),
]
STRETCHES = 1, 1.3, 1.7, 2.5, 4, 8  # of the default step
# Of the default modes along the walls, and across them
SHARES = (1, 1), (0.6, 0.6), (0.4, 0.4), (0.4, 1), (0.25, 1), (1, 0.4), (1, 0.28), (1, 0.18)


def outcome(problem, control, t):
    """The results at time `t`, and whether a warning or an error would come with them."""
    solver, batch, accuracy = problem.solver, control[None], Accuracy()
    start, drive = problem.initial_state(batch), problem.space.drive(batch)
    state, _ = solver.advance(start, solver.between(0, t), drive, accuracy=accuracy)
    flow = torchmix.Flow(problem.scheme, state, t, problem.numbers())
    results = [flow.kinetic_energy(), flow.sobolev(0), flow.sobolev(1), flow.dissipation()]
    results += [flow.nusselt()] if problem.physics.fixed else []
    shortfall = Shortfall.of(accuracy)
    return torch.cat(results), bool(shortfall.halvings or shortfall.factors or accuracy.blow_up)


def on_grid(problem, along, across):
    least = {"nx": 4 * problem.wavenumber, "ny": 8, "nz": 4}
    sizes = {
        key: max(least[key], 2 * round(size * (across if key == "ny" else along) / 2))
        for key, size in problem.grid.sizes.items()
    }
    return problem.replace(**sizes, dt=problem.dt / 2)


@torch.no_grad()
def main(seed=0):
    counts = Counter()
    for end, keys in FLOWS:
        problem = torchmix.Problem(**keys, horizon=end)
        control, fine = problem.random_control(int(seed)), on_grid(problem, 1.4, 1.4)
        steps = {math.ceil(1 / (problem.dt * stretch) - 1e-9) for stretch in STRETCHES}
        trials = [problem.replace(dt=1 / count) for count in steps]
        trials += [on_grid(problem, *shares) for shares in SHARES]
        for t in (1, 2, end // 2, end):
            right, _ = outcome(fine, moved(control, problem, fine), t)
            for trial in trials:
                results, warned = outcome(trial, moved(control, problem, trial), t)
                error = float((results / right - 1).abs().max())
                size = "under 0.1%" if error < 1e-3 else "under 1%" if error < 1e-2 else "over 1%"
                counts[size, "warned" if warned else "silent"] += 1
                if size == "over 1%" and not warned:
                    print(f"Missed {error:.1%} at t = {t}: {trial}", flush=True)
    for (size, verdict), count in sorted(counts.items()):
        print(f"An error {size}, {verdict}: {count}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(*sys.argv[1:])
