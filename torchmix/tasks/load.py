"""Opening a finished run from Python."""

import csv
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import Tensor

from torchmix.problem import KEYS, Problem
from torchmix.solver.origin import BaseState
from torchmix.storage import arrays
from torchmix.storage.atomic import read_json
from torchmix.storage.sweep import CHECKED, CONTINUATION, GRADCHECK, SUMMARY, implied
from torchmix.support.errors import InputError
from torchmix.tasks.settings import with_defaults


@dataclass(frozen=True)
class Run:
    """A finished run. `run.problem(run.control)` is its J.

    Attributes:
        summary: summary.json.
        series: the columns of timeseries.csv (eigenvalues.csv for task=stability), as NumPy arrays.
    """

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

    @cached_property
    def _solved(self) -> tuple[Problem, Tensor]:
        settings = with_defaults(self.summary["settings"]) | {"device": "cpu", "memory_gb": None}
        if self._changes.keys() & {"ri", "re", "pe"} and not self._changes.keys() & {"ra", "pr"}:
            settings |= {"ra": None, "pr": None}
        keys: dict[str, Any] = {
            name: settings[name] for name in KEYS if name not in implied(settings)
        }
        if size := self.summary.get("threshold") or self.summary.get("threshold_failed"):
            keys[self.summary["threshold_of"]] = size
        keys |= self._changes
        for name, value in keys.items():
            if isinstance(value, dict):  # opening a folder never runs code that it names
                raise InputError(
                    f"The run in {self.folder} has your own {name}, {value}: "
                    f"pass that object, as in load(folder, {name}=...)."
                )
        if settings["base_state"] and "base_state" not in self._changes:
            copy = arrays.read_velocity(self.folder / arrays.BASE_STATE, keys["lx"], keys["lz"])
            keys["base_state"] = BaseState(settings["base_state"], copy)
        problem = Problem.quiet(**keys)
        if "J" not in self.summary and problem.space.end:  # it holds a mode
            problem = problem.replace(control="initial")
        if settings["task"] == "simulate":
            return problem.following(self.folder)
        file = self.folder / CHECKED if settings["task"] == "gradcheck" else self.folder
        return problem, problem.load_control(file).detach()


def load(folder: str | os.PathLike[str], **changes: Any) -> Run:
    """Open a run folder; of a continuation, its last run.

    `changes` are arguments of `Problem` that replace the run's own.
    """
    path = Path(folder).expanduser().absolute()
    if (path / CONTINUATION).is_file() and (text := (path / CONTINUATION).read_text("utf-8")):
        path /= list(csv.DictReader(text.splitlines()))[-1]["run"]
    if not (path / SUMMARY).is_file() and (path / GRADCHECK).is_file():
        return Run(path, read_json(path / GRADCHECK), {}, changes)
    if not (path / SUMMARY).is_file():
        raise InputError(
            f"{folder} has no {SUMMARY}: give the folder of one run, and if that was stopped, "
            "finish it with resume=."
        )
    summary = read_json(path / SUMMARY)
    table = arrays.SERIES if "J" in summary else arrays.EIGENVALUES
    return Run(path, summary, arrays.read_series(path / table), changes)
