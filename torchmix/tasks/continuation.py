"""`task=continuation`: an optimum followed through the values of one key, there and back."""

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
_APART = 1e-3  # relatively: two runs that converge to one optimum agree in J far better
_ONE_BRANCH = 0.5  # half the squared distance between two controls of energy 1
_LEFT_OVER = 1e-6  # of an optimum's energy: with less, a run starts from noise
_SHAPING = ("horizon", "lx", "lz", "forcing_k", "forcing_modes")  # they decide what a control means
_KEPT = ("J", "V_end", "eta_c", "Nu", "Nu_late", "dominant_wavenumber", "gradients", "converged")
_SHOWN = {
    "J": "$J$",
    "V_end": "scaled variance $V$ at the end",
    "eta_c": r"efficiency $\eta_c$",
    "Nu_late": "Nu, late in the run",
}


def legs(settings: Settings) -> Iterator[tuple[str, float, Settings]]:
    """The direction, the value and the settings of each run. The turning point is run once."""
    key, values = str(settings.follow), sorted(settings.through or ())
    for direction, part in (("up", values), ("down", values[-2::-1])):
        for value in part:
            changes = {"task": "optimise", "follow": None, "through": None, "resume": None}
            yield direction, value, settings.replace(**changes | {key: value})


class Behind(NamedTuple):
    """The last two runs, and how far the next step is, in units of the step between them."""

    key: str  # the one that is followed
    last: Path
    older: Path
    ratio: float


def _optimum(problem: Problem, key: str, folder: Path) -> Tensor:
    """The optimum in `folder`, found at another value of `key`, as a control of energy 1.

    It is stretched to this problem's box and horizon, and cut to the waves and sines it allows.
    """
    settings = read_json(folder / SUMMARY)["settings"]
    if key not in _SHAPING:
        return with_energy(problem.load_control(folder).detach(), 1.0)
    source = problem.replace(**{name: settings[name] for name in (key, *problem.grid.sizes)})
    control = with_energy(source.load_control(folder).detach(), 1.0)
    if key == "forcing_modes":
        control = pad(control, (0, 0, 0, 0, 0, problem.physics.forcing_modes - len(control)))
    control = moved(control, source, problem)
    return with_energy(control, 1.0) if energy(control) > _LEFT_OVER else problem.space.noise(0)


def predicted(problem: Problem, behind: Behind) -> Tensor:
    """The secant through the last two optima, if they are on one branch."""
    now = _optimum(problem, behind.key, behind.last)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the last has had the same ones
        before = _optimum(problem, behind.key, behind.older)
    return now + behind.ratio * (now - before) if energy(now - before) < _ONE_BRANCH else now


def _run_leg(leg: Job, behind: Behind | None) -> None:
    """Optimise at one value: from the runs `behind`, unless it is the first or has a checkpoint."""
    with leg:
        problem = leg.pose(gradient=True, earlier=behind.last if behind else None)
        if behind and not leg.saved:
            optimise.run_from(leg, problem, Start(predicted(problem, behind), near=True))
        else:
            optimise.run_from(leg, *leg.read_init(problem))


def run(job: Job) -> Summary:
    """Returns the summary of the last run."""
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
        if saved:  # the folder may have moved since
            leg = folders.carry_on(own, saved, vars(leg) | {"init": saved["settings"]["init"]})
        if not (saved and folders.finished(own, leg)):
            log.info("Run %d of %d: %s=%g, going %s.", n + 1, len(planned), key, value, direction)
            behind = None
            if last:
                older = rows[-2:][0]
                ratio = (value - rows[-1][key]) / (rows[-1][key] - older[key] or math.inf)
                behind = Behind(key, last, folder / older["run"], min(max(ratio, 0), 1))
            _run_leg(Job(leg, own, saved, job.command), behind)
        summary, last = read_json(own / SUMMARY), own
        kept = {name: summary[name] for name in _KEPT if name in summary}
        rows.append({"direction": direction, key: value, **kept, "run": own.name})
    _compare(rows, key)
    write_csv(folder / TABLE, rows)
    job.draw([("continuation", partial(_figure, rows, key))])
    report.write(folder, figures=settings.figures)
    return summary


def _compare(rows: list[dict[str, Any]], key: str) -> None:
    for row, twin in zip(rows, rows[::-1], strict=True):  # the same value, going the other way
        costs = row["J"], twin["J"]
        row["branches_differ"] = max(costs) - min(costs) > _APART * max(map(abs, costs))
    apart = sorted({row[key] for row in rows if row["branches_differ"]})
    where = f"different branches at {key} = {', '.join(f'{value:g}' for value in apart)}"
    log.info("The two directions end on %s.", where if apart else "the same branch throughout")


def _figure(rows: list[dict[str, Any]], key: str) -> Figure:
    """Both directions, with a line wherever they end on different branches."""
    shown = {name: text for name, text in _SHOWN.items() if any(known(r, name) for r in rows)}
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
