"""A forcing against place and time, and any power that it puts in."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torchmix.grid.samples import Samples
from torchmix.plots.style import COLOURS, TITLE, Scale, known, panels, show
from torchmix.storage.arrays import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def at_walls(forcing: Samples) -> str:
    """What it sets at the walls, in a word; '' for a force."""
    return {"u": "speed", "rho": "heating"}.get(next(iter(forcing.fields)), "")


def figure(forcing: Samples, series: Series, lx: float) -> Figure:
    """Each wall's values, or each component of a force at the height where it is strongest."""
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
    t = series["t"]
    power.plot(t, series["input_power"], color=COLOURS[0], label="put in by the forcing")
    power.plot(t, series["production"], ":", color=COLOURS[1], label="drawn from the base flow")
    power.plot(t, -series["dissipation"], "--", color=COLOURS[2], label="dissipated")
    power.axhline(0, color="0.8", linewidth=0.6, zorder=0)
    power.set(xlabel="$t$", ylabel="power", xlim=(0, min(t[-1], 1.5 * end)))
    power.legend(fontsize="small")
