"""The figures that compare the runs of a sweep. Each is drawn if the sweep has the runs for it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import cycle
from math import nan
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from torchmix.physics import Physics
from torchmix.plots.run import CURVES, draw_energetics
from torchmix.plots.style import COLOURS, TITLE, field_pairs, known, panels
from torchmix.storage.sweep import SweepRun, grouped, varied

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAPER_NAMES = {
    ("variance", 30): "LTV", ("variance", 10): "ITV", ("mixnorm", 10): "ITM", ("energy", 10): "ITE",
}  # fmt: skip
_MOST_PANELS = 12


class Comparison:
    """The figures that compare the simulated flows of a sweep.

    Of several runs that solve one problem, such as those of different seeds, the best is drawn.

    Attributes:
        lead: the key that the figures are arranged by: ra if every run has one, and otherwise ri.
        runs: the runs that are drawn, in order of that key.
        varied: the keys that define a problem and differ between the runs.
        numbers: those of `varied` whose values are all floats.
    """

    def __init__(self, runs: list[SweepRun]) -> None:
        own = dict.fromkeys(key for run in runs for key in run.own_keys)
        # Runs that agree in these solve one problem, and only the best of them is drawn.
        posing = ("objective", "sense", "index", *own, *Physics.keys(), "t_end", "scheme")
        rivals = grouped(runs, lambda run: tuple(str(run[key]) for key in posing))
        best = [min(group, key=lambda run: run.cost) for group in rivals.values()]
        self.lead = "ra" if all(run["ra"] for run in runs) else "ri"
        self.runs = sorted(
            best, key=lambda run: (run[self.lead], run["objective"], run["index"], run["horizon"])
        )
        self.varied = varied(best, posing)
        self.numbers = [k for k in self.varied if all(isinstance(run[k], float) for run in best)]
        self._all = runs

    def label(self, run: SweepRun, without: str = "") -> str:
        """A run's legend label: its objective, and its values of the keys that the sweep varies.

        It leaves out the key `without`, and Ri or Ra, by which the figures are arranged.
        """
        keys = [key for key in self.varied if key not in ("objective", self.lead, without)]
        return ", ".join([run["objective"], *(f"{key}={_short(run[key])}" for key in keys)])

    def _at(self, run: SweepRun) -> str:
        """A run's Richardson or Rayleigh number as text, such as "Ri = 0.1"."""
        return f"{self.lead.title()} = {run[self.lead]:g}"

    def figures(self) -> Iterator[tuple[str, Callable[[], Figure]]]:
        """Yield the name of each figure that the runs allow, with a function that draws it."""
        families = grouped(self.runs, self.label)
        for label, runs in list(families.items())[:_MOST_PANELS]:
            yield f"optima_{label.replace(', ', '_')}", partial(self._optima, runs)
        alike = grouped(self.runs, self._at)
        richest = max(map(len, alike.values()))
        fullest = {at: runs for at, runs in alike.items() if len(runs) == richest}
        when = "t_{end}" if "t_end" in self.varied else f"{self.runs[0]['t_end']:g}"
        for name, result, label, column, keys in (
            ("variance", "V_end", f"scaled variance $V({when})$", "V", self.numbers),
            ("efficiency", "eta_c", r"cumulative efficiency $\eta_c$", "eta_i", []),
            ("nusselt", "Nu_late", "Nu, late in the run", "nusselt", self.numbers),
        ):
            if any(known(run.summary, result) for run in self.runs):
                for key in dict.fromkeys([self.lead, *keys]):
                    yield f"{name}_vs_{key}", partial(self.against, key, result, label)
            if any(known(run.series, column) for runs in fullest.values() for run in runs):
                yield f"{name}_vs_time", partial(self._in_time, fullest, column)
        for runs in list(fullest.values())[:_MOST_PANELS]:
            name = f"energetics_{self.lead}={runs[0][self.lead]:g}"
            yield name, partial(self._energetics, runs[:4])
        if len({run["wavenumber"] for run in self._all}) > 1:
            yield "cost_vs_wavenumber", self._wavenumbers

    def _optima(self, runs: list[SweepRun]) -> Figure:
        """Draw each run's control beside its density at the horizon."""
        rows, ri = [(self._at(run), *run.pair()) for run in runs], max(r["ri"] for r in runs)
        return field_pairs(rows, runs[0]["lx"], runs[0]["horizon"], ri)

    def against(self, key: str, result: str, label: str) -> Figure:
        """Plot the summaries' `result` against the swept `key`, with `label` on the vertical axis.

        Runs that agree in the other keys share a line, and each Ri or Ra has a panel, unless that
        is the key.
        """
        alike = grouped(self.runs, lambda run: "" if key == self.lead else self._at(run))
        useful = {at: runs for at, runs in alike.items() if len({run[key] for run in runs}) > 1}
        figure, axes = _row_of_panels(len(useful or alike))
        pens = _pens(self.label(run, key) for run in self.runs)
        for panel, (at, runs) in zip(axes, (useful or alike).items(), strict=False):
            lines = grouped(runs, lambda run: self.label(run, key))
            for name, line in lines.items():
                line.sort(key=lambda run: run[key])
                x = [run[key] for run in line]
                y = [run[result] if known(run.summary, result) else nan for run in line]
                sparse = 2 * len(line) < max(map(len, lines.values()))  # joining would mislead
                pen = pens[name] | ({"linestyle": "none", "marker": "D"} if sparse else {})
                panel.plot(x, y, label=name, **{"marker": "o", "markersize": 4, **pen})
            panel.set(xlabel=key.title() if key == self.lead else key, ylabel=label)
            if key == self.lead == "ra" and self.runs[-1][key] > 10 * self.runs[0][key]:
                panel.set_xscale("log")
            panel.set_title(at, **TITLE)
        return _with_legend(figure)

    def _in_time(self, alike: dict[str, list[SweepRun]], column: str) -> Figure:
        """Plot one `column` of the runs' time series, with a panel for each group in `alike`.

        A circle marks each run's horizon; but on the efficiency eta_i, a circle and a square mark
        the phase times A and B.
        """
        figure, axes = _row_of_panels(len(alike))
        pens = _pens(map(self.label, self.runs))
        for panel, (at, runs) in zip(axes, alike.items(), strict=False):
            for run in (run for run in runs if known(run.series, column)):
                t, values, name = run.series["t"], run.series[column], self.label(run)
                pen, code = pens[name], _PAPER_NAMES.get((run["objective"], run["horizon"]))
                if code and run["index"] == 1:
                    name = f"{code}: {name}"
                panel.plot(t, values, label=name, **pen)
                marks = (
                    {"o": run["horizon"]} if column != "eta_i" else {"o": run["A"], "s": run["B"]}
                )
                for marker, when in marks.items():
                    if when is not None and when <= t[-1]:
                        panel.plot(when, values[abs(t - when).argmin()], marker, color=pen["color"])
            panel.set(xlabel="$t$", ylabel=CURVES[column])
            panel.set_title(at, **TITLE)
        return _with_legend(figure)

    def _energetics(self, runs: list[SweepRun]) -> Figure:
        """Draw the energy budgets of several runs side by side, on shared scales."""
        titles, top = _titles(f"{self.label(run)}, {self._at(run)}" for run in runs)
        figure, axes = panels(2, len(runs), 5.2, 2.8 + top, top + 0.2)
        for (upper, lower), run, title in zip(axes.T, runs, titles, strict=True):
            upper.sharey(axes[0, 0])
            lower.sharey(axes[1, 0])
            draw_energetics(upper, lower, run.series, run.summary)
            upper.set_title(title, pad=16, **TITLE)
        return figure

    def _wavenumbers(self) -> Figure:
        """Plot J against the imposed `wavenumber`, for all runs and not only the best."""
        groups = grouped(self._all, lambda run: f"{self.label(run)}, {self._at(run)}")
        groups = {name: runs for name, runs in groups.items() if len(runs) > 1} or groups
        titles, top = _titles(groups)
        figure, axes = _row_of_panels(len(groups), top)
        for panel, title, runs in zip(axes, titles, groups.values(), strict=False):
            panel.plot([run["wavenumber"] for run in runs], [run["J"] for run in runs], "o")
            panel.set(xlabel="wavenumber $m$", ylabel="$J$")
            panel.set_title(title, **TITLE)
            panel.xaxis.get_major_locator().set_params(integer=True)
        return figure


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value).replace("/", "-")[:40]


