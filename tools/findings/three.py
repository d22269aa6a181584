"""Print the tables and draw the figures of docs/findings/three-dimensions.md.

Run `python -m torchmix -m preset=three` first, in the same folder.
"""

import torch
from common import confirmed, drift, publish, remembered, runs, table

import torchmix
from torchmix.plots import style, volume
from torchmix.schemes.snapshots import PICTURE_POINTS

NAMES = {"J": "$J$", "V_end": "$V(30)$", "eta_c": r"$\eta_c$"}


def case(run):
    return tuple(run.summary["settings"][key] or 0 for key in ("re", "ri", "lz"))


def budget(run):
    """The production and the dissipation up to T, each over k0; and K_3d / K at t = 0 and at T."""
    series, early = run.series, run.series["t"] <= 10
    t, share = torch.tensor(series["t"][early]), series.get("K_3d", 0) / series["K"]
    drawn, lost = (
        float(torch.trapezoid(torch.tensor(series[name][early]), t)) / series["K"][0]
        for name in ("production", "dissipation")
    )
    return drawn, -lost, share[0], share[early][-1]


def parts(run):
    """J of the optimum with some of its modes removed, and the rest at the full energy."""
    m, n = (torch.from_numpy(waves).repeat_interleave(2)[1:] for waves in run.problem.lattice.waves)
    found = {}
    for name, kept in {"2D": n == 0, "rolls": m == 0, "oblique": (m != 0) & (n != 0)}.items():
        for label, part in ((f"only {name}", kept), (f"no {name}", ~kept)):
            field = run.control * part
            cost = run.problem(field * run.control.norm() / field.norm())
            found[label] = float(field.norm() / run.control.norm()) ** 2, float(cost)
    return found


found = sorted(runs("outputs/three"), key=case)
table(
    ["Re", "Ri", "`lz`", "J", "V(30)", "eta_c", "drawn", "dissipated", "3D at 0", "3D at T"],
    [(*case(run), *(confirmed(run)[name] for name in NAMES), *budget(run)) for run in found],
)
drift(found, NAMES)

figure, (axes,) = style.panels(1, 3, 4, 3.2)
for lz, colour in zip((0, 1, 2), style.COLOURS, strict=False):
    line = [run for run in found if case(run)[::2] == (500, lz)]
    for panel, (name, label) in zip(axes, NAMES.items(), strict=True):
        ri, values = [case(run)[1] for run in line], [confirmed(run)[name] for run in line]
        panel.plot(ri, values, "o-", color=colour, label=f"span {lz:g}" if lz else "2D")
        panel.set(xlabel="Ri", ylabel=label)
axes[0].legend()
publish(figure, "three_vs_ri")

(best,) = (run for run in found if case(run) == (500, 0.2, 2))
print(remembered(best.folder / "parts.json", lambda: parts(best)))
times = [2, 4, 6, 8, 10, 15]
flow = torchmix.simulate(best.problem, best.control, 15, check_step=False)
shots = flow.snapshots(times, PICTURE_POINTS)
publish(volume.interfaces(shots, [f"t = {t}" for t in times]), "three_interfaces")
