"""The files of a finished run. summary.json comes last, and marks the run as finished."""

import logging
import platform
import shlex
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchmix
from torchmix.analysis.accuracy import accurately, finite_cost
from torchmix.analysis.clock import Observer
from torchmix.analysis.evolution import Evolution
from torchmix.analysis.observers import Film, Reel, Score
from torchmix.dal.result import Result
from torchmix.plots import forcing, movie, style, volume
from torchmix.plots import run as plots
from torchmix.plots.board import Board
from torchmix.problem import Problem
from torchmix.processes import team
from torchmix.schemes.snapshots import PICTURE_POINTS, Camera, Picture
from torchmix.storage import arrays
from torchmix.storage.atomic import write_csv, write_json
from torchmix.storage.sweep import SUMMARY
from torchmix.support import crew
from torchmix.tasks import closing
from torchmix.tasks.settings import Settings

log = logging.getLogger(__name__)
_FRAMES, _BOARD_STRIDE = 61, 4
_FILE_POINTS, _NETCDF_BYTES = 2e6, 5e8  # of a field in snapshots.npz; of the whole of fields.nc


class Watch:
    """What a run's files need from the one pass of its flow, besides its `Evolution`."""

    def __init__(self, settings: Settings, problem: Problem) -> None:
        self.stride = 1 if settings.figures and settings.movie else _BOARD_STRIDE
        self.score, count = Score(), max(2, (_FRAMES - 1) // self.stride + 1)
        self.film = Film(count, PICTURE_POINTS, ("vorticity", "rho"), slack=0.25)
        self.fields = Reel(min(_FRAMES, max(2, int(_NETCDF_BYTES / Camera(problem.scheme).bytes))))
        self.observers: list[Observer] = [self.score, self.film, *[self.fields] * settings.netcdf]


@torch.no_grad()
def summarise(
    settings: Settings, control: Tensor, evolution: Evolution, score: Score, found: Result | None
) -> dict[str, Any]:
    known, mean_power = score.values or (None, None)
    problem, cost = (found.problem, found.J) if found else (evolution.problem, known)
    if cost is None:
        problem, value = accurately(problem, partial(finite_cost, control))
        cost = float(value)
    elif known is None:  # the pass has not judged all that the search's J depends on
        problem(control)
    power: dict[str, Any] = {}
    if "input_power" in evolution.series:
        stale = mean_power is None or problem is not evolution.problem
        power["mean_power"] = float(problem.mean_power(control)) if stale else mean_power
        if found and problem.physics.max_power:
            power["power_multiplier"] = found.multiplier
    unpriced = {name: "the search has not converged." for name, x in power.items() if x is None}
    return {
        "objective": problem.objective.name,
        "maximised": problem.objective.maximise,
        "J": cost,
        "residual": found.residual if found else None,
        "converged": found.converged if found else None,
        **({"curvature": found.curvature} if found and settings.certify else {}),
        "iterations": found.iterations if found else 0,
        "gradients": found.gradients if found else 0,
        **problem.space.summary(control),
        **power,
        "kernels": problem.kernels,
        "processes": team.size(),
        **evolution.summary,
        "null_reasons": evolution.null_reasons | unpriced,
        **provenance(settings, problem),
    }


def resolved(settings: Settings, problem: Problem) -> dict[str, Any]:
    """The settings, with the values that the problem chose or that follow from others."""
    physics = problem.physics
    chosen = {"control": physics.control} | physics.numbers._asdict() | vars(problem.grid)
    return asdict(settings) | chosen


def provenance(settings: Settings, problem: Problem) -> dict[str, Any]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "hydra-core")}
    return {
        "settings": resolved(settings, problem)
        | {"dt": problem.dt, "threads": torch.get_num_threads()},
        "versions": {
            "torchmix": torchmix.__version__,
            "python": platform.python_version(),
            **libraries,
        },
    }


