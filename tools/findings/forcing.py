"""Print the tables and draw the figures of docs/findings/forcing.md.

Run `python -m torchmix -m preset=forcing` first, in the same folder.
"""

import itertools
import math
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from common import confirmed, drift, measure, publish, remembered, runs, table

import torchmix
from torchmix.plots import style
from torchmix.plots.run import forcing_figure

RI, COMPARED = (0, 0.1, 0.5), {"wall": 0.3, "force": 0.02}
STRONGEST = {"wall": 0.9, "force": 0.06}  # r.m.s. of a wave


def key(run, name):
    return run.summary["settings"][name]


def energy(run):
    """The energy put in: the forcing's work up to T = 10, or the initial kinetic energy."""
    return run.summary["mean_power"] * 10 if "mean_power" in run.summary else key(run, "k0")


def wave(control, k, speed, sign):
    """A travelling wave, as a function that gives the walls' speeds or a vertical force.

    With `sign` 1 the walls are in phase, or the force is even in y; with -1, out of phase or odd.
    """

    def carrier(x, t):
        return torch.sin(math.pi * t / 10) * torch.cos(k * (x - speed * t))

    if control == "wall":
        return lambda x, t: (carrier(x, t), sign * carrier(x, t))
    return lambda x, y, t: (0 * x, carrier(x, t) * (1 - y**2) * (y if sign < 0 else 1))


@torch.no_grad()
def at_power(problem, power, m, speed, sign):
    """A problem one wavelength (lx / m) long, and the travelling wave of mean power `power` in it.

    Raises DivergenceError if no wave within the r.m.s. in `STRONGEST` has that power.
    """
    control, lx = problem.physics.control, problem.physics.lx / m
    cell = problem.replace(lx=lx, wavenumber=1, nx=problem.grid.nx // m)
    cell, forcing = cell.following(wave(control, 2 * math.pi / lx, speed, sign))
    unit, rms = forcing / cell.space.summary(forcing)["forcing_rms"], COMPARED[control]
    for _ in range(8):
        share = max(float(cell.mean_power(rms * unit)) / power, 1e-6)
        if abs(share - 1) < 5e-3:
            return cell, rms * unit
        if (rms := rms / share**0.5) > STRONGEST[control]:
            break
    raise torchmix.DivergenceError("No wave of this shape takes that power.")


def best_wave(run):
    """The results of the travelling wave that mixes best at the mean power of a run's forcing.

    The wavenumber, the speed and the symmetry are scanned on a coarse grid, and the speed refined.
    """
    power, tried = run.summary["mean_power"], {}
    coarse = run.problem.replace(nx=120, ny=48, dt=1 / 20)

    def attempt(*shape):
        with suppress(torchmix.DivergenceError):
            cell, forcing = at_power(coarse, power, *shape)
            tried[shape] = float(cell(forcing))

    for shape in itertools.product((2, 4, 6, 8), (0.0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2), (1, -1)):
        attempt(*shape)
    for step in (0.1, 0.05, 0.025):
        m, speed, sign = min(tried, key=tried.get)
        attempt(m, speed - step, sign)
        attempt(m, speed + step, sign)
    shape = min(tried, key=tried.get)
    cell, forcing = at_power(
        coarse.replace(nx=240, ny=96, dt=1 / 36, dtype="float64"), power, *shape
    )
    facts = {"shape": shape, "coarser_J": tried[shape], "power": float(cell.mean_power(forcing))}
    return measure(cell, forcing) | facts | cell.space.summary(forcing)


found = sorted(
    runs("outputs/forcing"), key=lambda run: (key(run, "ri"), key(run, "control"), energy(run))
)
drift([run for run in found if key(run, "objective") == "mixnorm"], ("J", "V_end", "eta_c"))
table(
    ["run", "energy", "J", "V(30)", "eta_c"],
    [
        (run.folder.name, energy(run), *(confirmed(run)[n] for n in ("J", "V_end", "eta_c")))
        for run in found
    ],
)
figure, (axes,) = style.panels(1, 3, 4, 3.5)
for panel, ri in zip(axes, RI, strict=True):
    for control, colour in zip(("initial", "force", "wall"), style.COLOURS, strict=False):
        own = [run for run in found if (key(run, "ri"), key(run, "control")) == (ri, control)]
        best = [run for run in own if not (run.summary["maximised"] or key(run, "max_power"))]
        mixed = [1 - confirmed(run)["V_end"] for run in best]
        panel.plot([*map(energy, best)], mixed, "o-", color=colour, label=control)
        for run in own:
            if run.summary["maximised"]:
                panel.plot(energy(run), 1 - confirmed(run)["V_end"], "x", color=colour)
            elif key(run, "max_power"):
                panel.plot(energy(run), 1 - confirmed(run)["V_end"], "s", color=colour)
                gross = run.series["input_power"].clip(0)[1:] @ np.diff(run.series["t"])
                print(ri, f"capped: puts in {gross:.3g} before it takes any back")
            elif key(run, "forcing_rms") == COMPARED.get(control, math.nan):
                simple = remembered(run.folder / "wave.json", partial(best_wave, run))
                panel.plot(10 * simple["power"], 1 - simple["V_end"], "^", color=colour, mfc="none")
                print(ri, control, simple)
    panel.set(xlabel="energy put in", ylabel="mixed: $1 - V(30)$", title=f"Ri = {ri:g}")
    panel.set(xlim=(0, 0.055), ylim=(0, 1.03))
axes[2].plot([], "k^", mfc="none", label="best wave")
axes[2].plot([], "ks", label="capped power")
axes[2].plot([], "kx", label="most energetic")
axes[2].legend(fontsize="small", ncols=2, loc="upper center")
publish(figure, "forcing_vs_energy")

for run in found:
    if key(run, "ri") == 0.1 and not run.summary["maximised"] and key(run, "forcing_rms") == 0.3:
        space, flow = run.problem.space, torchmix.simulate(run.problem, run.control, 15)
        film = space.film(run.control, torch.linspace(0, 10, 129))
        publish(forcing_figure(film, flow.series, key(run, "lx")), "forcing_walls")
