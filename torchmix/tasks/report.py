"""`task=report`: gather a folder of runs into one table, and draw figures that compare them."""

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
class ReportKeys(Keys):
    """The report.

    This is the group of keys that only `task=report` reads.
    """

    sweep: str | None = key(
        None, checks.path, "the folder of runs that task=report compares", "machine"
    )


def run_folders(sweep: Path) -> list[Path]:
    """List the folders of all runs under `sweep`, at any depth, whether finished or not.

    A folder that groups several runs, such as a continuation's, is listed only if it failed.
    """
    names = (SUMMARY, FAILURE, checkpoint.NAME)
    found = {path.parent for name in names for path in sweep.rglob(name)}
    return sorted(path for path in found if not folders.index(path) or (path / FAILURE).exists())


def _read_run(folder: Path, name: str) -> SweepRun:
    """Read a finished run for a sweep's report; raise if a file that the figures need is broken."""
    summary = read_json(folder / SUMMARY)
    summary["settings"] = defaults() | summary["settings"]
    task = tasks.named(summary["settings"]["task"])
    entry = SweepRun(folder, name, summary, task.result, tuple(task.own_keys))
    if task.evolves:
        entry.series, entry.pair()  # read now, so that a broken file fails only this run
    return entry


def _survey(sweep: Path) -> tuple[list[SweepRun], dict[str, str]]:
    """Read the runs under `sweep`: a list of the finished ones, and {name: reason} for the rest."""
    runs, failures = [], {}
    for folder in run_folders(sweep):
        name = str(folder.relative_to(sweep))
        try:
            if (folder / SUMMARY).exists():  # any failure.json here is from another job
                runs.append(_read_run(folder, name))
            elif (folder / FAILURE).exists():
                failures[name] = read_json(folder / FAILURE)["error"]
            else:
                failures[name] = "Not finished: carry on with resume=."
        except (InputError, OSError, ValueError, KeyError, IndexError, EOFError) as error:
            failures[name] = f"Cannot be read: {error}"
    return runs, failures


def _figures(runs: list[SweepRun]) -> Figures:
    """Yield a report's figures: those that compare the flows, then each task's own."""
    if flows := [run for run in runs if tasks.named(run["task"]).evolves]:
        yield from Comparison(flows).figures()
    for name, alike in grouped(runs, lambda run: run["task"]).items():
        yield from tasks.named(name).compare(alike)


def write(sweep: Path, *, figures: bool = True) -> None:
    """Write the folder `sweep`/report: runs.csv, with a row for each run, and any `figures`."""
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
        alone = "ray" not in sys.modules  # forking is unsafe beside Ray's busy threads
        figure_workers.do(jobs, fork=alone, hand_over=False)
    for name, reason in failures.items():
        log.warning("%s failed: %s", name, reason)
    log.info(
        "Runs: %d finished and %d failed. The report is in %s", len(runs), len(failures), folder
    )


def run(job: Job) -> Summary:
    """Write the report of the folder that `sweep=` names, or else of the job's own folder."""
    if job.settings.sweep is None and not run_folders(job.folder):
        raise InputError("task=report needs sweep=FOLDER, the folder of a sweep.")
    write(job.path("sweep") if job.settings.sweep else job.folder, figures=job.settings.figures)
    return {}


TASK = Task(run=run, keys=(ReportKeys,), folder_key="sweep", resumes=False)