def write_evolution(
    folder: Path,
    settings: Settings,
    evolution: Evolution,
    watch: Watch,
    board: Board,
    found: Result | None,
) -> None:
    arrays.write_series(folder / arrays.SERIES, evolution.series)
    arrays.write_velocity(folder / arrays.FINAL, evolution.final)
    # An optimum is shown at its horizon even if the diagnostics end sooner.
    horizon = settings.horizon if found else min(settings.horizon, settings.t_end)
    moments = {0.0: "", settings.t_end: "", horizon: "T = " if horizon == settings.horizon else ""}
    for name in "ABC":
        if (time := evolution.summary[name]) is not None:
            moments[time] = f"{name} = "
    times = sorted(moments)
    stages = evolution.snapshots(times, _FILE_POINTS)
    space, lx, ri = evolution.problem.space, settings.lx, evolution.problem.physics.numbers.ri
    side, picture = stages.side(lx), space.picture(evolution.control)
    if settings.base_state and not team.anyone(evolution.control):
        picture = Picture(side.fields["vorticity"][0])
    hidden = space.end or picture.beside or settings.base_state
    arrays.write_snapshots(folder / arrays.SNAPSHOTS, stages, picture if hidden else None)
    film = watch.film.snapshots
    board.evolution(evolution.series, film.every(_BOARD_STRIDE // watch.stride))
    if settings.netcdf:
        used = resolved(settings, evolution.problem)
        plain = {k: v for k, v in used.items() if type(v) in (float, int, str)}
        camera, frames = Camera(evolution.problem.scheme), watch.fields.frames
        grid = camera.blank([t for t, _ in frames])
        arrays.write_netcdf(folder / arrays.FIELDS, grid, camera.slabs(frames), plain)
    if found and found.optima:
        _write_optima(folder, found, settings.figures)
    if not settings.figures:
        return
    acting = space.film(evolution.control, np.linspace(0, space.end, 2 * _FRAMES))
    in_movie = space.film(evolution.control, film.t) if settings.movie else None
    if not team.leads():  # nothing below involves the others
        return
    labels = [f"t = {moments[t]}{t:.3g}" for t in times]
    figures: dict[str, Callable[[], Any]] = {
        "snapshots": partial(plots.stages, side, labels, lx, ri)
    }
    if settings.lz:
        figures["slices"] = partial(volume.slices, stages, labels, ri)
    figures["energetics"] = partial(plots.energetics, evolution.series, evolution.summary)
    if acting:
        figures["forcing"] = partial(forcing.figure, acting, evolution.series, lx)
    if found and found.history:
        figures["convergence"] = partial(plots.convergence, found.history, settings.tol)
    figures["optimum"] = partial(plots.optimum, picture, side, times.index(horizon), lx, ri)
    if settings.lz:
        for draw in (volume.spectra, volume.interfaces):
            figures[draw.__name__] = partial(draw, stages, labels)
    crew.do(
        [partial(movie.write, folder, film, lx, in_movie, ri)] * settings.movie
        + [partial(style.draw, draw, folder, name) for name, draw in figures.items()],
        fork=team.size() == 1 and settings.device == "cpu",
        hand_over=not settings.targets(),  # a user's module may have restyled Matplotlib since
    )


def _write_optima(folder: Path, found: Result, figures: bool) -> None:
    """The table of a global search, the fields that it lists, and their picture."""
    rows, pictures = [], []
    (folder / "optima").mkdir(exist_ok=True)
    for rank, optimum in enumerate(found.optima, start=1):
        problem, name = optimum.problem, f"optima/{rank}.npz"
        facts = problem.space.summary(optimum.control)
        dominant = facts["dominant_wavenumber"]
        rows.append(
            {"rank": rank, "J": optimum.J, "residual": optimum.residual}
            | facts
            | {"wavenumber": problem.wavenumber}
            | ({"spanwise_wavenumber": problem.cell[1]} if problem.physics.lz else {})
            | {"origin": optimum.origin, **problem.grid.sizes, "file": name}
        )
        problem.space.write(folder / name, optimum.control)
        if figures and rank <= plots.MOST_OPTIMA:
            shots = (
                Evolution.start(problem, optimum.control)
                .snapshots([problem.physics.horizon], PICTURE_POINTS)
                .side(problem.physics.lx)
            )
            label = f"{rank}: m = {dominant}, J = {optimum.J:.4g}"
            pictures.append((label, problem.space.picture(optimum.control), shots.fields["rho"][0]))
    write_csv(folder / "optima.csv", rows)
    if figures and team.leads():
        physics = found.problem.physics
        style.save(
            style.field_pairs(pictures, physics.lx, physics.horizon, physics.numbers.ri),
            folder,
            "optima",
        )


def write_summary(folder: Path, summary: dict[str, Any], wall_time: float) -> None:
    write_json(folder / SUMMARY, summary | {"wall_time": wall_time})
    lines = [
        *closing.lines(summary),
        f"Finished in {wall_time:.0f} s. The files are in {folder}",
        f"To see the curves: tensorboard --logdir {shlex.quote(str(folder))}",
    ]
    log.info("\n".join(lines))
