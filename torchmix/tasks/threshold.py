"""`task=threshold`: the least size of control whose optimum reaches `target`."""

import math
import warnings
from dataclasses import replace
from typing import Any

from torchmix.dal.options import Options
from torchmix.dal.threshold import WIDTH, Threshold
from torchmix.plots import style
from torchmix.plots import threshold as plots
from torchmix.storage.atomic import write_csv
from torchmix.tasks.run import Job, Session

_COLUMNS = ("J", "reached", "slope", "residual", "iterations", "aim")


def run(job: Job) -> float | None:
    """From the start or from the checkpoint. Returns the threshold, if there is one."""
    session, settings = Session(job), job.settings
    assert settings.target is not None
    search = Threshold(job.problem, Options.among(vars(settings)), settings.target, job.init)
    if job.saved:
        search.load_state_dict(job.saved["loop"])
    with session.begin(search, job.problem) as board:
        session.search(search, board)
        result, found = search.result(), _findings(search)
        rows: list[dict[str, Any]] = [
            {search.key: trial.size}
            | {name: getattr(trial, name) for name in _COLUMNS}
            | {"scout": part is not search}
            for part in (search.scout, search)
            if part
            for trial in part.trials
        ]
        found["searches"] = sum(row["iterations"] > 0 for row in rows)
        if rows:
            write_csv(job.folder / "threshold.csv", rows)
        if rows and settings.figures:
            figure = plots.figure(rows, search.key, settings.target, found)
            style.save(figure, job.folder, "threshold")
        session.settings = replace(settings, dtype=result.problem.numerics.dtype)  # for `load`
        session.finish(result.problem, result.control, board, result, **found)
    return found["threshold"]


def _findings(search: Threshold) -> dict[str, Any]:
    """What summary.json gains. It warns if the answer is in doubt."""
    least, failed, key = search.least, search.failed, search.key
    bounded = search.needless or (least is not None and not search.below_floor)
    found: dict[str, Any] = {
        "threshold": 0.0 if search.needless else least and least.size,
        "threshold_failed": failed and failed.size,
        "threshold_of": key,
        "threshold_closed": search.finished and bounded,
        "threshold_confirmed": None,
        "threshold_finer": None,
        "J_finer": None,
        "J_unstirred": search.unstirred,
    }
    if not search.finished:
        warnings.warn(
            f"The threshold is not found to 1%, because max_iters={search.options.max_iters} was "
            "reached; resume with a larger one.",
            stacklevel=2,
        )
    elif least and search.below_floor:
        remedy = "use dtype=float64, or " * (search.problem.numerics.dtype != "float64")
        warnings.warn(
            f"The threshold is above 0 but below {key} = {least.size:.4g}, which reaches "
            f"target={search.target:g}. Round-off would swamp a weaker stir: to close the bracket, "
            f"{remedy}give a harder target or a shorter horizon.",
            stacklevel=2,
        )
    elif failed and not least:
        remedy = f"If a larger one might, give it as the first guess, {key}=."
        if search.blown:
            remedy = f"At {search.blown:.4g} the flow blows up: to go on, give a shorter dt."
        warnings.warn(
            f"No size up to {key} = {failed.size:.4g} reaches target={search.target:g}: there "
            f"J = {failed.J:.4g}. {remedy}",
            stacklevel=2,
        )
    if least is None or search.needless:
        return found
    fine, cost, size = search.on_finer_grid(least)
    confirmed = size is not None and size <= WIDTH * least.size
    if not confirmed:
        needs = f"needs {key} = {size:.4g}" if size else "falls short even at about twice the size"
        grid = " ".join(f"{name}={count}" for name, count in fine.grid.sizes.items())
        warnings.warn(
            f"A finer grid does not confirm the threshold: there the field gives J = {cost:.4g}, "
            f"and {needs}. Run again with {grid} and init= this folder.",
            stacklevel=2,
        )
    return found | {
        "threshold_confirmed": confirmed,
        "threshold_finer": size,
        "J_finer": cost if math.isfinite(cost) else None,
    }
