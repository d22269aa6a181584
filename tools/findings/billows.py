"""Print the tables and draw the figures of docs/findings/billows.md.

Run `python -m torchmix -m preset=billows` first, in the same folder.
"""

from functools import partial
from itertools import product

from common import confirmed, drift, measure, publish, refined, remembered, runs, table

import torchmix
from torchmix.controls.base import with_energy
from torchmix.plots import style

RESULTS, TIMES = ("V_end", "gain", "eta_c"), [0, 2, 4, 6, 10, 15]
found = {
    tuple(run.summary["settings"][key] for key in ("ri", "k0", "objective", "lz")): run
    for run in runs("outputs/billows")
}


def starts(ri, k0):
    """Yield (name, problem, control, run or None) for each perturbation compared at energy k0."""
    problem, linear = found[ri, k0, "mixnorm", None].problem, found[ri, 1e-12, "gain", None]
    problem = problem.replace(dt=None)
    yield "leading mode", problem, torchmix.stability(problem).control.detach(), None
    growing = problem.space.transfer(linear.control[None], linear.problem.space)[0]
    yield "most growth", problem, with_energy(growing, k0), None
    for name, lz in (("mixnorm", None), ("background", None), ("mixnorm", 1.5)):
        if run := found.get((ri, k0, name, lz)):
            yield name + ", 3D" * bool(lz), run.problem, run.control, run


def both_grids(problem, control, run):
    """The results of a perturbation on the search's grid, and on a finer one."""
    if run:
        return run.summary | {"gain": run.series["P_B"][-1] - run.series["P_d"][-1]}, confirmed(run)
    problem = problem.replace(dt=1 / 40)
    return measure(problem, control), measure(*refined(problem, control))


rows = []
for ri, k0 in product((1, 4), (1e-4, 1e-2)):
    for name, *case in starts(ri, k0):
        path = f"outputs/billows/{name},ri={ri},k0={k0}.json"
        own, fine = remembered(path, partial(both_grids, *case))
        moved = max(abs((own[key] or 0) - (fine[key] or 0)) for key in RESULTS)
        rows.append((ri, k0, name, *(fine[key] for key in ("J", *RESULTS)), moved))
table(["Ri", "`k0`", "start", "J", "V(30)", "gain in P_B", "eta_c", "moved by"], rows)
drift([run for key, run in found.items() if key[2] != "gain"], ["J"])

for ri, k0 in ((1, 1e-4), (4, 1e-2)):
    cases = list(starts(ri, k0))[:4]
    figure = style.blank(1.75 * len(TIMES) + 0.4, 1.15 * len(cases) + 0.3)
    for row, (name, problem, control, _) in enumerate(cases[::-1]):
        flow = torchmix.simulate(problem, control, TIMES[-1], check_step=False)
        fields = flow.snapshots(TIMES).side(problem.physics.lx).fields
        for n, t in enumerate(TIMES):
            axes = style.place(figure, 0.4 + 1.75 * n, 0.05 + 1.15 * row, 1.7, 1.08)
            field = fields["rho" if t else "vorticity"][n]
            scale = (0.5, style.DENSITY_MAP) if t else (abs(field).max(), style.VORTICITY_MAP)
            style.show(axes, field, style.Scale(*scale), ("", 0, 1), ("" if t else name, 0, 1))
            axes.set(xticks=[], yticks=[])
            title = f"density, t = {t}" if t else "vorticity, t = 0"
            axes.set_title(title * (row == len(cases) - 1), **style.TITLE)
    publish(figure, f"billows_ri{ri}")
