"""Who may write to a run folder, and with which settings a run carries on."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchmix.controls import CONTROLS
from torchmix.processes import team
from torchmix.storage import arrays, checkpoint, locks
from torchmix.storage.atomic import read_json
from torchmix.storage.sweep import CONTINUATION, SUMMARY
from torchmix.support.errors import InputError
from torchmix.tasks.settings import Settings, as_given, with_defaults


def locked(folder: Path) -> AbstractContextManager[None]:
    """Keep other runs out. The lock is freed however this one ends."""
    return locks.holding(folder / ".lock", wait=False) if team.leads() else nullcontext()


def holds_work(folder: Path) -> bool:
    """Whether a new run here would destroy something. One that made no iteration left nothing."""
    if any((folder / name).exists() for name in (SUMMARY, arrays.SERIES, CONTINUATION)):
        return True
    if not (folder / checkpoint.NAME).exists():
        return any((folder / kind.file).exists() for kind in CONTROLS.values())
    loop = checkpoint.load(folder)["loop"]
    return bool(loop and loop["history"])


def _chosen(settings: Settings) -> dict[str, Any]:
    """The run's ri, re and pe, and its grid and step, as far as they follow from its keys alone."""
    if settings.targets().keys() - {"objective"} or settings.follow:
        return {}
    problem = settings.problem(objective="mixnorm", device="cpu")
    return problem.physics.numbers._asdict() | ({} if settings.base_state else vars(problem.grid))


def carry_on(
    folder: Path, saved: dict[str, Any], changes: dict[str, Any], key: str = "hydra.run.dir"
) -> Settings:
    """The saved settings with `changes`, which may not alter the problem or the search.

    `key` is the one that would send a refused job to another folder.
    """
    if unknown := ", ".join(sorted(saved["settings"].keys() - Settings.keys())):
        raise InputError(f"The run in {folder} has unknown keys ({unknown}): upgrade torchmix.")
    old = Settings(**as_given(saved["settings"]))
    new = Settings(**as_given(vars(replace(old, **changes))))
    for name, value in _chosen(old).items():  # naming a value that the run chose changes nothing
        if getattr(old, name) is None and math.isclose(getattr(new, name) or math.nan, value or 0):
            new = Settings.among(vars(new) | {name: None})
    if differences := old.differences(new):
        raise InputError(
            f"The run in {folder} cannot carry on with {differences}. For a new run, give another "
            f"{key}= and no resume=; init= starts it from this run's field."
        )
    return new


def finished(folder: Path, settings: Settings) -> dict[str, Any] | None:
    """The folder's summary, if it is already what `settings` ask for."""
    if not (folder / SUMMARY).exists():
        return None
    summary = read_json(folder / SUMMARY)
    done = with_defaults(summary["settings"])
    same = all(done[key] == getattr(settings, key) for key in Settings.keys("adjustable"))
    return summary if same else None
