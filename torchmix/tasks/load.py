"""Opening a finished run from Python."""

import csv
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor

from torchmix import tasks
from torchmix.physics import Numbers, Physics, set_by_ra_and_pr
from torchmix.problem import Problem, problem_keys
from torchmix.solver.origin import BaseState
from torchmix.storage import arrays
from torchmix.storage.atomic import read_json
from torchmix.storage.sweep import SUMMARY, implied
from torchmix.support import isolation
from torchmix.support.errors import InputError
from torchmix.tasks import folder as folders
from torchmix.tasks.settings import defaults


@isolation.eager_members
@dataclass(frozen=True)
class Run:
    """A finished run. `run.problem(run.control)` is its J.

    Attributes:
        summary: summary.json.
        series: the columns of timeseries.csv (eigenvalues.csv for task=stability), as NumPy arrays.

    A task whose folder differs overrides `_table`, `_arguments` or `_replay` in a subclass.
    """

    _table: ClassVar[str | None] = arrays.SERIES  # the file that `series` holds

    folder: Path
    summary: dict[str, Any] = field(repr=False)
    series: arrays.Series = field(repr=False)
    _changes: dict[str, Any] = field(repr=False)

    @property
    def problem(self) -> Problem:
        """On the run's grid and time step, and on the CPU unless `load` was told otherwise."""
        return self._solved[0]

    @property
    def control(self) -> Tensor:
        return self._solved[1]

    @property
    def episodes(self) -> Any:
        """Of task=feedback: its problem, sensors and actuators."""
        raise InputError(f"{self.folder} has no policy: only task=feedback trains one.")

    @property
    def policy(self) -> Any:
        """Of task=feedback: the trained module, from readings to commands."""
        return self.episodes  # which says that there is none

    @property
    def _settings(self) -> dict[str, Any]:
        return defaults() | self.summary["settings"] | {"device": "cpu", "memory_gb": None}

    def _own(self, name: str, value: Any) -> Any:
        """Opening a folder never runs code that it names."""
        if isinstance(value := self._changes.get(name, value), dict):
            raise InputError(
                f"The run in {self.folder} has your own {name}, {value}: "
                f"pass that object, as in load(folder, {name}=...)."
            )
        return value

    def _arguments(self) -> dict[str, Any]:
        """The arguments of `Problem` that the run had, before the changes given to `load`."""
        settings = self._settings
        if self._changes.keys() & {"ri", "re", "pe"} and not self._changes.keys() & {"ra", "pr"}:
            settings |= {"ra": None, "pr": None}
        defaults = {name for name in Numbers._fields if settings[name] == getattr(Physics, name)}
        omitted = implied(settings) | (defaults - set_by_ra_and_pr(settings))  # ra= may set them
        return {name: settings[name] for name in problem_keys() if name not in omitted}

    def _posed(self) -> Problem:
        settings, task = self._settings, tasks.named(self._settings["task"])
        keys = self._arguments() | self._changes
        keys = {name: self._own(name, v) for name, v in keys.items() if name not in task.own_keys}
        if settings["base_state"] and "base_state" not in self._changes:
            kept = arrays.read_velocity(self.folder / arrays.BASE_STATE, keys["lx"], keys["lz"])
            keys["base_state"] = BaseState(settings["base_state"], kept)
        return task.pose(settings, keys)

    def _replay(self, problem: Problem) -> tuple[Problem, Tensor]:
        """The run's control, and the problem that takes it, given the one that was posed."""
        return problem, problem.load_control(self.folder).detach()

    @cached_property
    def _solved(self) -> tuple[Problem, Tensor]:
        return self._replay(self._posed())


def load(folder: str | os.PathLike[str], **changes: Any) -> Run:
    """Open a run folder; of a continuation, its last run.

    `changes` are arguments of `Problem` that replace the run's own, or its own `policy`.
    """
    path = Path(folder).expanduser().absolute()
    if (index := folders.index(path)) and (text := index.read_text("utf-8")):
        path /= list(csv.DictReader(text.splitlines()))[-1]["run"]
    records = (path / task.record for task in tasks.every().values())
    if not (record := next(filter(Path.is_file, records), None)):
        raise InputError(
            f"{folder} has no {SUMMARY}: give the folder of one run, and if that was stopped, "
            "finish it with resume=."
        )
    summary = read_json(record)
    kind = tasks.named(summary["settings"]["task"]).opened_as or Run
    series = arrays.read_series(path / kind._table) if kind._table else {}
    return kind(path, summary, series, changes)
