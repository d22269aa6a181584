"""`task=feedback`: train a policy, score it, and write the run's files and figures."""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchmix.dal.options import Options
from torchmix.feedback.devices import Actuators, Sensors
from torchmix.feedback.episodes import Episodes, FlowCallback
from torchmix.feedback.record import EpisodeRecord, check_forcing_fits
from torchmix.feedback.scoring import (
    Trained,
    paired_series,
    policy_figures,
    replayed_figures,
    score,
)
from torchmix.feedback.starts import Starts
from torchmix.feedback.training import Feedback, Training, TrainingKeys
from torchmix.plots import movie
from torchmix.plots.board import Board
from torchmix.plots.style import COLOURS, blank, place
from torchmix.problem import Problem
from torchmix.storage import arrays
from torchmix.storage.atomic import write_csv
from torchmix.storage.sweep import SweepRun
from torchmix.support import isolation
from torchmix.support.errors import InputError
from torchmix.tasks import Figures, Summary, Task
from torchmix.tasks.load import Run
from torchmix.tasks.run import Job

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchmix.plots.run import Makers

log = logging.getLogger(__name__)
_BOARD_STRIDE = 5


def _pose(settings: dict[str, Any], arguments: dict[str, Any]) -> Problem:
    """Build a feedback run's `Problem`, with a default grid and dt that suit its actuators.

    It raises `InputError` if the actuators do not fit the problem.
    """
    actuators = Actuators.among(settings)
    problem = Problem.quiet(**actuators.suited(arguments))
    actuators.shape(problem)
    return problem


def _training(job: Job, problem: Problem) -> Training:
    """Set up a policy's training: from the job's checkpoint, the weights in `init`, or afresh."""
    settings, policy = job.settings, job.settings.policy
    torch.manual_seed(settings.seed)
    if isinstance(policy, dict):
        policy = job.command.instantiate("policy", policy)
        if not isinstance(policy, nn.Module):
            raise InputError(f"policy={settings.policy} must give a torch.nn.Module.")
    training = Training(problem, Feedback.among(vars(settings) | {"policy": policy}), settings.seed)
    check_forcing_fits(training.episodes)
    if job.saved:
        training.load_state_dict(job.saved["loop"])
    elif settings.init:
        arrays.read_weights(job.path("init"), training.policy)
    return training


def run(job: Job) -> Summary:
    """Train and score the job's policy, write its files, and return its summary."""
    training = _training(job, problem := job.pose(gradient=True))
    job.given.pop("k0", None)  # the starts use k0, so do not warn that a forcing ignores it
    job.begin(problem)
    job.save(training)
    episodes, used = training.episodes, {}
    log.info(
        "Running in %s\nAn episode has %d actions. Training is on %s modes, and J on %s.",
        *(
            job.folder,
            episodes.length,
            training.training_episodes.problem.grid,
            episodes.problem.grid,
        ),
    )
    if not math.isclose(job.settings.action_interval, episodes.interval):
        used["action_interval"] = episodes.interval
    board = job.open_board(episodes.problem, ("J_uncontrolled", "J_finer"), **used)
    _train(job, training, board)
    job.adapt_threads(episodes.problem)
    records = {name: EpisodeRecord(episodes) for name in ("J", "J_uncontrolled")}
    with job.bar(total=3 * (episodes.length + 1), desc="scoring") as bar:

        def observer(name: str) -> FlowCallback:
            return lambda flow: (name in records and records[name](flow), bar.update())

        found = score(training, observer)
    _write(job, found, records["J"], records["J_uncontrolled"], board)
    return job.finish(found.episodes.problem, _results(found), **used)


def _train(job: Job, training: Training, board: Board) -> None:
    """Train the policy until it has had `updates` updates, saving checkpoints and logging J."""
    history = training.history
    for number, values in enumerate(history, 1):
        board.curves("1_training", number, values)
    with job.bar(total=job.settings.updates, initial=len(history), desc="training") as bar:
        for values in training.run():
            job.save_if_due(training)
            board.curves("1_training", len(history), values)
            job.adapt_threads(training.training_episodes.problem)
            state = f"J = {values['J']:.5g} in the window to t = {values['t']:g}"
            job.advance(bar, "Update", len(history), state)
    job.save(training)


def _results(found: Trained) -> Summary:
    """Return a trained policy's entries in summary.json, such as J with and without it.

    `J_first` is J in the first test episode alone.
    """
    problem = found.episodes.problem
    return {
        "objective": problem.objective.name,
        "maximised": problem.objective.maximise,
        **{name: getattr(found, name) for name in found.costs},
        "J_confirmed": found.confirmed,
        "J_first": float(found.costs["J"][0]),
        "iterations": len(found.history),
        "kernels": problem.kernels,
    }


