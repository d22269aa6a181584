"""The figure of `task=threshold`."""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from torchmix.plots.style import COLOURS, TITLE, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEAR = 1.06  # the second panel reaches this far to either side of the threshold


def figure(rows: list[dict[str, Any]], key: str, target: float, found: dict[str, Any]) -> Figure:
    """J against the size, with the bracket shaded; and the same close up."""
    low, high = found["threshold_failed"], found["threshold"]
    result, (axes,) = panels(1, 2 if high else 1, 5, 3.8, 0.3)
    views = rows, [row for row in rows if high and 1 / _NEAR < row[key] / high < _NEAR]
    for panel, shown in zip(axes, views, strict=False):
        panel.axhline(target, color="0.4", linewidth=0.8, linestyle="--", label="target")
        if low and high:
            panel.axvspan(low, high, color="0.8", label="bracket")
        for scout, reached in product((True, False), (False, True)):
            kept = [r for r in shown if (r["scout"], r["reached"]) == (scout, reached)]
            if kept:
                panel.plot(
                    *np.transpose([(r[key], r["J"]) for r in kept]),
                    "o" if reached else "x",
                    color=COLOURS[not reached],
                    alpha=0.3 if scout else 1,
                    label=("reached" if reached else "fell short") + ", scouting" * scout,
                )
        if found["J_finer"] is not None:
            panel.plot(high, found["J_finer"], "+", color="k", label="on a finer grid")
        panel.set(xlabel=key, ylabel="$J$")
        panel.ticklabel_format(scilimits=(-2, 3), useOffset=False)
    sizes = [row[key] for row in rows]
    if max(sizes) > 10 * min(sizes):
        axes[0].set_xscale("log")
    axes[0].legend(fontsize="small")
    if high:
        axes[1].set_xlim(high / _NEAR, high * _NEAR)
        axes[1].set_title(f"threshold {high:.4g}, an upper bound", **TITLE)
    return result
