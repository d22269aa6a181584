"""`task=continuation`: follow an optimum as one parameter goes up through a list and back down.

The key `follow` names the parameter, and `through` lists its values. Each value is an ordinary
optimisation in its own subfolder, called a leg, whose first guess comes from the legs before it.
If the two directions give different J at one value, they are on different branches of optima.
"""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchmix.controls.base import energy, with_energy
from torchmix.dal.ladder import moved
from torchmix.importing.source import Source
from torchmix.plots.style import COLOURS, known, panels
from torchmix.problem import Problem
from torchmix.solver import consistency
from torchmix.storage import checkpoint
from torchmix.storage.atomic import read_json, write_csv, writing
from torchmix.storage.sweep import SUMMARY
from torchmix.tasks import Summary, Task, optimise, report
from torchmix.tasks import folder as folders
from torchmix.tasks.run import Job, Start
from torchmix.tasks.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)
TABLE = "continuation.csv"
# A relative difference in J that marks two branches. Runs that reach one optimum agree far better.
_DISTINCT_J = 1e-3
# Two optima of energy 1 are on one branch if the energy of their difference is below this.
_ONE_BRANCH = 0.5
# If a smaller share of an optimum's energy fits the next problem, that run starts from noise.
_LEAST_ENERGY_KEPT = 1e-6
# The keys that change the basis functions of a control, and so the meaning of its coefficients.
_BASIS_KEYS = ("horizon", "lx", "lz", "forcing_k", "forcing_modes")
# The results that go into the table, and those that are plotted, with their labels.
_TABULATED = (
    "J",
    "V_end",
    "eta_c",
    "Nu",
    "Nu_late",
    "dominant_wavenumber",
    "gradients",
    "converged",
)
_PLOTTED = {
    "J": "$J$",
    "V_end": "scaled variance $V$ at the end",
    "eta_c": r"efficiency $\eta_c$",
    "Nu_late": "Nu, late in the run",
}


def legs(settings: Settings) -> Iterator[tuple[str, float, Settings]]:
    """Yield ("up" or "down", the parameter's value, the settings) for each run of a continuation.

    The values rise and then fall again. The largest is run only once.
    """
    key, values = str(settings.follow), sorted(settings.through or ())
    for direction, part in (("up", values), ("down", values[-2::-1])):
        for value in part:
            changes = {"task": "optimise", "follow": None, "through": None, "resume": None}
            yield direction, value, settings.replace(**changes | {key: value})


class PreviousRuns(NamedTuple):
    """The last two runs of a continuation, from which the next first guess is extrapolated.

    Attributes:
        key: the name of the parameter that is varied.
        last: the folder of the latest run.
        older: the folder of the run before it, or `last` again if there is only one.
        ratio: the next step in the parameter divided by the previous step, clipped to [0, 1].
    """

    key: str  # the one that is followed
    last: Path
    older: Path
    ratio: float


def _optimum(problem: Problem, key: str, folder: Path) -> Tensor:
    """Load a continuation's earlier optimum from `folder`, as a control of energy 1 for `problem`.

    That run had another value of the parameter `key`. Its optimum is stretched to `problem`'s box
    and horizon, and truncated to the wavenumbers and temporal modes that `problem` allows. If
    almost nothing is left of it, the result is noise.
    """
    settings = read_json(folder / SUMMARY)["settings"]
    if key not in _BASIS_KEYS:
        return with_energy(problem.load_control(folder).detach(), 1.0)
    source = problem.replace(**{name: settings[name] for name in (key, *problem.grid.sizes)})
    control = with_energy(source.load_control(folder).detach(), 1.0)
    if key == "forcing_modes":
        control = pad(control, (0, 0, 0, 0, 0, problem.physics.forcing_modes - len(control)))
    control = moved(control, source, problem)
    return (
        with_energy(control, 1.0)
        if energy(control) > _LEAST_ENERGY_KEPT
        else problem.space.noise(0)
    )


def predicted(problem: Problem, previous: PreviousRuns) -> Tensor:
    """Predict a continuation's next optimum by linear extrapolation from the last two.

    If those two are too far apart to be on one branch, the prediction is just the last one.
    """
    now = _optimum(problem, previous.key, previous.last)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # loading the last optimum gave the same warnings
        before = _optimum(problem, previous.key, previous.older)
    return now + previous.ratio * (now - before) if energy(now - before) < _ONE_BRANCH else now


