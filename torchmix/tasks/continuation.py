"""`task=continuation`: an optimum followed through the values of one key, there and back."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchmix.io import checkpoint
from torchmix.io.atomic import read_json, write_csv, writing
from torchmix.io.importing import Source
from torchmix.io.sweep import CONTINUATION, SUMMARY
from torchmix.plots import continuation as plots
from torchmix.plots import style
from torchmix.tasks import folder as folders
from torchmix.tasks import report
from torchmix.tasks.run import save_settings
from torchmix.tasks.settings import Settings

log = logging.getLogger(__name__)
_APART = 1e-3  # relatively: two runs that converge to one optimum agree in J far better
_KEPT = ("J", "V_end", "eta_c", "dominant_wavenumber", "gradients", "converged")


def legs(settings: Settings) -> Iterator[tuple[str, float, Settings]]:
    """The direction, the value and the settings of each run. The turning point is run once."""
    key, values = str(settings.follow), sorted(settings.through or ())
    for direction, part in (("up", values), ("down", values[-2::-1])):
        for value in part:
            changes = {"task": "optimise", "follow": None, "through": None, "resume": None}
            yield direction, value, Settings.among(vars(settings) | changes | {key: value})


def run(
    settings: Settings, folder: Path, start: Callable[[Settings, Path, dict[str, Any] | None], Any]
) -> dict[str, Any]:
    """`start` makes one run, from its checkpoint if it has one. Returns the last summary."""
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
            start(leg, own, saved)
        summary, last = read_json(own / SUMMARY), own
        rows.append({"direction": direction, key: value, **{k: summary[k] for k in _KEPT}})
        rows[-1]["run"] = own.name
    _compare(rows, key)
    write_csv(folder / CONTINUATION, rows)
    if settings.figures:
        style.save(plots.figure(rows, key), folder, "continuation")
    report.run(folder, figures=settings.figures)
    return summary


def _compare(rows: list[dict[str, Any]], key: str) -> None:
    for row in rows:
        costs = [other["J"] for other in rows if other[key] == row[key]]
        row["branches_differ"] = max(costs) - min(costs) > _APART * max(map(abs, costs))
    apart = sorted({row[key] for row in rows if row["branches_differ"]})
    where = f"different branches at {key} = {', '.join(f'{value:g}' for value in apart)}"
    log.info("The two directions end on %s.", where if apart else "the same branch throughout")
