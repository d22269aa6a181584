"""`task=report`: one table and the cross-run figures of a sweep folder."""

import logging
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from torchmix import tasks
from torchmix.plots import style
from torchmix.plots.sweep import Comparison
from torchmix.storage import checkpoint
from torchmix.storage.atomic import read_json, write_csv, writing
from torchmix.storage.sweep import FAILURE, SUMMARY, SweepRun, grouped
from torchmix.support import checks, figure_workers
from torchmix.support.errors import InputError
from torchmix.support.keys import Keys, key
from torchmix.tasks import Figures, Summary, Task
from torchmix.tasks import folder as folders
from torchmix.tasks.run import Job
from torchmix.tasks.settings import defaults

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True, eq=False)
class Reported(Keys):
    """The report."""

    sweep: str | None = key(None, checks.path, "the folder that task=report reads", "machine")


def run_folders(sweep: Path) -> list[Path]:
    """The folders of single runs under `sweep`, finished or not, and any others that failed."""
    names = (SUMMARY, FAILURE, checkpoint.NAME)
    found = {path.parent for name in names for path in sweep.rglob(name)}
    return sorted(path for path in found if not folders.index(path) or (path / FAILURE).exists())


def _entry(folder: Path, name: str) -> SweepRun:
    """A finished run. It raises if a file that the figures need cannot be read."""
    summary = read_json(folder / SUMMARY)
    summary["settings"] = defaults() | summary["settings"]
    task = tasks.named(summary["settings"]["task"])
    entry = SweepRun(folder, name, summary, task.result, tuple(task.own_keys))
    if task.evolves:
        entry.series, entry.pair()
    return entry


def _survey(sweep: Path) -> tuple[list[SweepRun], dict[str, str]]:
    """The finished runs, and by name, why each of the others is not."""
    runs, failures = [], {}
    for folder in run_folders(sweep):
        name = str(folder.relative_to(sweep))
        try:
            if (folder / SUMMARY).exists():  # a failure beside it was another job's
                runs.append(_entry(folder, name))
            elif (folder / FAILURE).exists():
                failures[name] = read_json(folder / FAILURE)["error"]
            else:
                failures[name] = "Not finished: carry on with resume=."
        except (InputError, OSError, ValueError, KeyError, IndexError, EOFError) as error:
            failures[name] = f"Cannot be read: {error}"
    return runs, failures


def _figures(runs: list[SweepRun]) -> Figures:
    if flows := [run for run in runs if tasks.named(run["task"]).evolves]:
        yield from Comparison(flows).figures()
    for name, alike in grouped(runs, lambda run: run["task"]).items():
        yield from tasks.named(name).compare(alike)


def write(sweep: Path, *, figures: bool = True) -> None:
    """Write `sweep`/report."""
    runs, failures = _survey(sweep)
    if not runs and not failures:
        raise InputError(f"sweep={sweep} holds no runs: give the folder of a sweep.")
    rows: list[dict[str, Any]] = []
    for found in runs:
        results = {key: v for key, v in found.summary.items() if not isinstance(v, dict)}
        del results["format_version"]
        settings = {key: v for key, v in found.summary["settings"].items() if key not in results}
        rows.append({"run": found.name, "status": "finished"} | results | settings)
    rows += [{"run": name, "status": "failed", "error": why} for name, why in failures.items()]
    folder = sweep / "report"
    with writing(folder):
        folder.mkdir(exist_ok=True)
    write_csv(folder / "runs.csv", rows)
    if figures:
        jobs = [partial(style.draw, make, folder, name) for name, make in _figures(runs)]
        alone = "ray" not in sys.modules  # Ray's threads are never idle
        figure_workers.do(jobs, fork=alone, hand_over=False)
    for name, reason in failures.items():
        log.warning("%s failed: %s", name, reason)
    log.info("%d finished and %d failed. The report is in %s", len(runs), len(failures), folder)


def run(job: Job) -> Summary:
    if job.settings.sweep is None and not run_folders(job.folder):
        raise InputError("task=report needs sweep=FOLDER, the folder of a sweep.")
    write(job.path("sweep") if job.settings.sweep else job.folder, figures=job.settings.figures)
    return {}


TASK = Task(run=run, keys=(Reported,), folder_key="sweep", resumes=False)
