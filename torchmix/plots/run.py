"""The figures of one run: its control, its flow, its energetics and its convergence."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any

from torchmix.grid.samples import Samples
from torchmix.model import budget_columns
from torchmix.plots import volume
from torchmix.plots.style import COLOURS, TITLE, Scale, field_pairs, known, panels, show
from torchmix.schemes.snapshots import Picture
from torchmix.storage.arrays import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SEED = 1e-3  # energies are not divided by a K(0) below this share of the greatest K
CURVES = {
    "nusselt": "Nusselt number Nu",
    "V": "scaled variance $V$",
    "eta_i": r"efficiency $\eta_i$",
}
Makers = dict[str, Callable[[], "Figure"]]  # functions that draw figures, by the figures' names
Phases = Mapping[str, Any]  # has the times A, B and C, each a float or None


def flow_figures(
    snapshots: Samples,
    control: Picture,
    forcing: Samples | None,
    series: Series,
    phases: Phases,
    *,
    lx: float,
    ri: float,
    horizon: float,
) -> Makers:
    """The figures of an evolved flow, as functions that draw them, by name and slowest first.

    Args:
        snapshots: the fields at the start, the horizon, the phase times and the end.
        control: the picture of the control.
        forcing: snapshots of the forcing, or None if the control acts only at t = 0.
        series: the columns of timeseries.csv.
        phases: the phase times A, B and C.
        lx: the length of the channel.
        ri: the Richardson number. If it is negative, rho is drawn as a temperature.
        horizon: the time T. The density nearest to it is shown beside the control.
    """
    names = {horizon: "T = "} | {phases[name]: f"{name} = " for name in "ABC"}
    labels = [f"t = {names.get(t, '')}{t:.3g}" for t in snapshots.t.tolist()]
    side, in_3d = snapshots.side(lx), snapshots.z is not None
    figures: Makers = {"snapshots": partial(stages, side, labels, lx, ri)}
    if in_3d:
        figures["slices"] = partial(volume.slices, snapshots, labels, ri)
    figures["energetics"] = partial(energetics, series, phases)
    if forcing:
        figures["forcing"] = partial(forcing_figure, forcing, series, lx)
    frame = int(abs(snapshots.t - horizon).argmin())
    figures["optimum"] = partial(optimum, control, side, frame, lx, ri)
    if in_3d:
        figures["spectra"] = partial(volume.spectra, snapshots, labels)
        figures["interfaces"] = partial(volume.interfaces, snapshots, labels)
    return figures


def optimum(picture: Picture, snapshots: Samples, frame: int, lx: float, ri: float) -> Figure:
    """Draw a control, as the field `picture`, beside the density in snapshot number `frame`."""
    return field_pairs([("", picture, snapshots.fields["rho"][frame])], lx, snapshots.t[frame], ri)


def stages(snapshots: Samples, labels: Sequence[str], lx: float, ri: float) -> Figure:
    """Draw the vorticity and the density, a row for each time (the paper's figures 6 and 7)."""
    title = r"vorticity $\omega/\omega_c$"
    pictures = (Picture(values, title=title) for values in snapshots.fields["vorticity"])
    rows = list(zip(labels, pictures, snapshots.fields["rho"], strict=True))
    return field_pairs(rows, lx, None, ri)


def mark_phases(axes: Any, phases: Phases, *, label: bool) -> None:
    """Draw a vertical line at each of the phase times A, B and C; with `label`, name them too."""
    for name in "ABC":
        if phases[name] is not None:
            axes.axvline(phases[name], color="0.5", linestyle="-.", linewidth=0.7)
            if label:
                axes.text(
                    phases[name], 1.01, name, ha="center", transform=axes.get_xaxis_transform()
                )


def draw_energetics(upper: Any, lower: Any, series: Series, phases: Phases) -> None:
    """Plot energies against time on the axes `upper`, and the rates of their budgets on `lower`.

    This is one column of the paper's figure 5. Potential energies are measured from P(0). All are
    divided by K(0), unless that is a tiny share of the greatest K.
    """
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
    fluxes |= {key: key.replace("_", " ") for key in budget_columns() if key not in fluxes}
    styles = cycle(("-", ":", "--", "-."))
    for (key, label), colour, style in zip(fluxes.items(), cycle(COLOURS), styles):
        if known(series, key):
            lower.plot(t, series[key] / scale, style, color=colour, label=label)
    lower.axhline(0, color="0.8", linewidth=0.6, zorder=0)
    upper.set(ylabel=f"energy{unit}", xlabel="$t$", xlim=(0, t[-1]))
    lower.set(ylabel=f"rate{unit}", xlabel="$t$", xlim=(0, t[-1]))
    for axes in (upper, lower):
        mark_phases(axes, phases, label=axes is upper)
        axes.legend(fontsize="small")


def energetics(series: Series, phases: Phases) -> Figure:
    """Draw the energies and the terms of their budgets against time.

    The Nusselt number, the scaled variance V and the mixing efficiency each get a panel too, if
    `series` has values for them.
    """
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


def convergence(history: list[dict[str, float]], tol: float | None) -> Figure:
    """Draw J and the residual against the iteration, with a line at the tolerance `tol`, if any."""
    figure, ((cost, residual),) = panels(1, 2, 4.6, 3.2)
    cost.plot([row["J"] for row in history], ".-", color=COLOURS[0], markersize=3)
    cost.set(xlabel="iteration", ylabel="$J$")
    residuals = [max(row["residual"], 1e-30) for row in history]
    residual.semilogy(residuals, ".-", color=COLOURS[0], markersize=3)
    residual.set(xlabel="iteration", ylabel="residual $r$")
    if tol is not None:
        residual.axhline(tol, color="0.4", linestyle="--", label="tolerance")
        residual.legend()
        residuals.append(tol)
    if max(residuals) > 100 * min(residuals):  # the decades are enough
        residual.minorticks_off()
    return figure


def at_walls(forcing: Samples) -> str:
    """The word for what a forcing sets at the walls, such as "speed"; empty for a body force."""
    name, *others = forcing.fields  # a force has several components
    return "" if others else {"u": "speed", "rho": "heating"}.get(name, name)


def forcing_figure(forcing: Samples, series: Series, lx: float) -> Figure:
    """Draw a forcing against x and t, and any power that it puts in.

    It shows each wall's values, or each component of a force at the height where it is strongest.
    """
    where = "" if forcing.z is None else ", $z=0$"
    fields = forcing.side(lx).fields
    if what := at_walls(forcing):
        (walls,) = fields.values()
        shown = {f"{wall} wall's {what}": walls[:, n] for n, wall in enumerate(("bottom", "top"))}
    else:
        heights = {name: (values**2).sum((0, 2)).argmax() for name, values in fields.items()}
        shown = {
            f"$f_{name[1]}$ at $y={forcing.y[n]:.2f}$": fields[name][:, n]
            for name, n in heights.items()
        }
    works = known(series, "input_power") and bool(series["input_power"].any())
    result, (row,) = panels(1, len(shown) + works, 4.4, 3.6)
    limit = max(float(abs(values).max()) for values in shown.values()) or 1.0
    for axes, (title, values) in zip(row, shown.items(), strict=False):
        show(axes, values, Scale(limit), ("$x$", 0, lx), ("$t$", 0, forcing.t[-1]))
        axes.set_title(f"{title}{where}: red is {limit:.2g}", **TITLE)
    if works:
        _power(row[-1], series, forcing.t[-1])
    return result


def _power(power: Any, series: Series, end: float) -> None:
    """Plot input power, production and dissipation on the axes `power`, up to t = 1.5 `end`.

    `end` is the time at which the forcing stops.
    """
    t = series["t"]
    power.plot(t, series["input_power"], color=COLOURS[0], label="put in by the forcing")
    power.plot(t, series["production"], ":", color=COLOURS[1], label="drawn from the base flow")
    power.plot(t, -series["dissipation"], "--", color=COLOURS[2], label="dissipated")
    power.axhline(0, color="0.8", linewidth=0.6, zorder=0)
    power.set(xlabel="$t$", ylabel="power", xlim=(0, min(t[-1], 1.5 * end)))
    power.legend(fontsize="small")
