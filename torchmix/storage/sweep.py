"""The runs under a sweep folder."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from torchmix.physics import set_by_ra_and_pr
from torchmix.schemes.snapshots import Picture
from torchmix.storage import arrays, checkpoint
from torchmix.storage.atomic import read_json
from torchmix.support.errors import InputError

SUMMARY, FAILURE = "summary.json", "failure.json"
CONTINUATION = "continuation.csv"
GRADCHECK, CHECKED = "gradcheck.json", "gradcheck.npz"  # its figures, and its control


@dataclass
class Entry:
    """A finished run. `run[key]` is a result or a setting."""

    folder: Path
    summary: dict[str, Any]

    def __getitem__(self, key: str) -> Any:
        return self.summary[key] if key in self.summary else self.summary["settings"][key]

    @property
    def cost(self) -> float:
        """Lower is better."""
        if "threshold" in self.summary:
            return math.inf if self["threshold"] is None else self["threshold"]
        return -self["J"] if self["maximised"] else self["J"]

    @cached_property
    def series(self) -> arrays.Series:
        return arrays.read_series(self.folder / arrays.SERIES)

    def pair(self) -> tuple[Picture, Any]:
        """The control, and the density at the horizon."""
        return arrays.read_pair(self.folder / arrays.SNAPSHOTS, self["horizon"], self["lx"])


def grouped(runs: Iterable[Entry], key: Callable[[Entry], Hashable]) -> dict[Any, list[Entry]]:
    groups: dict[Any, list[Entry]] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return groups


def implied(settings: dict[str, Any]) -> set[str]:
    """Those of a summary's ri, re and pe that were not given, but follow from its ra and pr."""
    unit_of_speed = {"ri"} if settings["base_flow"] == "rest" else set()  # which may be given
    return set_by_ra_and_pr(settings) - unit_of_speed


def varied(runs: list[Entry], keys: Iterable[str]) -> list[str]:
    """Those of `keys` in which the runs were told to differ."""
    following = set.intersection(*(implied(run["settings"]) for run in runs))
    return [k for k in keys if k not in following and len({str(run[k]) for run in runs}) > 1]


def run_folders(folder: Path) -> list[Path]:
    names = (SUMMARY, FAILURE, checkpoint.NAME)
    found = {path.parent for name in names for path in folder.rglob(name)}
    return sorted(p for p in found if not (p / CONTINUATION).exists() or (p / FAILURE).exists())


def survey(folder: Path) -> tuple[list[Entry], dict[Path, str]]:
    """The finished runs, and why each of the others is not."""
    runs, failures = [], {}
    for found in run_folders(folder):
        try:
            if (found / SUMMARY).exists():  # a failure beside it was another job's
                run = Entry(found, read_json(found / SUMMARY))
                if "J" in run.summary:  # task=stability has no flow
                    run.series, run.pair()
                runs.append(run)
            elif (found / FAILURE).exists():
                failures[found] = read_json(found / FAILURE)["error"]
            else:
                failures[found] = "Not finished: carry on with resume=."
        except (InputError, OSError, ValueError, KeyError, IndexError, EOFError) as error:
            failures[found] = f"Cannot be read: {error}"
    return runs, failures
