"""`task=threshold`: find the weakest control that, once optimised, brings J to `target`.

The control's size is its energy `k0`, or `forcing_rms` for a forcing. The least size that suffices
is called the threshold.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from torchmix.dal.options import Options
from torchmix.dal.threshold import WIDTH, Threshold
from torchmix.plots.style import COLOURS, TITLE, known, panels
from torchmix.plots.sweep import Comparison
from torchmix.problem import Problem
from torchmix.storage.atomic import write_csv
from torchmix.storage.sweep import SweepRun
from torchmix.support import checks
from torchmix.support.errors import InputError
from torchmix.support.keys import Keys, key
from torchmix.tasks import Figures, Summary, Task, optimise, outputs
from torchmix.tasks.load import Run
from torchmix.tasks.run import Job

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchmix.plots.run import Makers

_COLUMNS = ("J", "reached", "slope", "residual", "iterations", "aim")
_NEAR = 1.06  # the figure's second panel spans this factor to either side of the threshold


@dataclass(frozen=True, kw_only=True, eq=False)
class Target(Keys):
    """The threshold."""

    target: float | None = key(
        None,
        partial(checks.number, signed=True),
        "task=threshold finds the least k0, or forcing_rms, at which J reaches this",
    )


def _pose(settings: dict[str, Any], arguments: dict[str, Any]) -> Problem:
    """Build the `Problem` of `task=threshold`, which varies the control's size.

    It refuses `max_power`, which would be a second limit on that size.
    """
    if settings["max_power"]:
        raise InputError(
            "task=threshold varies the size of the control, and cannot cap "
            "its power too: drop max_power."
        )
    return Problem.quiet(**arguments)


def run(job: Job) -> Summary:
    """Find the weakest control whose J reaches `target`, simulate it, and return the summary."""
    settings, (problem, start) = job.settings, job.read_init(job.pose(gradient=True))
    job.begin(problem, start)
    search = Threshold(problem, Options.among(vars(settings)), settings.target, start.control)
    if job.saved:
        search.load_state_dict(job.saved["loop"])
    board = outputs.announce(job, problem, search)
    optimise.search(job, search, board)
    result, found = search.result(), _findings(search)
    rows: list[dict[str, Any]] = [
        {search.key: trial.size}
        | {name: getattr(trial, name) for name in _COLUMNS}
        | {"scout": part is not search}
        for part in (search.scout, search)
        if part
        for trial in part.trials
    ]
    found["searches"] = sum(row["iterations"] > 0 for row in rows)
    figures = []
    if rows:
        write_csv(job.folder / "threshold.csv", rows)
        figures.append(("threshold", partial(_figure, rows, search.key, settings.target, found)))
    job.settings = settings.replace(dtype=result.problem.numerics.dtype)  # for `load`
    return outputs.finish(job, board, result.problem, result.control, result, found, figures)


def _findings(search: Threshold) -> dict[str, Any]:
    """Return summary.json's entries on the threshold, the least control size to reach `target`.

    It checks the threshold on a finer grid. It warns if the search is unfinished, if the threshold
    is not bracketed, or if the finer grid does not confirm it.
    """
    least, failed, key = search.least, search.failed, search.key
    bounded = search.needs_no_control or (least is not None and not search.below_floor)
    found: dict[str, Any] = {
        "threshold": 0.0 if search.needs_no_control else least and least.size,
        "threshold_failed": failed and failed.size,
        "threshold_of": key,
        "threshold_closed": search.finished and bounded,
        "threshold_confirmed": None,
        "threshold_finer": None,
        "J_finer": None,
        "J_unstirred": search.unstirred,
    }
    if not search.finished:
        warnings.warn(
            f"The threshold is not found to 1%, because max_iters={search.options.max_iters} was "
            "reached; resume with a larger one.",
            stacklevel=2,
        )
    elif least and search.below_floor:
        remedy = "use dtype=float64, or " * (search.problem.numerics.dtype != "float64")
        warnings.warn(
            f"The threshold is above 0 but below {key} = {least.size:.4g}, which reaches "
            f"target={search.target:g}. Round-off would swamp a weaker control: to find it, "
            f"{remedy}give a harder target or a shorter horizon.",
            stacklevel=2,
        )
    elif failed and not least:
        remedy = f"If a larger one might, give it as the first guess, {key}=."
        if search.blown:
            remedy = f"At {search.blown:.4g} the flow blows up: to go on, give a shorter dt."
        warnings.warn(
            f"No size up to {key} = {failed.size:.4g} reaches target={search.target:g}: there "
            f"J = {failed.J:.4g}. {remedy}",
            stacklevel=2,
        )
    if least is None or search.needs_no_control:
        return found
    fine, cost, size = search.on_finer_grid(least)
    confirmed = size is not None and size <= WIDTH * least.size
    if not confirmed:
        needs = f"needs {key} = {size:.4g}" if size else "falls short even at about twice the size"
        grid = " ".join(f"{name}={count}" for name, count in fine.grid.sizes.items())
        warnings.warn(
            f"A finer grid does not confirm the threshold: there the field gives J = {cost:.4g}, "
            f"and {needs}. Run again with {grid} and init= this folder.",
            stacklevel=2,
        )
    return found | {
        "threshold_confirmed": confirmed,
        "threshold_finer": size,
        "J_finer": cost if math.isfinite(cost) else None,
    }


def _describe(summary: Summary) -> Iterator[str]:
    """Yield the lines printed after `task=threshold`: on the weakest control to reach `target`."""
    if summary["threshold"] != 0:
        yield from outputs.describe(summary)
    key, size, failed = (summary[f"threshold{part}"] for part in ("_of", "", "_failed"))
    target = f"target={summary['settings']['target']:g}"
    if size is None:
        yield f"No {key} that was tried reaches {target}, so there is no threshold to report."
    elif not size:
        faint = ", or with the faintest" * bool(summary["gradients"])
        yield f"The threshold is 0: {target} is met with no stir{faint}."
    else:
        below = f", and {failed:.5g} did not" if failed else ""
        yield f"Threshold: {key} = {size:.5g} reaches {target}{below}."
        yield "That is an upper bound: a field that the search did not meet may need less."
        verdict = "confirms" if summary["threshold_confirmed"] else "does NOT confirm"
        yield f"A finer grid {verdict} that this field reaches the target."


def _figure(rows: list[dict[str, Any]], key: str, target: float, found: dict[str, Any]) -> Figure:
    """Plot J of each trial against the control's size, with the threshold's bracket shaded.

    `rows` are those of threshold.csv. If there is a threshold, a second panel shows it close up.
    """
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


def _compare(runs: list[SweepRun]) -> Figures:
    """Yield a sweep's plots of the least control size that reaches `target`, one per parameter.

    The swept keys `k0` and `forcing_rms` are only first guesses of that size, so they get no plot
    if another number is swept.
    """
    flows = Comparison(runs)
    if any(known(run.summary, "threshold") for run in runs):
        for name in [k for k in flows.numbers if k not in ("k0", "forcing_rms")] or [flows.lead]:
            yield f"threshold_vs_{name}", partial(flows.against, name, "threshold", "threshold")


class ThresholdRun(Run):
    """A finished run of `task=threshold`. Its problem has the size of control that was found."""

    def _figure_makers(self) -> Makers:
        makers, summary = super()._figure_makers(), self.summary
        if rows := self._rows("threshold.csv"):
            target = summary["settings"]["target"]
            makers["threshold"] = partial(_figure, rows, summary["threshold_of"], target, summary)
        return makers

    def _arguments(self) -> dict[str, Any]:
        size = self.summary["threshold"] or self.summary["threshold_failed"]
        return super()._arguments() | ({self.summary["threshold_of"]: size} if size else {})


TASK = Task(
    run=run,
    keys=(Target,),
    needs={"target": "0.02"},
    pose=_pose,
    result="threshold",
    describe=_describe,
    compare=_compare,
    opened_as=ThresholdRun,
    evolves=True,
)
