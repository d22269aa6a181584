"""A run in its folder: `task=optimise` and `task=simulate`."""

import logging
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchmix.analysis.evolution import simulate
from torchmix.controls.searched import energy
from torchmix.dal.loop import Loop
from torchmix.dal.options import Options
from torchmix.dal.result import Result, conclude
from torchmix.dal.threshold import Threshold
from torchmix.feedback.training import Training
from torchmix.plots.board import Board
from torchmix.problem import Problem
from torchmix.processes import team
from torchmix.storage import checkpoint
from torchmix.support import machine
from torchmix.tasks import estimate, outputs, pilot, shards
from torchmix.tasks.settings import Settings
from torchmix.tasks.threads import Threads

log = logging.getLogger(__name__)
_PICTURE_EVERY, _LOG_EVERY = 20, 25  # iterations
_SAVING = 0.015  # the most of a run's time that goes on checkpoints
_STAGES = {
    "init": "checking init",
    "coarse": "first descent",
    "scan": "scanning wavenumbers",
    "free": "dropping the repeats",
    "cap": "meeting the cap on power",
    "refine": "refining",
    "polish": "final descent",
    "certify": "certifying",
}


@dataclass(frozen=True)
class Job:
    """All that a task needs. `saved` is the checkpoint that it carries on from, if any."""

    settings: Settings
    problem: Problem
    init: Tensor | None
    changes: dict[str, Any]  # to the problem's keys, by which it takes `init` as given
    folder: Path
    saved: dict[str, Any] | None
    threads: Threads
    show_bar: bool
    near: bool  # whether `init` comes from the optima of neighbouring problems


def save_settings(folder: Path, settings: Settings) -> None:
    """The checkpoint of a task that has no state of its own, so that `resume=` works."""
    nothing = dict.fromkeys(("init", "k0", "loop", "rng", "wall_time"))
    checkpoint.save(folder, settings=asdict(settings), **nothing)


class Session:
    """A job at work: its clock, checkpoints, progress and closing files."""

    def __init__(self, job: Job) -> None:
        self.job, self.settings = job, job.settings
        self._began = time.monotonic() - (job.saved["wall_time"] if job.saved else 0)
        torch.manual_seed(job.settings.seed)  # for a user's objective that draws numbers
        device = job.problem.device
        self._source = machine.random_source(device)
        if job.saved:
            torch.set_rng_state(job.saved["rng"])
            if (state := job.saved.get("device_rng", {}).get(device.type)) is not None:
                self._source.set_rng_state(state, device)

    @property
    def wall_time(self) -> float:
        return time.monotonic() - self._began

    def save(self, loop: Loop | Threshold | Training | None) -> None:
        device, source, began = self.job.problem.device, self._source, time.monotonic()
        checkpoint.save(
            self.job.folder,
            settings=asdict(self.settings),
            init=self.job.init,
            near=self.job.near,
            changes=self.job.changes,
            k0=self.job.problem.physics.k0,
            loop=loop.state_dict() if loop else None,
            rng=torch.get_rng_state(),
            device_rng={device.type: source.get_rng_state(device)} if source else {},
            wall_time=self.wall_time,
        )
        self._save_after = began + (time.monotonic() - began) / _SAVING

    def save_if_due(self, loop: Loop | Threshold | Training) -> None:
        if team.size() > 1 or time.monotonic() >= self._save_after:
            self.save(loop)

    def bar(self, **options: Any) -> "tqdm[Any]":
        return tqdm(disable=None if self.job.show_bar else True, leave=False, **options)

    @contextmanager
    def begin(self, loop: Loop | Threshold | None, problem: Problem) -> Iterator[Board]:
        job = self.job
        self.save(loop)
        torch.set_num_threads(job.threads.choose(problem))
        log.info("Running in %s\n%s", job.folder, estimate.line(problem, gradient=bool(loop)))
        with closing(Board(job.folder, outputs.resolved(self.settings, problem))) as board:
            yield board

    def search(self, loop: Loop | Threshold, board: Board) -> None:
        for number, values in enumerate(loop.history):
            board.iteration(number, values)
        shown = ""
        with self.bar(initial=len(loop.history), desc="optimising") as bar:
            for iteration in loop.run():
                number, values, problem = iteration.number, iteration.values, iteration.problem
                ending = iteration.stage == "polish" and values["residual"] <= self.settings.tol
                if isinstance(loop, Threshold) or not ending:  # which is saved below
                    self.save_if_due(loop)
                board.iteration(number, values)
                if number % _PICTURE_EVERY == 0:
                    board.iterate(
                        number, problem.space.picture(iteration.control), iteration.snapshots()
                    )
                torch.set_num_threads(self.job.threads.choose(problem))
                level = f"{_STAGES[iteration.stage]}, on {problem.grid} modes"
                if isinstance(loop, Threshold):
                    level = f"{loop.key} = {values['size']:.5g}, {level}"
                if problem.wavenumber > 1:
                    level += f", {problem.wavenumber} repeats along x"
                if problem.cell[1] > 1:
                    level += f", {problem.cell[1]} along z"
                state = f"J = {values['J']:.6e}, r = {values['residual']:.1e} ({level})"
                bar.set_postfix_str(state, refresh=False)
                bar.update()
                if level != shown or number % _LOG_EVERY == 0:
                    loudness = logging.INFO if bar.disable and self.job.show_bar else logging.DEBUG
                    log.log(loudness, "Iteration %d: %s", number, state)
                shown = level
        self.save(loop)

    def finish(
        self, problem: Problem, control: Tensor, board: Board, found: Result | None, **more: Any
    ) -> float:
        """Evolve the field, write everything, and say where it is."""
        settings, folder = self.settings, self.job.folder
        watch = outputs.Watch(settings, problem)
        torch.set_num_threads(self.job.threads.choose(problem))
        problem.space.write(folder / problem.space.file, control)
        with self.bar(
            total=settings.t_end, desc="evolving", bar_format="{l_bar}{bar}| {remaining}"
        ) as bar:
            evolution = simulate(
                problem,
                control,
                settings.t_end,
                progress=lambda t: bar.update(t - bar.n),
                observers=watch.observers,
            )
        summary = outputs.summarise(settings, control, evolution, watch.score, found) | more
        outputs.write_evolution(folder, settings, evolution, watch, board, found)
        board.results(summary)
        outputs.write_summary(folder, summary, self.wall_time)
        return summary["J"]


def run(job: Job) -> float:
    """Optimise or simulate, from the start or from the checkpoint. Returns J."""
    state, problem, settings = Session(job), job.problem, job.settings
    if settings.task == "optimise":
        loop = Loop(problem, Options.among(vars(settings)), job.init, job.near)
        if job.saved:
            loop.load_state_dict(shards.loop(job.saved, loop.ladder))
        with state.begin(loop, problem) as board:
            state.search(loop, board)
            result = conclude(loop)
            return state.finish(result.problem, result.control, board, result)
    assert job.init is not None
    problem, control = pilot.sufficient(settings, problem, job.init)
    with state.begin(None, problem) as board:
        rms = problem.space.summary(control).get("forcing_rms")
        size = (
            f"energy, K = {energy(control):.6g}" if rms is None else f"size, an r.m.s. of {rms:.6g}"
        )
        if team.anyone(control):
            log.info("The field keeps its %s.", size)
        return state.finish(problem, control, board, None)