def _run_leg(leg: Job, previous: PreviousRuns | None) -> None:
    """Optimise at one value of a continuation's parameter.

    The first guess is predicted from the `previous` runs, unless there are none or this run has a
    checkpoint to resume.
    """
    with leg:
        problem = leg.pose(gradient=True, earlier=previous.last if previous else None)
        if previous and not leg.saved:
            optimise.run_from(leg, problem, Start(predicted(problem, previous), near=True))
        else:
            optimise.run_from(leg, *leg.read_init(problem))


def run(job: Job) -> Summary:
    """Run a continuation, skipping any runs that are finished, and return the last run's summary.

    It also writes continuation.csv, a figure and a report that compare the runs.
    """
    settings, folder = job.settings, job.folder
    key, rows, last = str(settings.follow), list[dict[str, Any]](), None
    planned = list(legs(settings))  # a bad value is refused before any work
    if not job.saved and key in job.command.chosen:
        consistency.warn_of_unused(job.given, {key: f"follow={key}"})
    job.enter()
    with writing(folder):
        (folder / TABLE).touch()
    nothing = dict.fromkeys(("init", "k0", "loop", "rng", "wall_time"))
    checkpoint.save(folder, settings=dict(vars(settings)), **nothing)  # so that resume= works
    for n, (direction, value, leg) in enumerate(planned):
        own = folder / f"{n:02}_{direction}_{key}={value:.10g}"
        if last:
            leg = leg.replace(**vars(Source(init=str(last))), search="local", starts=1)
        saved = checkpoint.load(own) if folders.holds_work(own) else None
        if saved:  # keep the saved init, in case the folder has been moved since
            leg = folders.carry_on(own, saved, vars(leg) | {"init": saved["settings"]["init"]})
        if not (saved and folders.finished(own, leg)):
            log.info("Run %d of %d: %s=%g, going %s.", n + 1, len(planned), key, value, direction)
            previous = None
            if last:
                older = rows[-2:][0]
                ratio = (value - rows[-1][key]) / (rows[-1][key] - older[key] or math.inf)
                previous = PreviousRuns(key, last, folder / older["run"], min(max(ratio, 0), 1))
            _run_leg(Job(leg, own, saved, job.command), previous)
        summary, last = read_json(own / SUMMARY), own
        kept = {name: summary[name] for name in _TABULATED if name in summary}
        rows.append({"direction": direction, key: value, **kept, "run": own.name})
    _compare(rows, key)
    write_csv(folder / TABLE, rows)
    job.draw([("continuation", partial(_figure, rows, key))])
    report.write(folder, figures=settings.figures)
    return summary


def _compare(rows: list[dict[str, Any]], key: str) -> None:
    """Set `branches_differ` in each row of a continuation's table, and log where it is true.

    It is true where J at one value of `key` differs by over 0.1% between going up and going down.
    """
    for row, opposite in zip(rows, rows[::-1], strict=True):  # the same value, going the other way
        costs = row["J"], opposite["J"]
        row["branches_differ"] = max(costs) - min(costs) > _DISTINCT_J * max(map(abs, costs))
    apart = sorted({row[key] for row in rows if row["branches_differ"]})
    where = f"different branches at {key} = {', '.join(f'{value:g}' for value in apart)}"
    log.info("The two directions end on %s.", where if apart else "the same branch throughout")


def _figure(rows: list[dict[str, Any]], key: str) -> Figure:
    """Plot a continuation's results against `key` in both directions, marking where they differ."""
    shown = {name: text for name, text in _PLOTTED.items() if any(known(r, name) for r in rows)}
    result, (axes,) = panels(1, len(shown), 4.4, 3.4)
    turn = len(rows) // 2
    for panel, (name, label) in zip(axes, shown.items(), strict=True):
        for part, way, pen, colour in zip(
            (rows[: turn + 1], rows[turn:]), ("up", "down"), (">-", "<--"), COLOURS, strict=False
        ):
            values = [math.nan if row[name] is None else row[name] for row in part]
            panel.plot([row[key] for row in part], values, pen, color=colour, label=f"going {way}")
        for n, value in enumerate({row[key] for row in rows if row["branches_differ"]}):
            panel.axvline(value, color="0.85", zorder=0, label="" if n else "branches differ")
        panel.set(xlabel=key, ylabel=label)
    axes[0].legend(fontsize="small")
    return result


TASK = Task(run=run, needs={"follow": "ri", "through": "[0,0.1,0.2]"}, index=TABLE)
