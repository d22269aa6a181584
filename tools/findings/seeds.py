"""Print the tables and draw the figures of docs/findings/seeds.md.

Run `python -m torchmix -m preset=seeds` first, in the same folder.
"""

import numpy as np
from common import publish, runs, table

from torchmix.plots import style

found = sorted(runs("outputs/seeds"), key=lambda r: (r.problem.physics.re, r.problem.physics.ri))
growth, ((axes,),) = style.panels(1, 1, 6.5, 3.8)
shapes, views = style.panels(len(found), 2, 5.4, 2.1)
rows = []
for run, colour, (above, side) in zip(found, style.COLOURS, views, strict=False):
    summary, physics = run.summary, run.problem.physics
    name = f"Re = {physics.re:g}, Ri = {physics.ri:g}"
    axes.semilogy(run.series["t"], run.series["K"], color=colour, label=name)
    with np.load(run.folder / "optimum.npz") as file:
        y, squares = file["y"], np.stack([file[part] ** 2 for part in "uvw"])  # on (z, y, x)
    weights = np.gradient(y)[:, None] / 2
    shares = (squares * weights).sum((1, 2, 3)) / (squares * weights).sum()
    energy = squares.sum(0)
    plan = (energy * weights).sum(1)
    middle = np.subtract(np.array(plan.shape) // 2, np.unravel_index(plan.argmax(), plan.shape))
    energy = np.roll(energy, middle, (0, 2))
    profiles = energy.mean(0)
    even = np.stack([np.interp(np.linspace(-1, 1, 65), y, column) for column in profiles.T], 1)
    along = ("x", 0, physics.lx)
    for panel, field, up in (
        (above, np.roll(plan, middle, (0, 1)), ("z", 0, physics.lz)),
        (side, even, ("y", -1, 1)),
    ):
        style.show(panel, field, style.Scale(field.max() / 2, "magma", field.max() / 2), along, up)
        mean = "y" if panel is above else "z"
        panel.set_title(f"{name}: mean over {mean}", **style.TITLE)
    filled = plan.mean() ** 2 / (plan**2).mean()
    sizes = (summary[f"threshold{part}"] for part in ("", "_failed", "_finer"))
    facts = (summary[key] for key in ("J", "J_finer", "gradients"))
    rows.append((physics.re, physics.ri, *sizes, *facts, *shares, filled))
axes.set(xlabel="$t$", ylabel="$K$")
axes.legend()
publish(growth, "seeds_growth")
publish(shapes, "seeds")
names = "threshold", "failed", "finer", "J", "J finer", "gradients"
table(["Re", "Ri", *names, "share of u", "v", "w", "area filled"], rows)
