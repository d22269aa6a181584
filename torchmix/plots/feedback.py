"""The figures of `task=feedback`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torchmix.plots.style import COLOURS, TITLE, blank, panels, place
from torchmix.storage.arrays import Series
from torchmix.storage.sweep import Entry

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVES = {"K": "kinetic energy $K$", "variance": "variance", "mixnorm_sq": "mix-norm, squared"}


def training(history: list[dict[str, float]]) -> Figure:
    """Each window's score, coloured by its place in the episode, and its gradient."""
    figure, ((scores, slopes),) = panels(1, 2, 5, 3.6)
    updates, ends = range(1, len(history) + 1), [row["t"] for row in history]
    scores.scatter(updates, [row["J"] for row in history], 9, ends, vmin=0, cmap="viridis_r")
    scores.set(xlabel="update", ylabel="$J$ of the window")
    scores.set_title("darker is later in its episode" * (len(set(ends)) > 1), **TITLE)
    sizes = [row["gradient"] for row in history]
    slopes.plot(updates, sizes, ".", color=COLOURS[0], markersize=4)
    slopes.set(xlabel="update", ylabel="size of the gradient")
    slopes.set_yscale("log" if all(sizes) else "linear")
    return figure


def episode(series: Series, starts: int) -> Figure:
    curves = {"nusselt": "Nu", "K": _CURVES["K"]} if "nusselt" in series else _CURVES
    figure, (row,) = panels(1, len(curves), 4.6, 3.6)
    for axes, (name, label) in zip(row, curves.items(), strict=True):
        axes.plot(series["t"], series[f"{name}_uncontrolled"], "--", c="0.4", label="uncontrolled")
        axes.plot(series["t"], series[name], color=COLOURS[0], label="controlled")
        axes.set(xlabel="$t$", ylabel=label, xlim=(0, series["t"][-1]))
    row[0].set_title(f"mean over {starts} unseen start{'s' * (starts > 1)}", **TITLE)
    row[0].legend(fontsize="small")
    return figure


def comparison(runs: list[Entry], labels: list[str]) -> Figure:
    """A row for each run of a sweep."""
    left, height = 0.4 + 0.075 * max(map(len, labels)), 0.3 * len(runs) + 0.3
    figure = blank(left + 5.3, height + 1)
    axes, rows = place(figure, left, 0.55, 5, height), range(len(runs))
    for name, label, marker, colour in (
        ("J_uncontrolled", "uncontrolled", "s", "0.5"),
        ("J", "controlled", "o", COLOURS[0]),
        ("J_finer", "on a finer grid", "x", COLOURS[1]),
    ):
        axes.plot([run[name] for run in runs], rows, marker, color=colour, label=label)
    axes.set_yticks(rows, labels, fontsize="small")
    axes.set(xlabel="$J$", ylim=(len(runs) - 0.5, -0.5))
    axes.legend(fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure
