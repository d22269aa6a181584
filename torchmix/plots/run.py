"""The figures of one run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torchmix.plots.style import COLOURS, field_pairs, panels
from torchmix.schemes.snapshots import Picture, Snapshots
from torchmix.storage.arrays import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_OPTIMA = 8  # rows in the picture of a global search
Phases = Mapping[str, Any]  # has the times A, B and C, each a float or None


def optimum(picture: Picture, snapshots: Snapshots, frame: int, lx: float) -> Figure:
    """The control beside the density of one frame."""
    return field_pairs([("", picture, snapshots.fields["rho"][frame])], lx, snapshots.t[frame])


def stages(snapshots: Snapshots, labels: Sequence[str], lx: float) -> Figure:
    """The paper's figures 6 and 7."""
    title = r"vorticity $\omega/\omega_c$"
    pictures = (Picture(values, title=title) for values in snapshots.fields["vorticity"])
    return field_pairs(list(zip(labels, pictures, snapshots.fields["rho"], strict=True)), lx, None)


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
    t, scale, datum = series["t"], series["K"][0] or 1.0, series["P"][0]
    unit = " / $K_0$" if series["K"][0] else ""  # a forced flow starts with no energy
    upper.plot(t, series["K"] / scale, color=COLOURS[0], label="$K$")
    for key, colour, style in (
        ("P", COLOURS[1], "-"),
        ("P_B", COLOURS[2], "--"),
        ("P_d", "0.3", ":"),
    ):
        upper.plot(t, (series[key] - datum) / scale, style, color=colour, label=f"${key}-P(0)$")
    fluxes = {
        "buoyancy_flux": r"buoyancy flux $\mathcal{B}$",
        "production": r"production $\mathcal{P}$",
        "dissipation": r"dissipation $\mathcal{D}$",
        "mixing_rate": r"mixing rate $\mathcal{M}$",
    } | ({"input_power": "input power"} if "input_power" in series else {})
    for (key, label), colour, style in zip(
        fluxes.items(), COLOURS, ("-", ":", "--", "-.", "-"), strict=False
    ):
        lower.plot(t, series[key] / scale, style, color=colour, label=label)
    lower.axhline(0, color="0.8", linewidth=0.6, zorder=0)
    upper.set(ylabel=f"energy{unit}", xlabel="$t$", xlim=(0, t[-1]))
    lower.set(ylabel=f"rate{unit}", xlabel="$t$", xlim=(0, t[-1]))
    for axes in (upper, lower):
        mark_phases(axes, phases, label=axes is upper)
        axes.legend(fontsize="small")


def energetics(series: Series, phases: Phases) -> Figure:
    figure, axes = panels(2, 2, 5.5, 3.1)
    draw_energetics(axes[0, 0], axes[1, 0], series, phases)
    for panel, key, label in zip(
        axes[:, 1], ("V", "eta_i"), ("scaled variance $V$", r"efficiency $\eta_i$"), strict=True
    ):
        panel.plot(series["t"], series[key], color=COLOURS[0])
        panel.set(xlabel="$t$", ylabel=label, xlim=(0, series["t"][-1]))
        mark_phases(panel, phases, label=key == "V")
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
