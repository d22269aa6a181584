"""Print the tables and draw the figures of docs/findings/walls.md.

Run `python -m torchmix -m preset=walls` first, in the same folder.
"""

import warnings
from functools import cache
from itertools import product

import numpy as np
import torch
from common import publish, refined, remembered, runs, table

import torchmix
from torchmix.plots import style

WALLS, RI = list(product(("no_slip", "free_slip"), ("no_flux", "fixed"))), (0.1, 0.5)
STIRS = {"mix-norm": ("mixnorm", "initial"), "energy": ("energy", "initial")}
KEYS = ("walls", "wall_density", "ri", "objective", "control")
found = {tuple(run.summary["settings"][key] for key in KEYS): run for run in runs("outputs/walls")}


@cache
def calm(wall_density):
    """The time series of the undisturbed density profile, left to diffuse between these walls."""
    problem = torchmix.Problem(wall_density=wall_density, nx=4, dt=1 / 16)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No value for")
        return torchmix.simulate(problem, check_step=False).series


def relative(series, name, wall_density):
    """A column of a time series, over the same column for the undisturbed profile."""
    still = calm(wall_density)
    return np.divide(series[name], np.interp(series["t"], still["t"], still[name]))


@torch.no_grad()
def drift(run):
    """The relative change in a run's J on a finer grid."""
    fine, control = refined(run.problem, run.control)
    return abs(float(fine(control)) / run.summary["J"] - 1)


def best_waves(state, stir):
    """Optimise the initial velocity and density, with the mean density profile held fixed.

    `state` is the run with `control=state`, which gives the problem. The search starts from the
    optimal velocity of the run `stir`, with a little noise.
    """
    problem = state.problem
    velocity = problem.scheme.functions
    control = 0.3 * problem.random_control().detach()
    control[:velocity] += stir.control.detach()
    allowed = torch.ones_like(control)
    allowed[velocity:, 0] = 0
    control *= allowed
    control *= (2 * problem.physics.k0) ** 0.5 / control.norm()
    optimiser = torchmix.SphereLBFGS([control.requires_grad_()])

    def closure():
        (cost := problem(allowed * control)).backward()
        return cost

    for _ in range(150):
        optimiser.step(closure)
        if optimiser.residual < 3e-4 or optimiser.stalled:
            break
    series = torchmix.simulate(problem, control := control.detach()).series
    return {name: series[name].tolist() for name in ("t", "mixnorm_sq", "variance")} | {
        "J": float(problem(control)),
        "share": problem.space.summary(control)["density_share"],
        "r": optimiser.residual,
    }


def waves(*case):
    state, stir = (found[(*case, "mixnorm", control)] for control in ("state", "initial"))
    return remembered(state.folder / "waves.json", lambda: best_waves(state, stir))


rows = []
for ri, walls in product(RI, WALLS):
    stirs = [found[(*walls, ri, *stir)] for stir in STIRS.values()]
    state = found[(*walls, ri, "mixnorm", "state")]
    costs = [run.summary["J"] for run in (*stirs, state)]
    left = [relative(run.series, "variance", walls[1])[-1] for run in (*stirs, state)]
    efficiencies = [run.summary["eta_c"] if walls[1] == "no_flux" else "" for run in stirs]
    start = relative(state.series, "mixnorm_sq", walls[1])[0]
    rows.append((ri, *walls, *costs, *left, *efficiencies, state.summary["density_share"], start))
names = [f"{name} {case}" for name in ("J", "V(30)") for case in (*STIRS, "state")]
names += [*(f"eta_c {case}" for case in STIRS), "density_share", "squared mix-norm at t = 0"]
table(["Ri", "walls", "wall_density", *names], rows)
print("A finer grid moved J by", max(map(drift, found.values())))
print("Not converged:", [key for key, run in found.items() if not run.summary["converged"]])

figure, axes = style.panels(2, 2, 5, 3.3)
for (left, right), ri in zip(axes, RI, strict=True):
    for walls, colour in zip(WALLS, style.COLOURS, strict=False):
        for (name, stir), line in zip(STIRS.items(), ("-", "--"), strict=True):
            series = found[(*walls, ri, *stir)].series
            label = ", ".join(walls) if name == "mix-norm" else None
            values = relative(series, "variance", walls[1])
            left.plot(series["t"], values, line, color=colour, label=label)
    wavy = waves(*WALLS[0], ri)
    print(f"Ri = {ri}, waves alone:", *(f"{n} = {wavy[n]:.4g}" for n in ("J", "share", "r")))
    print("  V(30) =", relative(wavy, "variance", "no_flux")[-1])
    cases = {
        "velocity alone": found[(*WALLS[0], ri, "mixnorm", "initial")].series,
        "with waves of density": wavy,
        "with any density": found[(*WALLS[0], ri, "mixnorm", "state")].series,
    }
    for (label, series), colour in zip(cases.items(), style.COLOURS[::-1], strict=False):
        right.plot(
            series["t"], relative(series, "mixnorm_sq", "no_flux"), color=colour, label=label
        )
    left.set(xlabel="$t$", ylabel="$V$", title=f"Ri = {ri}: mix-norm (solid) and energy (dashed)")
    right.set(xlabel="$t$", ylabel="squared mix-norm, relative", title=f"Ri = {ri}: paper's walls")
for panel in axes[0]:
    panel.legend(fontsize="small")
publish(figure, "walls")
