"""The state that a sweep's jobs share: the machine's cores, folder locks, failures and report."""

import math
import os
import shlex
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from omegaconf import DictConfig

from torchmix.cli.arguments import label
from torchmix.storage import locks
from torchmix.storage.atomic import writing
from torchmix.support import machine
from torchmix.tasks import report


@dataclass
class Sweep:
    """The state of a sweep, shared by its jobs. `Watcher` fills it in before they start.

    Attributes:
        folder: the sweep's folder; None if the command is a single run.
        lock_folder: a temporary folder for the jobs' locks and the marker files of unfinished jobs.
        jobs: how many jobs are handed to the launcher at once.
        keys: the keys that vary from job to job.
        direction: "minimize" or "maximize" for a sweeper that seeks the best job, such as Optuna's.
        figures: whether the report has figures.
    """

    folder: Path | None = None
    lock_folder: Path = Path()
    jobs: int = 1
    keys: tuple[str, ...] = ()
    direction: str | None = None
    figures: bool = True

    def workers(self, launcher: DictConfig) -> int:
        """Count the sweep's jobs that `launcher` runs at once on the calling job's machine."""
        kind, cores = kind_of(launcher), machine.cores()
        if kind == "JoblibLauncher":
            count = launcher.n_jobs if launcher.n_jobs > 0 else cores + 1 + launcher.n_jobs
        elif kind == "RayLauncher":
            return max(1, int(cores / max(1, launcher.ray.remote.get("num_cpus", 1))))
        else:  # submitit's local executor starts every job; Slurm gives each its own allocation
            count = self.jobs if kind == "LocalLauncher" else 1
        return max(1, min(count, self.jobs))

    def score(self, cost: float | None, maximised: bool | None) -> float:
        """Return a job's score for the sweeper, from its result `cost`, which is usually J.

        The sign is changed if the objective is `maximised` but the sweeper minimises.
        """
        if cost is None:
            return self.worst
        return -cost if maximised and self.direction == "minimize" else cost

    @property
    def worst(self) -> float:
        """The score of a job that failed or has no result.

        It is infinitely bad if the sweeper seeks the best job, since a NaN would abort an Optuna
        study. Otherwise it is NaN.
        """
        return {"minimize": math.inf, "maximize": -math.inf}.get(self.direction or "", math.nan)

    @contextmanager
    def reserve(self, number: int, folder: Path) -> Iterator[Path]:
        """Reserve `folder` for job `number`, waiting for any other job of the sweep that uses it.

        It yields a marker file, which the job removes if it succeeds. A job thus counts as failed
        even if it could write nothing after it began.
        """
        mark = self.lock_folder / f"{number}.unfinished"
        with writing(self.lock_folder):
            self.lock_folder.mkdir(parents=True, exist_ok=True)
            mark.touch()
        with locks.holding(self.lock_folder / f"{self._name(folder)}.lock", wait=True):
            yield mark

    def failure_folder(self, folder: Path) -> Path:
        """Return the folder, under the sweep's failed/, in which to record a job's failure.

        It is used when the job's own `folder` holds an earlier run, which must be left untouched.
        """
        assert self.folder is not None
        return self.folder / "failed" / self._name(folder)

    def _name(self, folder: Path) -> str:
        """Make a file name that identifies the job's `folder` within the sweep."""
        assert self.folder is not None
        return label([os.path.relpath(folder.resolve(), self.folder.resolve())]).lstrip(".")

    def close(self, *, reporting: bool) -> int:
        """End the sweep: remove its locks, and return how many of its jobs failed.

        With `reporting`, it also writes the report of any runs. After a single run it returns 0.
        """
        if self.folder is None:
            return 0
        failed = len(list(self.lock_folder.glob("*.unfinished")))
        shutil.rmtree(self.lock_folder, ignore_errors=True)
        if reporting and report.run_folders(self.folder):
            report.write(self.folder, figures=self.figures)
        return failed

    def how_to_resume(self) -> str:
        """Return the sentence that tells a user how to resume the sweep; "" for a single run."""
        if self.folder is None:
            return ""
        return (
            f"To carry on, repeat the command with hydra.sweep.dir={shlex.quote(str(self.folder))}"
        )


def kind_of(plugin: DictConfig) -> str:
    """Return the class name in the config of a Hydra launcher or sweeper: "JoblibLauncher", say."""
    return plugin._target_.rpartition(".")[2]


SWEEP = Sweep()
