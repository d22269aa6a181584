"""`task=stability`: eigenvalues, their figure, and the leading mode."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchmix.analysis.stability import ANSWER, stability
from torchmix.physics import Physics
from torchmix.plots import stability as plots
from torchmix.problem import Problem
from torchmix.storage import arrays
from torchmix.storage.sweep import Entry, varied
from torchmix.support.errors import InputError
from torchmix.tasks import Figures, Summary, Task
from torchmix.tasks.load import Run
from torchmix.tasks.run import Job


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
        figure = partial(plots.figure, found.eigenvalues, found.snapshots(), physics.numbers.ri)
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


def _compare(runs: list[Entry]) -> Figures:
    """The growth rate against each number of the flow that was swept."""
    keys = varied(runs, Physics.keys())
    for key in keys:
        if all(isinstance(run[key], float) for run in runs):
            others = [other for other in keys if other != key]
            yield f"growth_vs_{key}", partial(plots.boundary, runs, key, others)


class StabilityRun(Run):
    """A finished run of `task=stability`. Its control is the leading mode, an initial velocity."""

    _table = arrays.EIGENVALUES

    def _replay(self, problem: Problem) -> tuple[Problem, Tensor]:
        return super()._replay(problem.replace(control="initial") if problem.space.end else problem)


TASK = Task(
    run=run, result="growth_rate", describe=_describe, compare=_compare, opened_as=StabilityRun
)
