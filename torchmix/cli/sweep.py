"""What a sweep's jobs share, and the report that closes it."""

import math
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchmix import machine
from torchmix.tasks import report


@dataclass
class Sweep:
    """`folder` is None outside a sweep. `jobs` is how many it has."""

    folder: Path | None = None
    jobs: int = 1
    figures: bool = True

    def workers(self, launcher: DictConfig) -> int:
        """How many jobs run at once on the calling job's machine."""
        kind, cores = launcher._target_.rpartition(".")[2], machine.cores()
        if kind == "JoblibLauncher":
            count = launcher.n_jobs if launcher.n_jobs > 0 else cores + 1 + launcher.n_jobs
        elif kind == "RayLauncher":
            return max(1, int(cores / max(1, launcher.ray.remote.get("num_cpus", 1))))
        else:  # submitit's local executor starts every job; Slurm gives each its own allocation
            count = self.jobs if kind == "LocalLauncher" else 1
        return max(1, min(count, self.jobs))

    def report(self) -> int:
        """Write the report, if this is a sweep that left runs. Returns how many failed."""
        if self.folder is None or not report.has_runs(self.folder):
            return 0
        return len(report.run(self.folder, figures=self.figures))

    def how_to_resume(self) -> str:
        if self.folder is None:
            return ""
        return (
            f"To carry on, repeat the command with hydra.sweep.dir={shlex.quote(str(self.folder))}"
        )


SWEEP = Sweep()


class Watcher(Callback):
    """Fills in `SWEEP` once Hydra has composed a multirun."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        preset = config.hydra.sweeper.get("params") or {}
        words = [
            *(f"{key}={values}" for key, values in preset.items()),
            *config.hydra.overrides.task,
        ]
        overrides = {o.key_or_group: o for o in OverridesParser.create().parse_overrides(words)}
        swept = [o for o in overrides.values() if o.is_discrete_sweep()]
        SWEEP.folder = Path(config.hydra.sweep.dir).absolute()
        SWEEP.jobs = math.prod(len(list(o.sweep_string_iterator())) for o in swept)
        SWEEP.figures = config.figures is not False
