"""A run folder: whether it holds work, how that work carries on, its lock and its log."""

import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from torchmix import tasks
from torchmix.controls import CONTROLS
from torchmix.storage import arrays, checkpoint, locks
from torchmix.storage.atomic import read_json
from torchmix.storage.sweep import SUMMARY
from torchmix.support.errors import InputError
from torchmix.tasks.settings import Settings, as_given, defaults

LOG_FILE = "torchmix.log"


def locked(folder: Path) -> AbstractContextManager[None]:
    """Keep other runs out. The lock is freed however this one ends."""
    return locks.holding(folder / ".lock", wait=False)


class _LogFile(logging.Handler):
    """Never raises: a full disk is reported by the files that matter."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self.setFormatter(logging.Formatter("[%(asctime)s][%(levelname)s] %(message)s"))

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError), self._path.open("a", encoding="utf-8") as file:
            print(self.format(record), file=file)


@contextmanager
def handling(handler: logging.Handler) -> Iterator[None]:
    """A context in which `handler` gets torchmix's messages."""
    logging.getLogger("torchmix").addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger("torchmix").removeHandler(handler)


def logging_to(
    folder: Path, earlier: Iterable[logging.LogRecord] = ()
) -> AbstractContextManager[None]:
    """A context in which messages go to the folder's log, after the `earlier` ones."""
    handler = _LogFile(folder / LOG_FILE)
    for record in earlier:
        handler.emit(record)
    return handling(handler)


def index(folder: Path) -> Path | None:
    """The table that lists the runs in `folder`, if it is that of a task that makes several."""
    names = filter(None, (task.index for task in tasks.every().values()))
    return next((folder / name for name in names if (folder / name).is_file()), None)


def holds_work(folder: Path) -> bool:
    """Whether a new run here would destroy something. One that made no iteration left nothing."""
    if any((folder / name).exists() for name in (SUMMARY, arrays.SERIES)) or index(folder):
        return True
    if not (folder / checkpoint.NAME).exists():
        return any((folder / kind.file).exists() for kind in CONTROLS.values())
    loop = checkpoint.load(folder)["loop"]
    return bool(loop and loop.get("history", True))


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
    new = Settings(**as_given(vars(old.replace(**changes))))
    for name, value in _chosen(old).items():  # naming a value that the run chose changes nothing
        if getattr(old, name) is None and math.isclose(getattr(new, name) or math.nan, value or 0):
            new = new.replace(**{name: None})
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
    done = defaults() | summary["settings"]
    same = all(done[key] == getattr(settings, key) for key in Settings.keys("adjustable"))
    return summary if same else None
