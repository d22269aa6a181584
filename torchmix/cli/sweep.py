"""What a sweep's jobs share: the machine, the record of failures, and the closing report."""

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
    folder: Path | None = None  # None outside a sweep
    ledger: Path = Path()  # where the jobs of this one command leave their locks and marks
    jobs: int = 1  # how many are launched together
    keys: tuple[str, ...] = ()  # those that vary from job to job
    direction: str | None = None  # of a sweeper that seeks the best job
    figures: bool = True

    def workers(self, launcher: DictConfig) -> int:
        """How many jobs run at once on the calling job's machine."""
        kind, cores = kind_of(launcher), machine.cores()
        if kind == "JoblibLauncher":
            count = launcher.n_jobs if launcher.n_jobs > 0 else cores + 1 + launcher.n_jobs
        elif kind == "RayLauncher":
            return max(1, int(cores / max(1, launcher.ray.remote.get("num_cpus", 1))))
        else:  # submitit's local executor starts every job; Slurm gives each its own allocation
            count = self.jobs if kind == "LocalLauncher" else 1
        return max(1, min(count, self.jobs))

    def score(self, cost: float | None, maximised: bool | None) -> float:
        """What the sweeper is told: J, or -J if it minimises and a larger J is better."""
        if cost is None:
            return self.worst
        return -cost if maximised and self.direction == "minimize" else cost

    @property
    def worst(self) -> float:
        """The score of a job that has no J. A NaN would abort a study."""
        return {"minimize": math.inf, "maximize": -math.inf}.get(self.direction or "", math.nan)

    @contextmanager
    def turn(self, number: int, folder: Path) -> Iterator[Path]:
        """Wait for any twin that has `folder`. Yields a mark, for the job to remove if it succeeds.

        Marking at the start counts a job as failed even if it could write nothing afterwards.
        """
        mark = self.ledger / f"{number}.unfinished"
        with writing(self.ledger):
            self.ledger.mkdir(parents=True, exist_ok=True)
            mark.touch()
        with locks.holding(self.ledger / f"{self._name(folder)}.lock", wait=True):
            yield mark

    def aside(self, folder: Path) -> Path:
        """Where a failure is recorded if `folder` holds a run that must not be marked by it."""
        assert self.folder is not None
        return self.folder / "failed" / self._name(folder)

    def _name(self, folder: Path) -> str:
        assert self.folder is not None
        return label([os.path.relpath(folder.resolve(), self.folder.resolve())]).lstrip(".")

    def close(self, *, reporting: bool) -> int:
        """Write the report, if this is a sweep that left runs. Returns how many jobs failed."""
        if self.folder is None:
            return 0
        failed = len(list(self.ledger.glob("*.unfinished")))
        shutil.rmtree(self.ledger, ignore_errors=True)
        if reporting and report.run_folders(self.folder):
            report.write(self.folder, figures=self.figures)
        return failed

    def how_to_resume(self) -> str:
        if self.folder is None:
            return ""
        return (
            f"To carry on, repeat the command with hydra.sweep.dir={shlex.quote(str(self.folder))}"
        )


def kind_of(plugin: DictConfig) -> str:
    """The name of a launcher's or a sweeper's class."""
    return plugin._target_.rpartition(".")[2]


SWEEP = Sweep()
