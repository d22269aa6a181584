"""`task=feedback`: train a policy, score it, and write its run."""

import logging
import math
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from torchmix.feedback.episodes import Episodes, Observer
from torchmix.feedback.record import Record, check_forcing_fits
from torchmix.feedback.scoring import Trained, score
from torchmix.feedback.training import Feedback, Training
from torchmix.plots import feedback as plots
from torchmix.plots import forcing, movie, style
from torchmix.plots.board import Board
from torchmix.problem import Problem
from torchmix.schemes.snapshots import Picture
from torchmix.storage import arrays
from torchmix.storage.atomic import write_csv
from torchmix.support.errors import InputError
from torchmix.tasks import outputs
from torchmix.tasks.run import Job, Session
from torchmix.tasks.settings import Settings

log = logging.getLogger(__name__)
_LOG_EVERY, _BOARD_STRIDE = 25, 5
_PICTURE_ROWS = 1000  # the most times in forcing.png, which has fewer pixels


def prepared(
    settings: Settings, problem: Problem, own: Any, saved: dict[str, Any] | None, here: Path
) -> Training:
    """The training, at its start or its checkpoint. `own` is what a policy's _target_ gave."""
    if isinstance(settings.policy, dict) and not isinstance(own, nn.Module):
        raise InputError(f"policy={settings.policy} must give a torch.nn.Module.")
    keys = Feedback.among(vars(settings) | ({} if own is None else {"policy": own}))
    training = Training(problem, keys, settings.seed)
    check_forcing_fits(training.episodes)
    if saved:
        training.load_state_dict(saved["loop"])
    elif settings.init:
        arrays.read_weights(here / Path(settings.init).expanduser(), training.policy)
    return training


def run(training: Training, job: Job) -> float:
    """Returns J."""
    session, episodes = Session(job), training.episodes
    session.save(training)
    log.info(
        "Running in %s\nAn episode has %d actions. Training is on %s modes, and J on %s.",
        *(job.folder, episodes.length, training.practice.problem.grid, episodes.problem.grid),
    )
    settings = outputs.resolved(_as_run(job.settings, episodes), episodes.problem)
    with closing(Board(job.folder, settings)) as board:
        _train(session, training, board)
        torch.set_num_threads(job.threads.choose(episodes.problem))
        records = {name: Record(episodes) for name in ("J", "J_uncontrolled")}
        with session.bar(total=3 * (episodes.length + 1), desc="scoring") as bar:

            def observer(name: str) -> Observer:
                return lambda flow: (name in records and records[name](flow), bar.update())

            found = score(training, observer)
        _write(job, found, records["J"], records["J_uncontrolled"], board)
        board.results(summary := _summary(job.settings, found))
    outputs.write_summary(job.folder, summary, session.wall_time)
    return found.J


def _train(session: Session, training: Training, board: Board) -> None:
    job, history = session.job, training.history
    for number, values in enumerate(history, 1):
        board.update(number, values)
    with session.bar(total=job.settings.updates, initial=len(history), desc="training") as bar:
        for values in training.run():
            session.save_if_due(training)
            board.update(len(history), values)
            torch.set_num_threads(job.threads.choose(training.practice.problem))
            state = f"J = {values['J']:.5g} in the window to t = {values['t']:g}"
            bar.set_postfix_str(state, refresh=False)
            bar.update()
            if len(history) % _LOG_EVERY == 0:
                loudness = logging.INFO if bar.disable and job.show_bar else logging.DEBUG
                log.log(loudness, "Update %d: %s", len(history), state)
    session.save(training)


def _as_run(settings: Settings, episodes: Episodes) -> Settings:
    """The settings, with the action_interval that was used."""
    if math.isclose(settings.action_interval, episodes.interval):
        return settings
    return replace(settings, action_interval=episodes.interval)


def _summary(settings: Settings, found: Trained) -> dict[str, Any]:
    problem, settings = found.episodes.problem, _as_run(settings, found.episodes)
    return {
        "objective": problem.objective.name,
        "maximised": problem.objective.maximise,
        **{name: getattr(found, name) for name in found.costs},
        "J_confirmed": found.confirmed,
        "J_first": float(found.costs["J"][0]),
        "iterations": len(found.history),
        "kernels": problem.kernels,
        **outputs.provenance(settings, problem),
    }


def _write(job: Job, found: Trained, acted: Record, idle: Record, board: Board) -> None:
    folder, problem, costs = job.folder, found.episodes.problem, found.costs
    physics, film, (space, control) = problem.physics, acted.film, acted.forcing()
    arrays.write_weights(folder / arrays.POLICY, found.policy)
    start = acted.first.samples()
    case = {name: getattr(physics, name) for name in ("lx", "horizon", "walls", "wall_density")}
    case |= physics.numbers._asdict() | {"base_flow": physics.velocity(start.y).detach()}
    arrays.write_velocity(folder / arrays.START, start, **case, J=costs["J"][0])
    space.write(folder / arrays.FORCING, control)
    arrays.write_velocity(folder / arrays.FINAL, acted.last.samples())
    arrays.write_snapshots(folder / arrays.SNAPSHOTS, film.every(len(film.t) - 1))
    series = acted.series | {f"{k}_uncontrolled": v for k, v in idle.series.items() if k != "t"}
    arrays.write_series(folder / arrays.SERIES, series)
    starts = range(len(costs["J"]))
    rows = [{"start": n} | {name: float(each[n]) for name, each in costs.items()} for n in starts]
    write_csv(folder / "episodes.csv", rows)
    write_csv(folder / "training.csv", [{"update": n} | r for n, r in enumerate(found.history, 1)])
    board.evolution(series, film.every(_BOARD_STRIDE))
    if not job.settings.figures:
        return
    lx, ri, end = physics.lx, physics.numbers.ri, physics.horizon
    if found.history:
        style.save(plots.training(found.history), folder, "training")
    style.save(plots.episode(series, len(starts)), folder, "episode")
    acting = space.film(
        control, np.linspace(0, end, min(2 * found.episodes.length, _PICTURE_ROWS) + 1)
    )
    assert acting
    style.save(forcing.figure(acting, series, lx), folder, "forcing")
    pairs = []
    for label, record, n in (
        ("start", idle, 0),
        ("uncontrolled", idle, -1),
        ("controlled", acted, -1),
    ):
        fields = record.film.side(lx).fields
        vorticity = Picture(fields["vorticity"][n], title=r"vorticity $\omega / \omega_c$")
        pairs.append((label + f", t = {end:g}" * -n, vorticity, fields["rho"][n]))
    style.save(style.field_pairs(pairs, lx, None, ri), folder, "snapshots")
    if job.settings.movie:
        movie.write(folder, film, lx, space.film(control, film.t.clip(max=end)), ri, idle.film)
