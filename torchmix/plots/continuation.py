"""The figure of `task=continuation`."""

from __future__ import annotations

from math import nan
from typing import TYPE_CHECKING, Any

from torchmix.plots.style import COLOURS, known, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = {
    "J": "$J$",
    "V_end": "scaled variance $V$ at the end",
    "eta_c": r"efficiency $\eta_c$",
    "Nu_late": "Nu, late in the run",
}


def figure(rows: list[dict[str, Any]], key: str) -> Figure:
    """Both directions, with a line wherever they end on different branches."""
    shown = {name: text for name, text in _SHOWN.items() if any(known(r, name) for r in rows)}
    result, (axes,) = panels(1, len(shown), 4.4, 3.4)
    turn = len(rows) // 2
    for panel, (name, label) in zip(axes, shown.items(), strict=True):
        for part, way, pen, colour in zip(
            (rows[: turn + 1], rows[turn:]), ("up", "down"), (">-", "<--"), COLOURS, strict=False
        ):
            values = [nan if row[name] is None else row[name] for row in part]
            panel.plot([row[key] for row in part], values, pen, color=colour, label=f"going {way}")
        for n, value in enumerate({row[key] for row in rows if row["branches_differ"]}):
            panel.axvline(value, color="0.85", zorder=0, label="" if n else "branches differ")
        panel.set(xlabel=key, ylabel=label)
    axes[0].legend(fontsize="small")
    return result
