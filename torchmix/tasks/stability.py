"""`task=stability`: write the linear eigenvalues, their figure, and the leading mode."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchmix.analysis.stability import ANSWER, restored, stability
from torchmix.physics import Physics
from torchmix.plots.stability import stability_figure
from torchmix.plots.style import COLOURS, panels
from torchmix.problem import Problem
from torchmix.storage import arrays
from torchmix.storage.sweep import SweepRun, grouped, varied
from torchmix.support.errors import InputError
from torchmix.tasks import Figures, Summary, Task
from torchmix.tasks.load import Run
from torchmix.tasks.run import Job

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchmix.plots.run import Makers


def run(job: Job) -> Summary:
    """Find the eigenmodes of the job's base flow, write its files, and return its summary."""
    problem, folder = job.pose(), job.folder
    if job.settings.init not in (None, "noise"):
        raise InputError("task=stability takes no init=: it analyses base_flow and density.")
    job.begin(problem)
    job.save()
    found, physics = stability(problem, progress=False), problem.physics
    arrays.write_series(folder / arrays.EIGENVALUES, found.eigenvalues)
    sizes = {key: n for key, n in found.solved.grid.sizes.items() if key != "ny"}
    with suppress(InputError):  # no mode is resolved
        holder = found.holder.replace(**sizes)
        holder.space.write(folder / holder.space.file, replace(found, problem=holder).control)
    if job.settings.figures:
        figure = partial(stability_figure, found.eigenvalues, found.snapshots(), physics.numbers.ri)
        job.draw([("stability", figure)])
    why = "the leading eigenvalue still changes with the resolution in y: raise ny."
    reasons = {name: why for name, value in found.summary.items() if value is None}
    heated = {"Ra": physics.rayleigh} if physics.fixed else {}
    return job.finish(problem, {**found.summary, **heated, "null_reasons": reasons}, **sizes)


def _describe(summary: Summary) -> Iterator[str]:
    """Yield the printed line on the leading eigenmode's wavenumbers, growth rate and frequency.

    There is none if that mode is not resolved.
    """
    if summary["growth_rate"] is not None:
        kx, kz, rate, frequency = (round(summary[name] or 0, 8) + 0 for name in ANSWER)  # never -0
        yield (
            f"{'Unstable' if summary['growth_rate'] > 0 else 'Stable'}. The leading mode has "
            f"kx = {kx:g}, kz = {kz:g}, growth rate {rate:.8f} and frequency {frequency:.8f}."
        )


def _sweep_figure(runs: list[SweepRun], key: str, others: list[str]) -> Figure:
    """Plot the largest growth rate of each of a sweep's runs against the parameter `key`.

    There is a line for each combination of values of the other swept keys, `others`.
    """
    result, ((axes,),) = panels(1, 1, 6, 4)
    runs = sorted(runs, key=lambda run: run[key])
    lines = grouped(runs, lambda run: ", ".join(f"{name}={run[name]}" for name in others))
    for (label, line), colour in zip(lines.items(), cycle(COLOURS)):
        rates = np.array([run["growth_rate"] for run in line], float)
        axes.plot([run[key] for run in line], rates, "o-", color=colour, label=label)
    axes.axhline(0, color="0.7", linewidth=0.6)
    axes.set(xlabel=key, ylabel="largest growth rate")
    if others:
        axes.legend(fontsize="small")
    return result


def _compare(runs: list[SweepRun]) -> Figures:
    """Yield a sweep's figures: the growth rate against each physical parameter that was swept."""
    keys = varied(runs, Physics.keys())
    for key in keys:
        if all(isinstance(run[key], float) for run in runs):
            others = [other for other in keys if other != key]
            yield f"growth_vs_{key}", partial(_sweep_figure, runs, key, others)


class StabilityRun(Run):
    """A finished run of `task=stability`. Its control is the leading mode, an initial velocity."""

    _table, _dimension = arrays.EIGENVALUES, "mode"

    def _figure_makers(self) -> Makers:
        problem = self._posed()
        mode = restored(problem, self.series).snapshots()
        return {
            "stability": partial(stability_figure, self.series, mode, problem.physics.numbers.ri)
        }

    def _replay(self, problem: Problem) -> tuple[Problem, Tensor]:
        return super()._replay(
            problem.replace(control="initial") if problem.space.is_forcing else problem
        )


TASK = Task(
    run=run, result="growth_rate", describe=_describe, compare=_compare, opened_as=StabilityRun
)
