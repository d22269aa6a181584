"""`load`, which opens a finished run folder from Python, and the `Run` that it returns."""

import csv
import os
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from torch import Tensor

from torchmix import tasks
from torchmix.analysis.evolution import SNAPSHOT_POINTS, Evolution, forcing_snapshots
from torchmix.grid import labelled
from torchmix.grid.samples import AXES, Samples
from torchmix.physics import Numbers, Physics, set_by_ra_and_pr
from torchmix.problem import Problem, problem_keys
from torchmix.solver.origin import BaseState
from torchmix.storage import arrays, checkpoint
from torchmix.storage.atomic import read_json
from torchmix.storage.sweep import SUMMARY, implied
from torchmix.support import isolation
from torchmix.support.errors import InputError
from torchmix.tasks import folder as folders
from torchmix.tasks.settings import defaults

if TYPE_CHECKING:
    from torchmix.drawing.figures import Figures
    from torchmix.plots.run import Makers


@isolation.eager_members
@dataclass(frozen=True)
class Run:
    """A finished run of the command, as `load` returns it.

    `run.problem(run.control)` solves the flow again, and gives the run's J. The problem is built
    only when it is first needed.

    Attributes:
        folder: the absolute path of the run's folder.
        summary: the contents of summary.json, with the run's keys under "settings".
        series: the columns of timeseries.csv by name, as NumPy arrays; for `task=stability`, those
            of eigenvalues.csv.

    Examples:
        After `torchmix preset=quick hydra.run.dir=first` in a shell:

        >>> run = torchmix.load("first")  # doctest: +SKIP
        >>> run.plot().save("figures")  # doctest: +SKIP
        >>> run.to_xarray().K.sel(t=1)  # doctest: +SKIP
    """

    # A task whose folder differs has a subclass, which overrides these two, `_arguments`,
    # `_replay` or `_figure_makers`.
    _table: ClassVar[str | None] = arrays.SERIES  # the file that `series` holds
    _dimension: ClassVar[str] = "t"  # what the rows of that file run along

    folder: Path
    summary: dict[str, Any] = field(repr=False)
    series: arrays.Series = field(repr=False)
    _changes: dict[str, Any] = field(repr=False)

    def __repr__(self) -> str:
        task = self.summary["settings"]["task"]
        name = tasks.named(task).result
        shown = f", {name}={value:.6g}" if (value := self.summary.get(name)) is not None else ""
        return f"Run({str(self.folder)!r}, task={task}{shown})"

    def plot(self) -> "Figures":
        """Draw the run's figures again, even if it was made with `figures=false`.

        They come from the run's files where those suffice. The flow of a 3D run and the test
        episodes of a policy are computed again. The movie and the `optima` of a global search are
        left out, and so is `convergence` if checkpoint.pt has been deleted.

        Returns:
            The figures, under the names that their files have in a run folder.

        Raises:
            InputError: for a run of `task=gradcheck`, or if the flow is needed and the run used
                an object of your own that was not given to `load`.
        """
        from torchmix.drawing.figures import Figures

        self._check_has_series("plot()")
        return Figures.drawn(self._figure_makers())

    def to_xarray(self) -> Any:
        """Copy `series` into an `xarray.Dataset`. For the fields, use `snapshots.to_xarray()`.

        Returns:
            A variable for each column, along `t`, or for `task=stability` along `mode`. The
                attributes are the run's settings and results, where they are numbers or text.

        Raises:
            InputError: if xarray is not installed, or for a run of `task=gradcheck`.
        """
        self._check_has_series("to_xarray()")
        return labelled.table(self.series, self._dimension, self.summary["settings"] | self.summary)

    @property
    def snapshots(self) -> Samples:
        """The vorticity and the scalars in snapshots.npz, as NumPy arrays on (t, [z], y, x).

        Raises:
            InputError: if the run has no such file, as with `task=stability`.
        """
        if not (path := self.folder / arrays.SNAPSHOTS).is_file():
            raise InputError(f"{self.folder} has no {path.name}: only a simulated flow has one.")
        file = arrays.read_snapshots(path)
        grid = {axis: file[axis] for axis in AXES if axis in file}
        shape = tuple(map(len, grid.values()))
        return Samples({name: x for name, x in file.items() if x.shape == shape}, **grid)

    def _check_has_series(self, method: str) -> None:
        if not self._table:
            task = self.summary["settings"]["task"]
            raise InputError(f"A run of task={task} has no series for {method}: read its summary.")

    def _rows(self, name: str) -> list[dict[str, Any]]:
        """The rows of a CSV file of the run, with numbers and booleans parsed; none if absent."""

        def parsed(text: str) -> Any:
            try:
                return float(text)
            except ValueError:
                return {"true": True, "false": False, "": None}.get(text.lower(), text)

        path = self.folder / name
        lines = path.read_text("utf-8").splitlines() if path.is_file() else []
        return [{key: parsed(text) for key, text in row.items()} for row in csv.DictReader(lines)]

    def _figure_makers(self) -> "Makers":
        """The functions that draw the run's figures, by name."""
        from torchmix.plots.run import convergence, flow_figures

        settings, snapshots, forcing = self._settings, self.snapshots, None
        lx, ri, horizon = (settings[name] for name in ("lx", "ri", "horizon"))
        picture, _ = arrays.read_pair(self.folder / arrays.SNAPSHOTS, horizon, lx)
        if snapshots.z is not None:  # these figures need the velocity, which the file lacks
            flow = Evolution.start(self.problem, self.control)
            snapshots = flow.snapshots(snapshots.t.tolist(), SNAPSHOT_POINTS)
        if settings["control"] not in ("initial", "state"):
            forcing = forcing_snapshots(self.problem, self.control)
        makers = flow_figures(
            snapshots, picture, forcing, self.series, self.summary, lx=lx, ri=ri, horizon=horizon
        )
        searched = self.summary["residual"] is not None and (self.folder / checkpoint.NAME).exists()
        if searched and (history := checkpoint.load(self.folder)["loop"]["history"]):
            makers["convergence"] = partial(convergence, history, settings["tol"])
        return makers

    @property
    def problem(self) -> Problem:
        """The run's `Problem`, on its grid and time step; on the CPU unless `load` had `device`."""
        return self._solved[0]

    @property
    def control(self) -> Tensor:
        """The run's control, as a tensor that `problem` takes."""
        return self._solved[1]

    @property
    def episodes(self) -> Any:
        """The problem, sensors and actuators of a run of `task=feedback`.

        Raises:
            InputError: for a run of any other task.
        """
        raise InputError(f"{self.folder} has no policy: only task=feedback trains one.")

    @property
    def policy(self) -> Any:
        """The trained module of a run of `task=feedback`, which maps readings to commands.

        Raises:
            InputError: for a run of any other task.
        """
        return self.episodes  # which says that there is none

    @property
    def _settings(self) -> dict[str, Any]:
        """The saved settings, with defaults for any it lacks, on the CPU with no `memory_gb`."""
        return defaults() | self.summary["settings"] | {"device": "cpu", "memory_gb": None}

    def _own(self, name: str, value: Any) -> Any:
        """Return the replacement given to `load` for the setting `name`, or else its saved `value`.

        It raises `InputError` if that is a dict with a `_target_`, the record of a user's own
        object. Opening a folder never runs code that it names, so the user must pass that object
        again.
        """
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
        """Build the problem that the run was given, with the changes given to `load`."""
        settings, task = self._settings, tasks.named(self._settings["task"])
        keys = self._arguments() | self._changes
        keys = {name: self._own(name, v) for name, v in keys.items() if name not in task.own_keys}
        if settings["base_state"] and "base_state" not in self._changes:
            kept = arrays.read_velocity(self.folder / arrays.BASE_STATE, keys["lx"], keys["lz"])
            keys["base_state"] = BaseState(settings["base_state"], kept)
        return task.pose(settings, keys)

    def _replay(self, problem: Problem) -> tuple[Problem, Tensor]:
        """Read the run's saved control, and return (the problem to solve it with, the control).

        Here that is `problem` itself. A subclass may change the problem to fit the control.
        """
        return problem, problem.load_control(self.folder).detach()

    @cached_property
    def _solved(self) -> tuple[Problem, Tensor]:
        return self._replay(self._posed())


def load(folder: str | os.PathLike[str], **changes: Any) -> Run:
    """Open the folder of a finished run; of a continuation, open its last run.

    Args:
        folder: the run's folder, which holds summary.json.
        **changes: arguments of `Problem` that replace the run's own, such as `device` or `nx`. If
            the run used an object of your own, such as an objective or a `policy`, pass it here:
            opening a folder never runs code that the folder names.

    Returns:
        The run's summary, time series, problem and control.

    Raises:
        InputError: if the folder holds no finished run.

    Examples:
        After `torchmix preset=quick hydra.run.dir=first` in a shell:

        >>> run = torchmix.load("first", nx=128)  # doctest: +SKIP
        >>> run.problem(run.control)  # J of the same control, on that grid  # doctest: +SKIP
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