def _titles(names: Iterable[str]) -> tuple[list[str], float]:
    """Wrap titles to a panel's width. Returns them, and the inches that they need above it."""
    titles = [fill(name, 46) for name in names]
    return titles, 0.3 + 0.17 * max(title.count("\n") for title in titles)


def _pens(names: Iterable[str]) -> dict[str, dict[str, str]]:
    """A colour and a line style for each distinct name, as arguments of `plot`."""
    pens = zip(dict.fromkeys(names), cycle(COLOURS), cycle(("-", "--", "-.", ":")), strict=False)
    return {name: {"color": colour, "linestyle": style} for name, colour, style in pens}


def _with_legend(figure: Figure) -> Figure:
    """Add one legend for all panels above them, where it hides no curve, and return the figure."""
    lines = {str(line.get_label()): line for panel in figure.axes for line in panel.lines}
    named = [line for name, line in lines.items() if not name.startswith("_")]
    width, height = figure.get_size_inches()
    labels = [fill(str(line.get_label()), int(12 * width)) for line in named]
    columns = max(1, int(width / (0.7 + 0.07 * max(map(len, labels)))))
    legend = figure.legend(named, labels, loc="upper center", ncols=columns, fontsize="small")
    taller = height + 0.1 + legend.get_window_extent().height / figure.dpi
    figure.set_figheight(taller)
    for panel in figure.axes:
        panel.set_position(panel.get_position().bounds * np.array([1, height / taller] * 2))
    return figure


def _row_of_panels(count: int, top: float = 0.3) -> tuple[Figure, list[Any]]:
    """A figure with `count` panels, three to a row and twelve at most, and a list of their axes."""
    count = min(count, _MOST_PANELS)
    columns = min(count, 3)
    rows = -(-count // columns)
    figure, axes = panels(rows, columns, 5.2, 3.5 + top, top)
    for unused in axes.flat[count:]:
        unused.set_visible(False)
    return figure, list(axes.flat[:count])
