"""docs/findings/forcing.md, from `python -m torchmix -m preset=forcing`."""

import itertools
import math
from functools import partial

import torch
from common import confirmed, drift, finer, measure, publish, remembered, runs, table

import torchmix
from torchmix.plots import style
from torchmix.plots.forcing import figure as forcing_figure

RI, COMPARED = (0, 0.1, 0.5), {"wall": 0.3, "force": 0.02}


def key(run, name):
    return run.summary["settings"][name]


def energy(run):
    return run.summary["mean_power"] * 10 if "mean_power" in run.summary else key(run, "k0")


def wave(control, k, speed, sign, size):
    """Both walls, in or out of phase; or a vertical force, even or odd in y."""

    def carrier(x, t):
        return size * torch.sin(math.pi * t / 10) * torch.cos(k * (x - speed * t))

    if control == "wall":
        return lambda x, t: (carrier(x, t), sign * carrier(x, t))
    return lambda x, y, t: (0 * x, carrier(x, t) * (1 - y**2) * (y if sign < 0 else 1))


@torch.no_grad()
def at_power(problem, power, *shape, size=None, rounds=3):
    """J and the size of the wave that takes this power. Power is nearly quadratic in size."""
    size = size or problem.physics.rms
    for _ in range(rounds):
        taken = float(problem.mean_power(wave(problem.physics.control, *shape, size)))
        size *= min(3, math.sqrt(power / max(taken, 1e-12)))
    return float(problem(wave(problem.physics.control, *shape, size))), size


def best_wave(run):
    """Scan the wavenumber, the speed and the symmetry on a coarse grid, then refine the speed."""
    control, power, tried = key(run, "control"), run.summary["mean_power"], {}
    coarse = run.problem.replace(nx=128, ny=48, dt=1 / 20)

    def attempt(m, speed, sign):
        try:
            tried[m, speed, sign] = at_power(
                coarse.replace(wavenumber=m), power, m / 2, speed, sign
            )
        except torchmix.DivergenceError:
            tried[m, speed, sign] = math.inf, 0

    for shape in itertools.product((2, 4, 6, 8), (0.0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2), (1, -1)):
        attempt(*shape)
    for step in (0.1, 0.05, 0.025):
        m, speed, sign = min(tried, key=tried.get)
        attempt(m, speed - step, sign)
        attempt(m, speed + step, sign)
    m, speed, sign = min(tried, key=tried.get)
    problem, shape = run.problem.replace(wavenumber=m), (m / 2, speed, sign)
    cost, size = at_power(problem, power, *shape, size=tried[m, speed, sign][1])
    fine, forcing = finer(problem, 4 / 3).following(wave(control, *shape, size))
    facts = {"m": m, "speed": speed, "sign": sign, "coarser_J": cost}
    return (
        measure(fine, forcing)
        | facts
        | fine.space.summary(forcing)
        | {"power": float(fine.mean_power(forcing))}
    )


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
        best = [run for run in own if key(run, "objective") == "mixnorm"]
        mixed = [1 - confirmed(run)["V_end"] for run in best]
        panel.semilogx([*map(energy, best)], mixed, "o-", color=colour, label=control)
        for run in own:
            if run.summary["maximised"]:
                panel.plot(energy(run), 1 - confirmed(run)["V_end"], "x", color=colour)
            elif key(run, "forcing_rms") == COMPARED.get(control, math.nan):
                simple = remembered(run.folder / "wave.json", partial(best_wave, run))
                panel.plot(10 * simple["power"], 1 - simple["V_end"], "^", color=colour, mfc="none")
                print(ri, control, simple)
    panel.set(xlabel="energy put in", ylabel="mixed: $1 - V(30)$", title=f"Ri = {ri:g}")
axes[0].plot([], "k^", mfc="none", label="best wave")
axes[0].plot([], "kx", label="most energetic")
axes[0].legend(fontsize="small")
publish(figure, "forcing_vs_energy")

for run in found:
    if key(run, "ri") == 0.1 and not run.summary["maximised"] and key(run, "forcing_rms") == 0.3:
        space, flow = run.problem.space, torchmix.simulate(run.problem, run.control, 15)
        film = space.film(run.control, torch.linspace(0, 10, 129))
        publish(forcing_figure(film, flow.series, key(run, "lx")), "forcing_walls")
