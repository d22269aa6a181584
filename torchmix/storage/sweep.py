"""The finished runs of a parameter sweep, and how its report ranks, groups and compares them."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from torchmix.physics import set_by_ra_and_pr
from torchmix.schemes.snapshots import Picture
from torchmix.storage import arrays

SUMMARY, FAILURE = "summary.json", "failure.json"


def ranking(summary: dict[str, Any], result: str) -> tuple[float | None, bool]:
    """Return the value by which a sweep ranks a run, and whether larger is better.

    The value is the entry `result` of the run's `summary`, or None if there is none. Larger is
    better only for a "J" that was maximised.
    """
    return summary.get(result), result == "J" and bool(summary.get("maximised"))


@dataclass
class SweepRun:
    """One finished run of a sweep. `run[key]` is an entry of its summary, or else a setting."""

    folder: Path
    name: str  # the folder's path relative to the sweep's
    summary: dict[str, Any]
    result: str  # the entry of the summary that ranks the run
    own_keys: tuple[str, ...]  # the keys that are specific to the run's task

    def __getitem__(self, key: str) -> Any:
        return self.summary[key] if key in self.summary else self.summary["settings"][key]

    @property
    def cost(self) -> float:
        """The result that ranks the run, signed so that lower is better; infinite if absent."""
        value, maximised = ranking(self.summary, self.result)
        return math.inf if value is None else -value if maximised else value

    @cached_property
    def series(self) -> arrays.Series:
        """The columns of the run's timeseries.csv, by name."""
        return arrays.read_series(self.folder / arrays.SERIES)

    def pair(self) -> tuple[Picture, Any]:
        """Read a picture of the run's control, and its density (y, x) at the horizon."""
        return arrays.read_pair(self.folder / arrays.SNAPSHOTS, self["horizon"], self["lx"])


def grouped(
    runs: Iterable[SweepRun], key: Callable[[SweepRun], Hashable]
) -> dict[Any, list[SweepRun]]:
    """Sort `runs` into lists by the value of `key(run)`, keeping their order."""
    groups: dict[Any, list[SweepRun]] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return groups


def implied(settings: dict[str, Any]) -> set[str]:
    """Which of "ri", "re" and "pe" in a run's `settings` were computed from `ra` and `pr`."""
    unit_of_speed = {"ri"} if settings["base_flow"] == "rest" else set()  # at rest, ri may be given
    return set_by_ra_and_pr(settings) - unit_of_speed


def varied(runs: list[SweepRun], keys: Iterable[str]) -> list[str]:
    """Return the `keys` whose values differ among `runs`, except any computed from ra and pr."""
    following = set.intersection(*(implied(run["settings"]) for run in runs))
    return [k for k in keys if k not in following and len({str(run[k]) for run in runs}) > 1]
