"""`Job`: what every task needs while it runs, from its folder and log to checkpoints and figures.

A task's `run` function uses its job in three steps. `pose` builds and checks the problem, and
writes nothing. `begin` locks the folder; then come checkpoints, progress, TensorBoard and figures.
`finish` writes the summary, last of all, which marks the run as finished.

Under torchrun every process runs the task, and a `Job` lets only the first lock, log and draw.
"""

import logging
import platform
import shlex
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

import torchmix
from torchmix import tasks
from torchmix.adjoint.schedule import MEMORY_GB
from torchmix.analysis.stability import stability
from torchmix.controls.forcing import Forcing
from torchmix.importing.source import Source
from torchmix.plots import style
from torchmix.plots.board import Board
from torchmix.problem import Problem
from torchmix.processes import team, vectors
from torchmix.schemes import resolution
from torchmix.solver import consistency
from torchmix.solver.origin import BaseState
from torchmix.storage import arrays, checkpoint
from torchmix.storage.atomic import write_json
from torchmix.storage.sweep import FAILURE, SUMMARY
from torchmix.support import figure_workers, machine, openmp
from torchmix.support.errors import InputError
from torchmix.tasks import Figures, Summary, shards
from torchmix.tasks import folder as folders
from torchmix.tasks.settings import Settings

log = logging.getLogger(__name__)
_LOG_EVERY = 25  # iterations between lines of progress in the log
_SAVING = 0.015  # the largest share of a run's time that is spent on writing checkpoints
# For each kind of kernel, the Fourier modes times ny below which a second thread saves nothing.
_ONE_THREAD_BELOW = {"torch": 2500, "fused": 1000}
_LOAD_WINDOW = 0.2  # the least seconds to measure the load over: Linux counts it in hundredths
_IDLE_LOAD = 0.3  # a load, in cores, below which other programs count as idle


@dataclass(frozen=True)
class Command:
    """What a job needs from the command line that started it, in a form that is free of Hydra.

    Attributes:
        here: the folder that relative paths start from.
        chosen: the keys whose values the user chose.
        workers: how many processes of a sweep or of torchrun share this machine.
        instantiate: builds a user's own object, given a key's name and its dict with a `_target_`.
        record: writes the config file that repeats a run, given the run's folder and settings.
    """

    here: Path
    chosen: set[str]
    workers: int
    instantiate: Callable[[str, dict[str, Any]], Any]
    record: Callable[[Path, Settings], None]


class Start(NamedTuple):
    """The control that a job starts from. Checkpoints store it, so resuming needs no `init` file.

    Attributes:
        control: the first guess, or the field to simulate; None for noise.
        changes: the keys of the problem that had to change to fit this control, with their values.
        near: whether the control comes from the optima of neighbouring problems, in a continuation.
    """

    control: Tensor | None = None
    changes: dict[str, Any] | None = None  # to the problem's keys, so that it takes the control
    near: bool = False  # whether the control comes from the optima of neighbouring problems


