"""A forcing against place and time, and the power that it puts in."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torchmix.plots.style import COLOURS, TITLE, VORTICITY_MAP, panels, show
from torchmix.schemes.snapshots import Snapshots
from torchmix.storage.arrays import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def is_of_walls(forcing: Snapshots) -> bool:
    """Walls have speeds, u and w, where a force has fx, fy and fz."""
    return "u" in forcing.fields


def figure(forcing: Snapshots, series: Series, lx: float) -> Figure:
    """Each wall's speed, or each component of a force at the height where it is strongest."""
    where = "" if forcing.z is None else ", $z=0$"
    fields = forcing.side(lx).fields
    if is_of_walls(forcing):
        shown = {f"{wall} wall": fields["u"][:, n] for n, wall in enumerate(("bottom", "top"))}
    else:
        rows = {name: (values**2).sum((0, 2)).argmax() for name, values in fields.items()}
        shown = {
            f"$f_{name[1]}$ at $y={forcing.y[row]:.2f}$": fields[name][:, row]
            for name, row in rows.items()
        }
    result, ((*pictures, power),) = panels(1, len(shown) + 1, 4.4, 3.6)
    limit = max(float(abs(values).max()) for values in shown.values()) or 1.0
    for axes, (title, values) in zip(pictures, shown.items(), strict=True):
        show(axes, values, limit, VORTICITY_MAP, ("$x$", 0, lx), ("$t$", 0, forcing.t[-1]))
        axes.set_title(f"{title}{where}: red is {limit:.2g}", **TITLE)
    t = series["t"]
    power.plot(t, series["input_power"], color=COLOURS[0], label="put in by the forcing")
    power.plot(t, series["production"], ":", color=COLOURS[1], label="drawn from the base flow")
    power.plot(t, -series["dissipation"], "--", color=COLOURS[2], label="dissipated")
    power.axhline(0, color="0.8", linewidth=0.6, zorder=0)
    power.set(xlabel="$t$", ylabel="power", xlim=(0, min(t[-1], 1.5 * forcing.t[-1])))
    power.legend(fontsize="small")
    return result
