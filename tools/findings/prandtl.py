"""Print the tables and draw the figures of docs/findings/prandtl.md.

Run `python -m torchmix -m preset=prandtl` first, in the same folder.
"""

from common import confirmed, drift, publish, runs, table

from torchmix.plots import style

NAMES, RI = {"V_end": "$V(30)$", "eta_c": r"$\eta_c$"}, (0.1, 0.2, 0.5)
found = {
    tuple(run.summary["settings"][key] for key in ("re", "pe", "objective", "ri")): run
    for run in runs("outputs/prandtl")
}
figure, (axes,) = style.panels(1, 2, 5, 3.6)
rows = []
for (re, pe), colour in zip(sorted({key[:2] for key in found}), style.COLOURS, strict=False):
    best = [confirmed(found[re, pe, "mixnorm", ri]) for ri in RI]
    energetic = confirmed(run := found[re, pe, "energy", 0.2])
    for panel, (name, label) in zip(axes, NAMES.items(), strict=True):
        values = [result[name] for result in best]
        panel.plot(RI, values, "o-", color=colour, label=f"Re = {re:g}, Pr = {pe / re:g}")
        panel.plot(0.2, energetic[name], "x", color=colour)
        panel.set(xlabel="Ri", ylabel=label)
    rows.append((re, pe / re, run.problem.grid, *(x[n] for n in NAMES for x in (*best, energetic))))
axes[0].plot([], "kx", label="most energetic")
axes[0].legend(fontsize="small")
publish(figure, "prandtl")
table(["Re", "Pr", "grid", *(f"{n} {case}" for n in NAMES for case in (*RI, "energy"))], rows)
drift(found.values(), ("J", *NAMES))
print("Largest tail:", max(run.summary["spectral_tail"] for run in found.values()))
