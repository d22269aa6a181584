"""Who may write to a run folder, and with which settings a run carries on."""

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
from torchmix.tasks.settings import Settings, with_defaults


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


def carry_on(
    folder: Path, saved: dict[str, Any], changes: dict[str, Any], key: str = "hydra.run.dir"
) -> Settings:
    """The saved settings with `changes`, which may not alter the problem or the search.

    `key` is the one that would send a refused job to another folder.
    """
    if unknown := ", ".join(sorted(saved["settings"].keys() - Settings.keys())):
        raise InputError(f"The run in {folder} has unknown keys ({unknown}): upgrade torchmix.")
    old = Settings(**with_defaults(saved["settings"]))
    new = replace(old, **changes)
    if not (old.targets().keys() - {"objective"} or old.base_state):
        chosen = vars(old.problem(objective="mixnorm", device="cpu").grid)
        for name, value in chosen.items():  # naming the chosen resolution changes nothing
            if getattr(old, name) is None and getattr(new, name) == value:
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
