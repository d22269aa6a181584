"""The files of a finished run. summary.json comes last, and marks the run as finished."""

import logging
import platform
import shlex
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchmix
from torchmix import control as controls
from torchmix.dal.result import Result
from torchmix.diagnostics.clock import shortened
from torchmix.diagnostics.evolution import Evolution
from torchmix.errors import DivergenceError
from torchmix.io import arrays
from torchmix.io.atomic import write_csv, write_json
from torchmix.io.sweep import SUMMARY
from torchmix.plots import movie, style
from torchmix.plots import run as plots
from torchmix.plots.board import Board
from torchmix.problem import Problem
from torchmix.settings import Settings

log = logging.getLogger(__name__)
_FRAMES = 61
_NORMS = ("mixnorm", "variance")


def write_field(folder: Path, problem: Problem, control: Tensor) -> None:
    arrays.write_velocity(folder / arrays.VELOCITY, problem.velocity(control))


@torch.no_grad()
def _cost(problem: Problem, control: Tensor, t_end: float) -> float:
    """J, with the time step checked. `simulate` has done that only for norms, up to `t_end`."""
    while True:
        try:
            cost = float(problem(control))
            if t_end >= problem.physics.horizon and problem.objective.name in _NORMS:
                return cost
            truer = float(problem.replace(dt=problem.dt / 2)(control))
        except DivergenceError as error:
            problem = problem.with_shorter_step(error)
            continue
        miss = abs(cost - truer) / max(abs(cost), abs(truer), torch.finfo(problem.dtype).eps)
        if miss <= problem.kind.step_error:
            return cost
        if (shorter := shortened(problem, miss, "J", problem.dt)) is None:
            return cost
        problem = shorter


def summarise(
    settings: Settings,
    problem: Problem,
    control: Tensor,
    evolution: Evolution,
    found: Result | None,
) -> dict[str, Any]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "hydra-core")}
    return {
        "objective": problem.objective.name,
        "maximised": problem.objective.maximise,
        "J": found.J if found else _cost(problem, control, settings.t_end),
        "residual": found.residual if found else None,
        "converged": found.converged if found else None,
        "iterations": found.iterations if found else 0,
        "gradients": found.gradients if found else 0,
        "dominant_wavenumber": controls.dominant_wavenumber(problem.scheme, control),
        **evolution.summary,
        "null_reasons": evolution.null_reasons,
        "settings": asdict(settings)
        | vars(problem.grid)
        | {"dt": problem.dt, "threads": torch.get_num_threads()},
        "versions": {
            "torchmix": torchmix.__version__,
            "python": platform.python_version(),
            **libraries,
        },
    }


def write_evolution(
    folder: Path, settings: Settings, evolution: Evolution, board: Board, found: Result | None
) -> None:
    arrays.write_series(folder / arrays.SERIES, evolution.series)
    # An optimum is shown at its horizon even if the diagnostics end sooner.
    horizon = settings.horizon if found else min(settings.horizon, settings.t_end)
    moments = {0.0: "", settings.t_end: "", horizon: "T = " if horizon == settings.horizon else ""}
    for name in "ABC":
        if (time := evolution.summary[name]) is not None:
            moments[time] = f"{name} = "
    times = sorted(moments)
    stages = evolution.snapshots(times)
    arrays.write_snapshots(folder / arrays.SNAPSHOTS, stages)
    film = evolution.snapshots(np.linspace(0, settings.t_end, _FRAMES).tolist())
    board.evolution(evolution, film.every(4))
    if settings.netcdf:
        plain = {k: v for k, v in asdict(settings).items() if type(v) in (float, int, str)}
        arrays.write_netcdf(folder / arrays.FIELDS, film, plain)
    if found and found.optima:
        _write_optima(folder, found, settings.figures)
    if not settings.figures:
        return
    labels = [f"t = {moments[t]}{t:.3g}" for t in times]
    style.save(plots.optimum(stages, times.index(horizon), settings.lx), folder, "optimum")
    style.save(plots.stages(stages, labels, settings.lx), folder, "snapshots")
    style.save(plots.energetics(evolution.series, evolution.summary), folder, "energetics")
    if found:
        style.save(plots.convergence(found.history, settings.tol), folder, "convergence")
    if settings.movie:
        movie.write(folder, film, settings.lx)


def _write_optima(folder: Path, found: Result, figures: bool) -> None:
    """The table of a global search, the fields that it lists, and their picture."""
    rows, pictures = [], []
    (folder / "optima").mkdir(exist_ok=True)
    for rank, optimum in enumerate(found.optima, start=1):
        problem, name = optimum.problem, f"optima/{rank}.npz"
        dominant = controls.dominant_wavenumber(problem.scheme, optimum.control)
        rows.append(
            {"rank": rank, "J": optimum.J, "residual": optimum.residual}
            | {"dominant_wavenumber": dominant, "wavenumber": problem.wavenumber}
            | {"origin": optimum.origin, "nx": problem.grid.nx, "ny": problem.grid.ny, "file": name}
        )
        arrays.write_velocity(folder / name, problem.velocity(optimum.control))
        if figures and rank <= plots.MOST_OPTIMA:
            shots = Evolution.start(problem, optimum.control).snapshots(
                [0, problem.physics.horizon]
            )
            pictures.append((f"{rank}: m = {dominant}, J = {optimum.J:.4g}", *shots.ends()))
    write_csv(folder / "optima.csv", rows)
    if figures:
        physics = found.problem.physics
        style.save(
            style.field_pairs(pictures, physics.lx, style.end_titles(physics.horizon)),
            folder,
            "optima",
        )


def write_summary(folder: Path, summary: dict[str, Any], wall_time: float) -> None:
    write_json(folder / SUMMARY, summary | {"wall_time": wall_time})
    outcome = f"J = {summary['J']:.6e}"
    if summary["residual"] is not None:
        verdict = "converged" if summary["converged"] else "NOT converged"
        outcome += (
            f", r = {summary['residual']:.1e}, {verdict}"
            f" after {summary['iterations']} iterations ({summary['gradients']} gradients)"
        )

    def shown(name: str, digits: int) -> str:
        return "none" if summary[name] is None else f"{summary[name]:.{digits}f}"

    phases = ", ".join(shown(name, 2) for name in "ABC")
    log.info(
        "%s\nDominant m = %d, V(%g) = %s, eta_c = %s; A, B, C = %s.\nFinished in %.0f s. "
        "The files are in %s\nTo see the curves: tensorboard --logdir %s",
        outcome, summary["dominant_wavenumber"], summary["settings"]["t_end"], shown("V_end", 3),
        shown("eta_c", 3), phases, wall_time, folder, shlex.quote(str(folder)),
    )  # fmt: skip
