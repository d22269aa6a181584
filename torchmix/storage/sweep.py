"""The finished runs of a sweep, as its report sees them."""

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
    """The value of a run's `result`, if it has one, and whether more is better."""
    return summary.get(result), result == "J" and bool(summary.get("maximised"))


@dataclass
class SweepRun:
    """A finished run. `run[key]` is a result or a setting."""

    folder: Path
    name: str  # the folder, from that of the sweep
    summary: dict[str, Any]
    result: str  # the number in the summary that ranks it
    own_keys: tuple[str, ...]  # those of its task

    def __getitem__(self, key: str) -> Any:
        return self.summary[key] if key in self.summary else self.summary["settings"][key]

    @property
    def cost(self) -> float:
        """The run's result, signed so that lower is better."""
        value, maximised = ranking(self.summary, self.result)
        return math.inf if value is None else -value if maximised else value

    @cached_property
    def series(self) -> arrays.Series:
        return arrays.read_series(self.folder / arrays.SERIES)

    def pair(self) -> tuple[Picture, Any]:
        """The control, and the density at the horizon."""
        return arrays.read_pair(self.folder / arrays.SNAPSHOTS, self["horizon"], self["lx"])


def grouped(
    runs: Iterable[SweepRun], key: Callable[[SweepRun], Hashable]
) -> dict[Any, list[SweepRun]]:
    groups: dict[Any, list[SweepRun]] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return groups


def implied(settings: dict[str, Any]) -> set[str]:
    """Those of a summary's ri, re and pe that were not given, but follow from its ra and pr."""
    unit_of_speed = {"ri"} if settings["base_flow"] == "rest" else set()  # which may be given
    return set_by_ra_and_pr(settings) - unit_of_speed


def varied(runs: list[SweepRun], keys: Iterable[str]) -> list[str]:
    """Those of `keys` in which the runs were told to differ."""
    following = set.intersection(*(implied(run["settings"]) for run in runs))
    return [k for k in keys if k not in following and len({str(run[k]) for run in runs}) > 1]