def _describe(summary: Summary) -> Iterator[str]:
    """Yield the lines printed after training: J with and without a policy, and on a finer grid."""
    count = summary["settings"]["test_starts"]
    yield (
        f"J = {summary['J']:.6g} with the policy and {summary['J_uncontrolled']:.6g} without, "
        f"over {count} unseen start{'s' * (count > 1)}, after {summary['iterations']} updates."
    )
    verdict = "confirms" if summary["J_confirmed"] else "does NOT confirm"
    yield f"A finer grid {verdict} it, with J = {summary['J_finer']:.6g}."


def _write(
    job: Job, found: Trained, acted: EpisodeRecord, idle: EpisodeRecord, board: Board
) -> None:
    """Write a trained policy's files and figures.

    `acted` and `idle` are the records of the test episodes with the policy and without it.
    """
    folder, problem, costs = job.folder, found.episodes.problem, found.costs
    physics, film, (space, control) = problem.physics, acted.film, acted.forcing()
    arrays.write_weights(folder / arrays.POLICY, found.policy)
    start = acted.first.samples()
    case = {name: getattr(physics, name) for name in ("lx", "horizon", "walls", "wall_density")}
    case |= physics.numbers._asdict() | {"base_flow": physics.velocity(start.y).detach()}
    arrays.write_samples(folder / arrays.START, start, **case, J=costs["J"][0])
    space.write(folder / arrays.FORCING, control)
    arrays.write_samples(folder / arrays.FINAL, acted.last.samples())
    arrays.write_snapshots(folder / arrays.SNAPSHOTS, film.every(len(film.t) - 1))
    series = paired_series(acted, idle)
    arrays.write_series(folder / arrays.SERIES, series)
    starts = range(len(costs["J"]))
    rows = [{"start": n} | {name: float(each[n]) for name, each in costs.items()} for n in starts]
    write_csv(folder / "episodes.csv", rows)
    write_csv(folder / "training.csv", [{"update": n} | r for n, r in enumerate(found.history, 1)])
    board.evolution(series, film.every(_BOARD_STRIDE))
    if not job.settings.figures:
        return
    lx, ri, end = physics.lx, physics.numbers.ri, physics.horizon
    figures = policy_figures(found.episodes, found.history, len(starts), acted, idle)
    in_movie = space.film(control, film.t.clip(max=end)) if job.settings.movie else None
    job.draw(figures.items(), partial(movie.write, folder, film, lx, in_movie, ri, idle.film))


def _compare(runs: list[SweepRun]) -> Figures:
    return [("policies", partial(_sweep_figure, runs))]


def _sweep_figure(runs: list[SweepRun]) -> Figure:
    """Plot J with and without the policy, in a row for each run of a sweep."""
    labels = [run.name[-60:] for run in runs]
    left, height = 0.4 + 0.075 * max(map(len, labels)), 0.3 * len(runs) + 0.3
    figure = blank(left + 5.3, height + 1)
    axes, rows = place(figure, left, 0.55, 5, height), range(len(runs))
    for name, label, marker, colour in (
        ("J_uncontrolled", "uncontrolled", "s", "0.5"),
        ("J", "controlled", "o", COLOURS[0]),
        ("J_finer", "on a finer grid", "x", COLOURS[1]),
    ):
        axes.plot([run[name] for run in runs], rows, marker, color=colour, label=label)
    axes.set_yticks(rows, labels, fontsize="small")
    axes.set(xlabel="$J$", ylim=(len(runs) - 0.5, -0.5))
    axes.legend(fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


@isolation.eager_members
class PolicyRun(Run):
    """A finished run of `task=feedback`. Its control is the forcing of its first test episode."""

    @cached_property
    def episodes(self) -> Episodes:
        """The run's problem, sensors and actuators."""
        return Feedback.among(self._settings).episodes(self._posed())

    @cached_property
    def policy(self) -> nn.Module:
        """The run's trained module, which maps the sensors' readings to the actuators' commands."""
        episodes, own = self.episodes, self._own("policy", self._settings["policy"])
        keys = Feedback.among(self._settings | {"policy": copy.deepcopy(own)})
        arrays.read_weights(self.folder, policy := keys.new_policy(episodes, 0))
        return policy.eval()

    def _figure_makers(self) -> Makers:
        history = self._rows("training.csv")
        return replayed_figures(self.policy, self.episodes, Feedback.among(self._settings), history)

    def _replay(self, problem: Problem) -> tuple[Problem, Tensor]:
        return problem.on_same_grid(base_state=self.folder / arrays.START).following(self.folder)


TASK = Task(
    run=run,
    keys=(Sensors, Actuators, Starts, TrainingKeys),
    unused=(*(key for key in Options.keys() if key != "seed"), "t_end", "netcdf", "forcing_modes"),
    pose=_pose,
    describe=_describe,
    compare=_compare,
    opened_as=PolicyRun,
)
