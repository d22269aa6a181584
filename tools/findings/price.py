"""Print the tables and draw the figures of docs/findings/price.md.

Run `python -m torchmix -m preset=price` first, in the same folder.
"""

from functools import partial
from itertools import product

import numpy as np
from common import publish, remembered, runs, table

import torchmix
from torchmix.dal.certificate import Certificate
from torchmix.dal.ladder import moved
from torchmix.dal.loop import Loop
from torchmix.dal.options import Options
from torchmix.plots import style

CONTROLS = {"initial": ("o-", "initial stir"), "wall": ("s--", "walls")}
FAMILIES, RI = {"mixnorm": 7, "energy": 4}, (0, 0.1, 0.2, 0.5)


def energy_put_in(run):
    if run.summary["threshold_of"] == "k0":
        return run.summary["threshold"]
    return run.summary["mean_power"] * run.summary["settings"]["horizon"]


def curvature(problem, control):
    """The lowest curvature of J at `control`, measured without moving the control."""
    loop, certificate = Loop(problem, Options(max_iters=0), control.detach()), Certificate()
    next(loop.run())
    certificate.examine(loop.ladder, loop.best(), loop.cap, 0, spent=True, see=None)
    return certificate.curvature


def examined(objective, ri):
    """J of the paper's optimum, and its curvature among repeating fields and among all fields."""
    whole = torchmix.Problem(objective, ri=ri, nx=112, ny=40, dtype="float32")
    cell = whole.replace(wavenumber=FAMILIES[objective])
    best = torchmix.optimise(cell, starts=3, tol=1e-5)
    freed = moved(best.control, cell, whole)
    return best.J, curvature(best.problem, best.control), curvature(whole, freed)


found = runs("outputs/price")
figure, ((axes,),) = style.panels(1, 1, 6.5, 4.2)
rows = []
for (control, (pen, name)), (n, ri) in product(CONTROLS.items(), enumerate((0, 0.1, 0.5))):
    line = [r for r in found if (r.problem.physics.control, r.problem.physics.ri) == (control, ri)]
    line.sort(key=lambda run: -run.summary["settings"]["target"])
    points = [(run.summary["settings"]["target"], energy_put_in(run)) for run in line]
    axes.semilogy(*np.transpose(points), pen, color=style.COLOURS[n], label=f"{name}, Ri = {ri}")
    for run, point in zip(line, points, strict=True):
        summary = run.summary
        moves = summary["J_finer"] / summary["J"] - 1
        keys = "threshold", "threshold_finer", "searches", "gradients"
        facts = (summary[key] for key in keys)
        rows.append((control, ri, *point, *facts, moves))
axes.axvline(found[0].summary["J_unstirred"], color="0.5", linewidth=0.8, label="diffusion alone")
axes.set(xlabel="tolerance: the $J$ to be reached at $T = 10$", ylabel="least energy put in")
axes.legend(fontsize="small")
publish(figure, "price")
table(["control", "Ri", "target", "energy", "size", "finer", *keys[2:], "J moves"], rows)

for ri in (0, 0.1, 0.5):  # what one ordinary search costs, for comparison
    problem = torchmix.Problem(ri=ri, wavenumber=6, nx=192, ny=42, dtype="float32")
    print(f"One search at Ri = {ri}: {torchmix.optimise(problem, tol=1e-3).gradients} gradients")

table(
    ["objective", "Ri", "J", "curvature in its cell", "in the whole channel"],
    [
        (*case, *remembered("outputs/price/{},ri={}.json".format(*case), partial(examined, *case)))
        for case in product(FAMILIES, RI)
    ],
)