class Threads:
    """The choice of how many threads a job uses, which follows the load on the machine.

    A `fixed` count is always used as given. Otherwise the job takes the cores that are free, up to
    an equal share among `workers` processes. Threads that wait for one another are several times
    slower than a single one as soon as another program takes a core, so the load is watched
    throughout the run.
    """

    def __init__(self, fixed: int | None, workers: int) -> None:
        self._fixed = fixed
        self._most = max(1, min(torch.get_num_threads(), machine.cores() // workers))
        self._free = 1  # until the load has been measured
        self._since, self._busy = time.monotonic(), machine.busy_seconds()
        self._standby = figure_workers.standby_seconds()

    def settled(self, problem: Problem) -> int:
        """Choose a thread count for `problem`, first waiting up to 0.2 s to measure the load."""
        time.sleep(max(0, self._since + _LOAD_WINDOW - time.monotonic()))
        return self.choose(problem)

    def choose(self, problem: Problem) -> int:
        """Return the thread count for `problem` at the latest measured load, without waiting.

        Unless the count is fixed, a small problem gets one thread.
        """
        if self._fixed is not None:
            return self._fixed
        now, busy = time.monotonic(), machine.busy_seconds()
        if busy is None or self._busy is None:
            self._free = self._most
        elif now - self._since >= _LOAD_WINDOW:
            standby, window = figure_workers.standby_seconds(), now - self._since
            load, own = (busy - self._busy) / window, max(0, standby - self._standby) / window
            # Our figure worker soon rests, so its load is discounted. But not if other programs are
            # busy too: they may want the core that it was using.
            self._free = int(machine.cores() - load + own * (load - own < _IDLE_LOAD) + 0.7)
            self._since, self._busy, self._standby = now, busy, standby
        if problem.lattice.size * problem.grid.ny < _ONE_THREAD_BELOW[problem.kernels]:
            return 1
        return max(1, min(self._most, self._free))


class Job:
    """One run of a task: its settings, folder, checkpoints, progress and output.

    Use it as a context manager. Leaving the context releases the folder's lock and closes its logs.

    Attributes:
        settings: the checked value of every key.
        folder: where the run's files go.
        saved: the checkpoint being resumed, or None. Its "loop" entry is the `state_dict()` of the
            object that was passed to `save`.
        command: what the job knows of the command line.
        given: the keys that the user chose or that differ from their defaults, with their values.
        threads: the `Threads` that chooses its thread count.
        entered: whether it has begun to write in its folder.
    """

    def __init__(
        self, settings: Settings, folder: Path, saved: dict[str, Any] | None, command: Command
    ) -> None:
        self.settings, self.folder, self.saved, self.command = settings, folder, saved, command
        self.given = {k: v for k, v in vars(settings).items() if k in command.chosen}
        self.given |= settings.changed()
        self.threads, self.entered = Threads(settings.threads, command.workers), False
        self._cleanup, self._early_messages = ExitStack(), BufferingHandler(capacity=1000)
        self._shows_progress = team.leads() and command.workers == team.neighbours()
        self._board: Board | None = None
        self._save_after = 0.0

    def __enter__(self) -> "Job":
        self._cleanup.enter_context(
            folders.handling(self._early_messages)
        )  # kept until the log file opens
        return self

    def __exit__(self, failure: Any, *_: Any) -> None:
        with self._cleanup:
            if self.entered and not failure:
                (self.folder / FAILURE).unlink(missing_ok=True)

    def path(self, key: str) -> Path:
        """Return the path that the setting `key` names, taken from where the command was run."""
        return self.command.here / Path(getattr(self.settings, key)).expanduser()

    def source(self, key: str) -> Source:
        """Return the file that `key` ("init" or "base_state") names, with its reading options.

        The two keys share options such as `snapshot` and `init_height`. So if both name files, the
        options are not applied to one that torchmix wrote itself.
        """
        settings, path = self.settings, self.path(key)
        both = settings.base_state and settings.init not in (None, "noise", "mode")
        if both and arrays.is_ours(path):
            return Source(init=str(path))
        second = settings.init_with and self.path("init_with")
        return Source.among(vars(settings) | {"init": path, "init_with": second})

    def pose(self, *, gradient: bool = False, earlier: Path | None = None) -> Problem:
        """Build and check the job's `Problem`, and set the thread count for it. Nothing is written.

        The problem gets the user's own `_target_` objects, the base state, and this worker's share
        of the memory.

        Args:
            gradient: whether a gradient must fit in memory, and not only a forward solve.
            earlier: the folder of a run with the same `base_state`. Its copy of that state is then
                read in place of the original file.
        """
        settings = self.settings
        custom = {key: self.command.instantiate(key, v) for key, v in settings.targets().items()}
        problem = settings.problem(**custom, memory_gb=self._memory_gb())
        if settings.base_state:
            if earlier := (self.saved["folder"] if self.saved else earlier):
                kept = arrays.read_velocity(earlier / arrays.BASE_STATE, settings.lx, settings.lz)
            else:
                kept = BaseState.read(self.source("base_state"), problem.physics).samples
            problem = problem.replace(base_state=BaseState(settings.base_state, kept))
        if torch.empty(0, dtype=problem.dtype, device=problem.device).is_meta:
            raise InputError(
                "device=meta holds no values, so it cannot run a task: use device=cpu."
            )
        resolution.check_steps("t_end", settings.t_end, problem.grid.dt)
        problem.solver.memory_gb(gradient, self.command.workers)
        if settings.netcdf:
            arrays.check_netcdf()
        self._cleanup.enter_context(machine.threads(self.threads.choose(problem)))
        return problem

    def _memory_gb(self) -> float | None:
        """Return the GB that this job may use for a gradient, or None to leave the default limit.

        The setting `memory_gb`, or else half the machine's memory, is divided among the processes
        that share the machine. Unless `memory_gb` is set, the share never exceeds the default.
        """
        allowed, workers = self.settings.memory_gb, self.command.workers
        if allowed is None:
            share = machine.memory_gb() / (2 * workers)
            return share if share < MEMORY_GB else None
        if allowed > machine.memory_gb():
            raise InputError(
                f"memory_gb={allowed:g} is more than this machine's "
                f"{machine.memory_gb():.0f} GB: lower it."
            )
        return allowed / workers

    def read_init(self, problem: Problem, *, as_given: bool = False) -> tuple[Problem, Start]:
        """Read the control that `init=` names, and return it with the problem that it fits.

        The `Start` has no control if `init` is noise or is not given. A resumed job takes the
        control from its checkpoint. A file is normally projected onto `problem`, as a first guess.
        With `as_given`, the problem is instead changed to fit the file's kind of control and size.
        """
        settings, saved = self.settings, self.saved
        if settings.init in (None, "noise"):
            return problem, Start()
        if saved:
            changes = {"k0": saved["k0"], **saved.get("changes", {})}
            problem = problem.replace(**changes)
            control = problem.scheme.cast(shards.init(saved, problem))
            return problem, Start(control, changes, bool(saved.get("near")))
        if settings.init == "mode":
            if problem.space.is_forcing:
                raise InputError(
                    f"init=mode is an initial velocity: drop control={settings.control}."
                )
            return problem, Start(stability(problem, progress=False).control)
        fields, changes = problem.read(self.source("init"))
        if as_given:
            problem = problem.replace(**changes)
            problem.solver.memory_gb(gradient=False)
            fields, more = problem.space.for_file(fields, settings.init)
            problem = problem.replace(**more)
            return problem, Start(problem.space.project(fields, settings.init), changes | more)
        if (held := changes.pop("control")) != settings.control:
            raise InputError(f"init={settings.init} holds a forcing: pass control={held}.")
        control = problem.space.project(fields, settings.init)
        if vectors.is_zero(control):
            raise InputError(f"init={settings.init} is zero everywhere, so it cannot be rescaled.")
        return problem, Start(control)

    def warn_of_keys(self, problem: Problem) -> None:
        """Warn of the keys that were given but have no effect on this run. `begin` calls this."""
        settings, chosen, task = self.settings, self.command.chosen, self.settings.descriptor
        others = {key for other in tasks.every().values() for key in other.own_keys}
        idle, cause = (others - {*task.own_keys} | {*task.unused}) & chosen, f"task={settings.task}"
        problem.warn(self.given, sines="forcing_modes" not in task.unused)
        consistency.warn_of_unused(self.given, dict.fromkeys(idle, cause))
        replaced = problem.physics.control != settings.control
        if replaced and settings.init and not self.saved and "control" in chosen:
            log.warning(
                "init=%s holds a field of control=%s, which takes the place of control=%s.",
                *(settings.init, problem.physics.control, settings.control),
            )
        if problem.space.is_forcing and not task.caps_power:
            consistency.warn_of_unused(self.given, {"max_power": cause})

    def enter(self) -> None:
        """Lock the run's folder and open its log file. `begin` calls this."""
        if team.leads():
            self._cleanup.enter_context(folders.locked(self.folder))
            self._cleanup.enter_context(
                folders.logging_to(self.folder, self._early_messages.buffer)
            )
        self.entered = True

    def begin(self, problem: Problem, start: Start | None = None) -> None:
        """Start the run: lock its folder, record its settings, and start its clock.

        It also warns of unused keys, copies any base state into the folder, and seeds Torch's
        random numbers. A resumed run takes up its clock and random numbers from the checkpoint.
        """
        settings, saved = self.settings, self.saved or {}
        self.warn_of_keys(problem)
        if settings.descriptor.evolves and isinstance(space := problem.space, Forcing):
            space.check_file_fits()
        self.enter()
        self._cleanup.enter_context(_each_warning_once())
        if base := problem.physics.base_state:
            arrays.write_samples(self.folder / arrays.BASE_STATE, base.samples)
        if settings.descriptor.resumes and team.leads():
            self.command.record(self.folder, settings)
        self._problem, self._start = problem, start or Start()
        self._began = time.monotonic() - (saved.get("wall_time") or 0)
        torch.manual_seed(settings.seed)  # for a user's objective that draws numbers
        if saved.get("rng") is not None:
            torch.set_rng_state(saved["rng"])
        if (state := saved.get("device_rng", {}).get(problem.device.type)) is not None:
            machine.random_source(problem.device).set_rng_state(state, problem.device)

    def save(self, loop: Any = None) -> None:
        """Write the run's checkpoint, with the `state_dict()` of `loop`, its search or training."""
        device, began = self._problem.device, time.monotonic()
        source = machine.random_source(device)
        checkpoint.save(
            self.folder,
            settings=dict(vars(self.settings)),
            init=self._start.control,
            near=self._start.near,
            changes=self._start.changes or {},
            k0=self._problem.physics.k0,
            loop=None if loop is None else loop.state_dict(),
            rng=torch.get_rng_state(),
            device_rng={device.type: source.get_rng_state(device)} if source else {},
            wall_time=began - self._began,
        )
        self._save_after = began + (time.monotonic() - began) / _SAVING

    def save_if_due(self, loop: Any) -> None:
        """Write a checkpoint, unless that would spend over 1.5% of the run's time on checkpoints.

        Under torchrun it always writes one, since all the processes must save together.
        """
        if team.size() > 1 or time.monotonic() >= self._save_after:
            self.save(loop)

    def adapt_threads(self, problem: Problem) -> None:
        """Set Torch's thread count to suit the problem's size and the machine's present load."""
        openmp.set_threads(self.threads.choose(problem))

    def bar(self, **options: Any) -> "tqdm[Any]":
        """Make a tqdm progress bar. It shows only on a terminal, and not for parallel jobs."""
        return tqdm(disable=None if self._shows_progress else True, leave=False, **options)

    def advance(
        self, bar: "tqdm[Any]", step: str, number: int, state: str, *, news: bool = False
    ) -> None:
        """Advance the progress bar by one, and show the text `state` beside it.

        Every 25th `number`, and whenever `news` is true, it also logs a line such as
        "Iteration 25: J = ...", in which `step` is the first word.
        """
        bar.set_postfix_str(state, refresh=False)
        bar.update()
        if news or number % _LOG_EVERY == 0:
            level = logging.INFO if bar.disable and self._shows_progress else logging.DEBUG
            log.log(level, "%s %d: %s", step, number, state)

    def open_board(self, problem: Problem, results: Iterable[str] = (), **used: Any) -> Board:
        """Open the run's TensorBoard log, which the job closes when it ends.

        Args:
            problem: the problem, whose settings are shown in the HParams tab.
            results: names of numbers in the summary for `finish` to add to the task's main one.
            **used: values that the run uses in place of those in its settings, by key.
        """
        results = dict.fromkeys((*results, self.settings.descriptor.result))
        board = Board(self.folder if team.leads() else None, self.resolved(problem) | used, results)
        self._board = self._cleanup.enter_context(closing(board))
        return board

    def draw(self, figures: Figures, movie: Callable[[], None] | None = None) -> None:
        """Draw and save `figures` in the run's folder, and call `movie` to write the movie.

        `figures` are pairs of a file name and a function that draws it, best given slowest first.
        The setting `movie=false` skips the movie, and `figures=false` skips both.
        """
        settings = self.settings
        if settings.figures and team.leads():
            jobs = [partial(style.draw, make, self.folder, name) for name, make in figures]
            figure_workers.do(
                [movie, *jobs] if movie and settings.movie else jobs,
                fork=team.size() == 1 and settings.device == "cpu",
                hand_over=not settings.targets(),  # a user's module may have restyled Matplotlib
            )

    def resolved(self, problem: Problem) -> dict[str, Any]:
        """Return all the settings, with the control, ri, re, pe and grid that `problem` uses."""
        physics = problem.physics
        chosen = {"control": physics.control} | physics.numbers._asdict() | vars(problem.grid)
        return vars(self.settings) | chosen

    def provenance(self, problem: Problem, **used: Any) -> Summary:
        """Return the `settings` and library `versions` that a summary records to repeat the run.

        `used` gives values that the run used in place of those in its settings, by key.
        """
        libraries = {name: metadata.version(name) for name in ("torch", "numpy", "hydra-core")}
        actual = {"dt": problem.dt, "threads": torch.get_num_threads()}
        ours = {"torchmix": torchmix.__version__, "python": platform.python_version()}
        return {"settings": self.resolved(problem) | actual | used, "versions": ours | libraries}

    def finish(self, problem: Problem, results: Summary, **used: Any) -> Summary:
        """Write summary.json, print what was found and where, and return the summary.

        The summary is `results` with the settings, versions and wall time added. `used` gives
        values that the run used in place of those in its settings, by key.
        """
        if not self._save_after:  # without a checkpoint, a sweep could not tell whose run this is
            self.save()
        summary = results | self.provenance(problem, **used)
        if self._board:
            self._board.results(summary)
        summary["wall_time"] = seconds = time.monotonic() - self._began
        write_json(self.folder / SUMMARY, summary)
        lines = [*self.settings.descriptor.describe(summary)]
        lines.append(f"Finished in {seconds:.0f} s. The files are in {self.folder}")
        if self._board:
            lines.append(f"To see the curves: tensorboard --logdir {shlex.quote(str(self.folder))}")
        log.info("\n".join(lines))
        return summary


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Show each distinct warning message only once, for the length of this context."""
    show, shown = warnings.showwarning, set()

    def once(message: Any, *more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            show(message, *more)

    with warnings.catch_warnings():
        warnings.showwarning = once  # type: ignore[assignment]
        yield
