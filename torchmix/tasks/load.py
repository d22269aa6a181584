"""Opening a finished run from Python."""

import copy
import csv
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchmix.feedback.episodes import Episodes
from torchmix.feedback.training import Feedback
from torchmix.physics import Numbers, Physics, set_by_ra_and_pr
from torchmix.problem import KEYS, Problem
from torchmix.solver.origin import BaseState
from torchmix.storage import arrays
from torchmix.storage.atomic import read_json
from torchmix.storage.sweep import CHECKED, CONTINUATION, GRADCHECK, SUMMARY, implied
from torchmix.support import isolation
from torchmix.support.errors import InputError
from torchmix.tasks.settings import with_defaults


@isolation.eager_members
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
    def episodes(self) -> Episodes:
        """Of task=feedback: its problem, sensors and actuators."""
        if self._settings["task"] != "feedback":
            raise InputError(f"{self.folder} has no policy: only task=feedback trains one.")
        return Feedback.among(self._settings).episodes(self._posed())

    @cached_property
    def policy(self) -> nn.Module:
        """Of task=feedback: the trained module, from readings to commands."""
        episodes, own = self.episodes, self._own("policy", self._settings["policy"])
        keys = Feedback.among(self._settings | {"policy": copy.deepcopy(own)})
        arrays.read_weights(self.folder, policy := keys.new_policy(episodes, 0))
        return policy.eval()

    @property
    def _settings(self) -> dict[str, Any]:
        return with_defaults(self.summary["settings"]) | {"device": "cpu", "memory_gb": None}

    def _own(self, name: str, value: Any) -> Any:
        """Opening a folder never runs code that it names."""
        if isinstance(value := self._changes.get(name, value), dict):
            raise InputError(
                f"The run in {self.folder} has your own {name}, {value}: "
                f"pass that object, as in load(folder, {name}=...)."
            )
        return value

    def _posed(self) -> Problem:
        settings = self._settings
        if self._changes.keys() & {"ri", "re", "pe"} and not self._changes.keys() & {"ra", "pr"}:
            settings |= {"ra": None, "pr": None}
        defaults = {name for name in Numbers._fields if settings[name] == getattr(Physics, name)}
        omitted = implied(settings) | (defaults - set_by_ra_and_pr(settings))  # ra= may set them
        keys: dict[str, Any] = {name: settings[name] for name in KEYS if name not in omitted}
        if size := self.summary.get("threshold") or self.summary.get("threshold_failed"):
            keys[self.summary["threshold_of"]] = size
        keys = {name: self._own(name, value) for name, value in (keys | self._changes).items()}
        if settings["task"] == "feedback":
            keys.pop("policy", None)
            keys = Feedback.among(settings).suited(keys)
        if settings["base_state"] and "base_state" not in self._changes:
            kept = arrays.read_velocity(self.folder / arrays.BASE_STATE, keys["lx"], keys["lz"])
            keys["base_state"] = BaseState(settings["base_state"], kept)
        return Problem.quiet(**keys)

    @cached_property
    def _solved(self) -> tuple[Problem, Tensor]:
        problem, settings = self._posed(), self._settings
        if settings["task"] == "feedback":  # its first unseen episode, replayed
            return problem.on_same_grid(base_state=self.folder / arrays.START).following(
                self.folder
            )
        if "J" not in self.summary and problem.space.end:  # it holds a mode
            problem = problem.replace(control="initial")
        if settings["task"] == "simulate":
            return problem.following(self.folder)
        file = self.folder / CHECKED if settings["task"] == "gradcheck" else self.folder
        return problem, problem.load_control(file).detach()


def load(folder: str | os.PathLike[str], **changes: Any) -> Run:
    """Open a run folder; of a continuation, its last run.

    `changes` are arguments of `Problem` that replace the run's own, or its own `policy`.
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
