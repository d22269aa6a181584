"""`task=report`: one table and the cross-run figures of a sweep folder."""

import logging
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from torchmix.physics import Physics
from torchmix.plots import feedback, style
from torchmix.plots.stability import boundary
from torchmix.plots.sweep import Comparison
from torchmix.processes import team
from torchmix.storage.atomic import write_csv, writing
from torchmix.storage.sweep import Entry, run_folders, survey, varied
from torchmix.support import crew
from torchmix.support.errors import InputError
from torchmix.tasks.settings import with_defaults

log = logging.getLogger(__name__)


def has_runs(sweep: Path) -> bool:
    return bool(run_folders(sweep))


def _figures(sweep: Path, runs: list[Entry]) -> Iterator[tuple[str, Callable[[], Any]]]:
    if policies := [found for found in runs if found["task"] == "feedback"]:
        labels = [str(found.folder.relative_to(sweep))[-60:] for found in policies]
        yield "policies", partial(feedback.comparison, policies, labels)
    if flows := [r for r in runs if "J" in r.summary and r["task"] != "feedback"]:
        yield from Comparison(flows).figures()
    if linear := [found for found in runs if "growth_rate" in found.summary]:
        keys = varied(linear, Physics.keys())
        for key in keys:
            if all(isinstance(run[key], float) for run in linear):
                others = [other for other in keys if other != key]
                yield f"growth_vs_{key}", partial(boundary, linear, key, others)


def run(sweep: Path, *, figures: bool = True) -> None:
    """Write `sweep`/report."""
    runs, failures = survey(sweep)
    if not runs and not failures:
        raise InputError(f"sweep={sweep} holds no runs: give the folder of a sweep.")
    rows: list[dict[str, Any]] = []
    for found in runs:
        found.summary["settings"] = with_defaults(found.summary["settings"])
        results = {key: v for key, v in found.summary.items() if not isinstance(v, dict)}
        del results["format_version"]
        settings = {key: v for key, v in found.summary["settings"].items() if key not in results}
        rows.append(
            {"run": found.folder.relative_to(sweep), "status": "finished"} | results | settings
        )
    for path, reason in failures.items():
        rows.append({"run": path.relative_to(sweep), "status": "failed", "error": reason})
    folder = sweep / "report"
    with writing(folder):
        folder.mkdir(exist_ok=True)
    write_csv(folder / "runs.csv", rows)
    if figures:
        jobs = [partial(style.draw, make, folder, name) for name, make in _figures(sweep, runs)]
        alone = team.size() == 1 and "ray" not in sys.modules  # Ray's threads are never idle
        crew.do(jobs, fork=alone, hand_over=False)
    for path, reason in failures.items():
        log.warning("%s failed: %s", path.relative_to(sweep), reason)
    log.info("%d finished and %d failed. The report is in %s", len(runs), len(failures), folder)
