"""`task=continuation`: an optimum followed through the values of one key, there and back."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchmix.controls.searched import energy, with_energy
from torchmix.dal.regrid import moved
from torchmix.importing.source import Source
from torchmix.plots import continuation as plots
from torchmix.plots import style
from torchmix.problem import Problem
from torchmix.storage import checkpoint
from torchmix.storage.atomic import read_json, write_csv, writing
from torchmix.storage.sweep import CONTINUATION, SUMMARY
from torchmix.tasks import folder as folders
from torchmix.tasks import report
from torchmix.tasks.run import save_settings
from torchmix.tasks.settings import Settings

log = logging.getLogger(__name__)
_APART = 1e-3  # relatively: two runs that converge to one optimum agree in J far better
_ONE_BRANCH = 0.5  # half the squared distance between two controls of energy 1
_LEFT_OVER = 1e-6  # of an optimum's energy: with less, a run starts from noise
_SHAPING = ("horizon", "lx", "lz", "forcing_k", "forcing_modes")  # they decide what a control means
_KEPT = ("J", "V_end", "eta_c", "Nu", "Nu_late", "dominant_wavenumber", "gradients", "converged")


def legs(settings: Settings) -> Iterator[tuple[str, float, Settings]]:
    """The direction, the value and the settings of each run. The turning point is run once."""
    key, values = str(settings.follow), sorted(settings.through or ())
    for direction, part in (("up", values), ("down", values[-2::-1])):
        for value in part:
            changes = {"task": "optimise", "follow": None, "through": None, "resume": None}
            yield direction, value, Settings.among(vars(settings) | changes | {key: value})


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


def run(settings: Settings, folder: Path, start: Callable[..., Any]) -> dict[str, Any]:
    """Returns the last summary. `start(settings, folder, checkpoint, behind)` makes one run."""
    key, rows, last = str(settings.follow), list[dict[str, Any]](), None
    planned = list(legs(settings))  # a bad value is refused before any work
    with writing(folder):
        (folder / CONTINUATION).touch()
    save_settings(folder, settings)
    for n, (direction, value, leg) in enumerate(planned):
        own = folder / f"{n:02}_{direction}_{key}={value:.10g}"
        if last:
            leg = replace(leg, **vars(Source(init=str(last))), search="local", starts=1)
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
            start(leg, own, saved, behind)
        summary, last = read_json(own / SUMMARY), own
        kept = {name: summary[name] for name in _KEPT if name in summary}
        rows.append({"direction": direction, key: value, **kept, "run": own.name})
    _compare(rows, key)
    write_csv(folder / CONTINUATION, rows)
    if settings.figures:
        style.save(plots.figure(rows, key), folder, "continuation")
    report.run(folder, figures=settings.figures)
    return summary


def _compare(rows: list[dict[str, Any]], key: str) -> None:
    for row, twin in zip(rows, rows[::-1], strict=True):  # the same value, going the other way
        costs = row["J"], twin["J"]
        row["branches_differ"] = max(costs) - min(costs) > _APART * max(map(abs, costs))
    apart = sorted({row[key] for row in rows if row["branches_differ"]})
    where = f"different branches at {key} = {', '.join(f'{value:g}' for value in apart)}"
    log.info("The two directions end on %s.", where if apart else "the same branch throughout")
