"""The figures of one run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torchmix.grid.samples import Samples
from torchmix.plots.style import COLOURS, field_pairs, known, panels
from torchmix.schemes.snapshots import Picture
from torchmix.storage.arrays import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_OPTIMA = 8  # rows in the picture of a global search
_SEED = 1e-3  # a start with less than this share of the greatest K is no unit for it
CURVES = {
    "nusselt": "Nusselt number Nu",
    "V": "scaled variance $V$",
    "eta_i": r"efficiency $\eta_i$",
}
Phases = Mapping[str, Any]  # has the times A, B and C, each a float or None


def optimum(picture: Picture, snapshots: Samples, frame: int, lx: float, ri: float) -> Figure:
    """The control beside the density of one frame."""
    return field_pairs([("", picture, snapshots.fields["rho"][frame])], lx, snapshots.t[frame], ri)


def stages(snapshots: Samples, labels: Sequence[str], lx: float, ri: float) -> Figure:
    """The paper's figures 6 and 7."""
    title = r"vorticity $\omega/\omega_c$"
    pictures = (Picture(values, title=title) for values in snapshots.fields["vorticity"])
    rows = list(zip(labels, pictures, snapshots.fields["rho"], strict=True))
    return field_pairs(rows, lx, None, ri)


def mark_phases(axes: Any, phases: Phases, *, label: bool) -> None:
    for name in "ABC":
        if phases[name] is not None:
            axes.axvline(phases[name], color="0.5", linestyle="-.", linewidth=0.7)
            if label:
                axes.text(
                    phases[name], 1.01, name, ha="center", transform=axes.get_xaxis_transform()
                )


def draw_energetics(upper: Any, lower: Any, series: Series, phases: Phases) -> None:
    """One column of the paper's figure 5. Potential energies are measured from P(0)."""
    t, kinetic, datum = series["t"], series["K"], series["P"][0]
    scale, unit = (kinetic[0], " / $K_0$") if kinetic[0] > _SEED * kinetic.max() else (1.0, "")
    upper.plot(t, kinetic / scale, color=COLOURS[0], label="$K$")
    for key, colour, style in (
        ("P", COLOURS[1], "-"),
        ("P_B", COLOURS[2], "--"),
        ("P_d", "0.3", ":"),
    ):
        if known(series, key):
            name = f"${key}-P(0)$"
            upper.plot(t, (series[key] - datum) / scale, style, color=colour, label=name)
    fluxes = {
        "buoyancy_flux": r"buoyancy flux $\mathcal{B}$",
        "production": r"production $\mathcal{P}$",
        "dissipation": r"dissipation $\mathcal{D}$",
        "mixing_rate": r"mixing rate $\mathcal{M}$",
        "input_power": "input power",
    }
    for (key, label), colour, style in zip(
        fluxes.items(), COLOURS, ("-", ":", "--", "-.", "-"), strict=False
    ):
        if known(series, key):
            lower.plot(t, series[key] / scale, style, color=colour, label=label)
    lower.axhline(0, color="0.8", linewidth=0.6, zorder=0)
    upper.set(ylabel=f"energy{unit}", xlabel="$t$", xlim=(0, t[-1]))
    lower.set(ylabel=f"rate{unit}", xlabel="$t$", xlim=(0, t[-1]))
    for axes in (upper, lower):
        mark_phases(axes, phases, label=axes is upper)
        axes.legend(fontsize="small")


def energetics(series: Series, phases: Phases) -> Figure:
    """The budgets, and beside them each of the `CURVES` that the flow has."""
    curves = [key for key in CURVES if known(series, key)]
    figure, axes = panels(2, 1 + (len(curves) + 1) // 2, 5.5, 3.1)
    upper, lower, *others = axes.T.flat
    draw_energetics(upper, lower, series, phases)
    for n, (panel, key) in enumerate(zip(others, curves, strict=False)):
        panel.plot(series["t"], series[key], color=COLOURS[0])
        panel.set(xlabel="$t$", ylabel=CURVES[key], xlim=(0, series["t"][-1]))
        mark_phases(panel, phases, label=n % 2 == 0)
    for unused in others[len(curves) :]:
        unused.set_visible(False)
    return figure


def convergence(history: list[dict[str, float]], tol: float) -> Figure:
    figure, ((cost, residual),) = panels(1, 2, 4.6, 3.2)
    cost.plot([row["J"] for row in history], ".-", color=COLOURS[0], markersize=3)
    cost.set(xlabel="iteration", ylabel="$J$")
    residuals = [max(row["residual"], 1e-30) for row in history]
    residual.semilogy(residuals, ".-", color=COLOURS[0], markersize=3)
    residual.axhline(tol, color="0.4", linestyle="--", label="tolerance")
    residual.set(xlabel="iteration", ylabel="residual $r$")
    residual.legend()
    if max(*residuals, tol) > 100 * min(*residuals, tol):  # the decades are enough
        residual.minorticks_off()
    return figure
