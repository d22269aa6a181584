"""`task=stability`: eigenvalues, their figure, and the leading mode."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchmix.analysis.stability import ANSWER, stability
from torchmix.grid.samples import Samples
from torchmix.physics import Physics
from torchmix.plots.style import COLOURS, Scale, name_of_rho, panels, show
from torchmix.problem import Problem
from torchmix.storage import arrays
from torchmix.storage.sweep import SweepRun, grouped, varied
from torchmix.support.errors import InputError
from torchmix.tasks import Figures, Summary, Task
from torchmix.tasks.load import Run
from torchmix.tasks.run import Job

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run(job: Job) -> Summary:
    problem, folder = job.pose(), job.folder
    if job.settings.init not in (None, "noise"):
        raise InputError("task=stability takes no init=: it is about base_flow and density.")
    job.begin(problem)
    job.save()
    found, physics = stability(problem), problem.physics
    arrays.write_series(folder / arrays.EIGENVALUES, found.eigenvalues)
    sizes = {key: n for key, n in found.solved.grid.sizes.items() if key != "ny"}
    with suppress(InputError):  # no mode is resolved
        holder = found.holder.replace(**sizes)
        holder.space.write(folder / holder.space.file, replace(found, problem=holder).control)
    if job.settings.figures:
        figure = partial(_figure, found.eigenvalues, found.snapshots(), physics.numbers.ri)
        job.draw([("stability", figure)])
    why = "it moves with the resolution in y."
    reasons = {name: why for name, value in found.summary.items() if value is None}
    heated = {"Ra": physics.rayleigh} if physics.fixed else {}
    return job.finish(problem, {**found.summary, **heated, "null_reasons": reasons}, **sizes)


def _describe(summary: Summary) -> Iterator[str]:
    if summary["growth_rate"] is not None:
        kx, kz, rate, frequency = (round(summary[name] or 0, 8) + 0 for name in ANSWER)  # never -0
        yield (
            f"{'Unstable' if summary['growth_rate'] > 0 else 'Stable'}. The leading mode has "
            f"kx = {kx:g}, kz = {kz:g}, growth rate {rate:.8f} and frequency {frequency:.8f}."
        )


def _figure(eigenvalues: arrays.Series, mode: Samples, ri: float) -> Figure:
    """Growth against wavenumber, the spectrum at the fastest one, and the leading mode."""
    result, ((curves, spectrum), pictures) = panels(2, 2, 5.2, 3.4)
    kx, kz, growth = (eigenvalues[name] for name in ("kx", "kz", "growth_rate"))
    doubtful = eigenvalues["resolved"] == 0
    _, leaders = np.unique(np.stack([kz, kx], 1), axis=0, return_index=True)
    for colour, span in zip(COLOURS, np.unique(abs(kz)), strict=False):
        rows = leaders[kz[leaders] == span]
        curves.plot(kx[rows], growth[rows], ".-", color=colour, label=f"$k_z$ = {span:.3g}")
    fastest = (kx == kx[0]) & (kz == kz[0])
    frequency = eigenvalues["frequency"].round(9)  # round-off must not spread standing modes
    spectrum.plot(frequency[fastest], growth[fastest], ".", color=COLOURS[0])
    for axes, along, rows in (
        (curves, kx, leaders[doubtful[leaders]]),
        (spectrum, frequency, np.flatnonzero(fastest & doubtful)),
    ):
        axes.axhline(0, color="0.7", linewidth=0.6)
        axes.set_ylabel("growth rate")
        if len(rows):
            axes.plot(along[rows], growth[rows], "x", color="red", label="not resolved")
        if len(rows) or (axes is curves and kz.any()):
            axes.legend(fontsize="small")
    curves.set(xlabel="$k_x$", title="the leading mode of each wavenumber")
    spectrum.set(
        xlabel="frequency", title=f"the spectrum at $k_x$ = {kx[0]:.3g}, $k_z$ = {kz[0]:.3g}"
    )
    streaks = mode.z is not None and not kx[0]  # they do not vary along x
    length = "$z$" if streaks else "$x$", 0, mode.cell[streaks]
    for axes, name in zip(pictures, ("u" if streaks else "vorticity", "rho"), strict=True):
        field = mode.fields[name][0]
        field = field if mode.z is None else field[:, :, 0].T if streaks else field[0]
        show(axes, field, Scale(abs(field).max() or 1), length, ("$y$", -1, 1))
        axes.set_title(f"the leading mode's {name_of_rho(ri) if name == 'rho' else name}")
    return result


def _sweep_figure(runs: list[SweepRun], key: str, others: list[str]) -> Figure:
    """The largest growth rate against a swept key, with a line for each value of the `others`."""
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
    """The growth rate against each number of the flow that was swept."""
    keys = varied(runs, Physics.keys())
    for key in keys:
        if all(isinstance(run[key], float) for run in runs):
            others = [other for other in keys if other != key]
            yield f"growth_vs_{key}", partial(_sweep_figure, runs, key, others)


class StabilityRun(Run):
    """A finished run of `task=stability`. Its control is the leading mode, an initial velocity."""

    _table = arrays.EIGENVALUES

    def _replay(self, problem: Problem) -> tuple[Problem, Tensor]:
        return super()._replay(
            problem.replace(control="initial") if problem.space.is_forcing else problem
        )


TASK = Task(
    run=run, result="growth_rate", describe=_describe, compare=_compare, opened_as=StabilityRun
)
