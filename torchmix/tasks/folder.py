"""A run's folder: its lock, its log, whether it holds a run, and the settings to resume it."""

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
    """Lock a run folder for the length of a context, or raise at once if another run holds it.

    The lock is freed however this process ends.
    """
    return locks.holding(folder / ".lock", wait=False)


class _LogFile(logging.Handler):
    """A logging handler that appends to a run's log file, and ignores failures to write.

    A full disk is reported instead when a checkpoint or a result is written.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self.setFormatter(logging.Formatter("[%(asctime)s][%(levelname)s] %(message)s"))

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError), self._path.open("a", encoding="utf-8") as file:
            print(self.format(record), file=file)


@contextmanager
def handling(handler: logging.Handler) -> Iterator[None]:
    """Attach `handler` to torchmix's logger for the length of this context."""
    logging.getLogger("torchmix").addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger("torchmix").removeHandler(handler)


def logging_to(
    folder: Path, earlier: Iterable[logging.LogRecord] = ()
) -> AbstractContextManager[None]:
    """Return a context in which torchmix's log messages also go to the log file in `folder`.

    `earlier` are messages from before the file was opened. They are written to it at once.
    """
    handler = _LogFile(folder / LOG_FILE)
    for record in earlier:
        handler.emit(record)
    return handling(handler)


def index(folder: Path) -> Path | None:
    """Return the CSV file that lists the runs in `folder`, or None if it has no such file.

    Only a task that makes several runs, such as a continuation, writes one.
    """
    names = filter(None, (task.index for task in tasks.every().values()))
    return next((folder / name for name in names if (folder / name).is_file()), None)


def holds_work(folder: Path) -> bool:
    """Whether `folder` holds results or progress that a new run there would destroy.

    A checkpoint saved before the first iteration does not count.
    """
    if any((folder / name).exists() for name in (SUMMARY, arrays.SERIES)) or index(folder):
        return True
    if not (folder / checkpoint.NAME).exists():
        return any((folder / kind.file).exists() for kind in CONTROLS.values())
    loop = checkpoint.load(folder)["loop"]
    return bool(loop and loop.get("history", True))


def _resolved_values(settings: Settings) -> dict[str, Any]:
    """Return the ri, re, pe, grid sizes and dt that a run uses, including those left to default.

    Values that the keys alone do not fix are left out: the grid if there is a `base_state`, and all
    of them in a continuation or with a user's own base flow or density.
    """
    if settings.targets().keys() - {"objective"} or settings.follow:
        return {}
    problem = settings.problem(objective="mixnorm", device="cpu")
    return problem.physics.numbers._asdict() | ({} if settings.base_state else vars(problem.grid))


def carry_on(
    folder: Path, saved: dict[str, Any], changes: dict[str, Any], key: str = "hydra.run.dir"
) -> Settings:
    """Return the settings for resuming the run in `folder`: its `saved` ones, with `changes`.

    `saved` is the run's checkpoint. A change that would alter the problem or the search raises
    `InputError`, whose message suggests `key` as the way to choose another folder.
    """
    if unknown := ", ".join(sorted(saved["settings"].keys() - Settings.keys())):
        raise InputError(f"The run in {folder} has unknown keys ({unknown}): upgrade torchmix.")
    old = Settings(**as_given(saved["settings"]))
    new = Settings(**as_given(vars(old.replace(**changes))))
    for name, value in _resolved_values(
        old
    ).items():  # repeating a value that the run chose is no change
        if getattr(old, name) is None and math.isclose(getattr(new, name) or math.nan, value or 0):
            new = new.replace(**{name: None})
    if differences := old.differences(new):
        raise InputError(
            f"The run in {folder} cannot carry on with {differences}. For a new run, give another "
            f"{key}= and no resume=; init= starts it from this run's field."
        )
    return new


def finished(folder: Path, settings: Settings) -> dict[str, Any] | None:
    """Return the summary of the run in `folder` if it is finished and needs no more work.

    The result is None if there is no summary, or if `settings` change a key such as `tol` or
    `max_iters`, which a resumed run may change.
    """
    if not (folder / SUMMARY).exists():
        return None
    summary = read_json(folder / SUMMARY)
    done = defaults() | summary["settings"]
    same = all(done[key] == getattr(settings, key) for key in Settings.keys("adjustable"))
    return summary if same else None
