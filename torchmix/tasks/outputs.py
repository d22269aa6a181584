"""The files, figures and printed summary of a task that ends by simulating one control."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmix.analysis.accuracy import accurately, finite_cost
from torchmix.analysis.clock import Observer
from torchmix.analysis.evolution import Evolution, figure_makers, key_snapshots, simulate
from torchmix.analysis.observers import CostObserver, FrameSnapshots, FrameStates
from torchmix.dal.result import Result, search_figures
from torchmix.plots import movie
from torchmix.plots.board import Board
from torchmix.problem import Problem
from torchmix.processes import team
from torchmix.schemes.snapshots import PICTURE_POINTS, Camera
from torchmix.storage import arrays
from torchmix.storage.atomic import write_csv
from torchmix.tasks import Figures, Summary, estimate
from torchmix.tasks.run import Job
from torchmix.tasks.settings import Settings

log = logging.getLogger(__name__)
_FRAMES, _BOARD_STRIDE = 61, 4  # frames in the movie; TensorBoard gets every fourth
_NETCDF_BYTES = 5e8  # the size that fields.nc may reach
_ON_BOARD = ("J", "residual", "V_end", "eta_c", "eta_c_integral", "A", "B", "C")
_OF_FIXED_WALLS = ("Ra", "Nu", "Nu_late")


def announce(job: Job, problem: Problem, loop: Any = None) -> Board:
    """Save the first checkpoint, log the run's estimated cost, and open its TensorBoard log.

    `loop` is the search, if the task has one.
    """
    job.save(loop)
    job.adapt_threads(problem)
    log.info("Running in %s\n%s", job.folder, estimate.line(problem, gradient=bool(loop)))
    return job.open_board(problem, _ON_BOARD + _OF_FIXED_WALLS * problem.physics.fixed)


def finish(
    job: Job,
    board: Board,
    problem: Problem,
    control: Tensor,
    found: Result | None = None,
    results: Summary | None = None,
    figures: Figures = (),
) -> Summary:
    """Evolve a control to `t_end`, write the run's files and figures, and return its summary.

    `found` is the search that gave the control, if any. `results` and `figures` are what the task
    adds to the summary and to the usual figures.
    """
    settings, watch = job.settings, _Watch(job.settings, problem)
    job.adapt_threads(problem)
    problem.space.write(job.folder / problem.space.file, control)
    layout = "{l_bar}{bar}| {remaining}"
    with job.bar(total=settings.t_end, desc="evolving", bar_format=layout) as bar:
        evolution = simulate(
            problem,
            control,
            settings.t_end,
            progress=lambda t: bar.update(t - bar.n),
            observers=watch.observers,
        )
    problem, summary = _summarise(settings, control, evolution, watch.score, found)
    _write_evolution(job, board, evolution, watch, found, figures)
    return job.finish(problem, summary | (results or {}))


class _Watch:
    """The callbacks that record J, snapshots and states during a run's final simulation.

    Attributes:
        score: computes J and the mean power.
        film: keeps snapshots for the movie and TensorBoard.
        fields: keeps states for fields.nc.
        stride: 1 if `film` keeps every frame of the movie, or the factor by which it keeps fewer.
        observers: those of `score`, `film` and `fields` that this run needs.
    """

    def __init__(self, settings: Settings, problem: Problem) -> None:
        self.stride = 1 if settings.figures and settings.movie else _BOARD_STRIDE
        self.score, count = CostObserver(), max(2, (_FRAMES - 1) // self.stride + 1)
        self.film = FrameSnapshots(count, PICTURE_POINTS, ("vorticity", "rho"), slack=0.25)
        self.fields = FrameStates(
            min(_FRAMES, max(2, int(_NETCDF_BYTES / Camera(problem.scheme).bytes)))
        )
        self.observers: list[Observer] = [self.score, self.film, *[self.fields] * settings.netcdf]


@torch.no_grad()
def _summarise(
    settings: Settings,
    control: Tensor,
    evolution: Evolution,
    score: CostObserver,
    found: Result | None,
) -> tuple[Problem, Summary]:
    """Return (the problem that J was computed on, the results for summary.json).

    The results are J, the convergence of the search `found` if there was one, and the diagnostics
    of the control and of its simulated flow, `evolution`.
    """
    known, mean_power = score.values or (None, None)
    problem, cost = (found.problem, found.J) if found else (evolution.problem, known)
    if cost is None:
        problem, value = accurately(problem, partial(finite_cost, control))
        cost = float(value)
    elif known is None:  # solve for J once more, only to warn if it is inaccurate
        problem(control)
    power: dict[str, Any] = {}
    if "input_power" in evolution.series:
        stale = mean_power is None or problem is not evolution.problem
        power["mean_power"] = float(problem.mean_power(control)) if stale else mean_power
        if found and problem.physics.max_power:
            power["power_multiplier"] = found.multiplier
    unpriced = {name: "the search has not converged." for name, x in power.items() if x is None}
    return problem, {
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
    }


def _write_evolution(
    job: Job, board: Board, evolution: Evolution, watch: _Watch, found: Result | None, more: Figures
) -> None:
    """Write a simulated flow's time series, fields, TensorBoard log and figures.

    `more` are the task's own figures, which are drawn with the usual ones.
    """
    folder, settings = job.folder, job.settings
    arrays.write_series(folder / arrays.SERIES, evolution.series)
    arrays.write_samples(folder / arrays.FINAL, evolution.final)
    # An optimum is shown at its horizon even if the diagnostics end sooner.
    snapshots, picture = key_snapshots(evolution, past_end=found is not None)
    space, lx, ri = evolution.problem.space, settings.lx, evolution.problem.physics.numbers.ri
    hidden = space.is_forcing or picture.beside or settings.base_state
    arrays.write_snapshots(folder / arrays.SNAPSHOTS, snapshots, picture if hidden else None)
    film = watch.film.snapshots
    board.evolution(evolution.series, film.every(_BOARD_STRIDE // watch.stride))
    if settings.netcdf:
        used = job.resolved(evolution.problem)
        plain = {k: v for k, v in used.items() if type(v) in (float, int, str)}
        camera, frames = Camera(evolution.problem.scheme), watch.fields.frames
        grid = camera.blank([t for t, _ in frames])
        arrays.write_netcdf(folder / arrays.FIELDS, grid, camera.slabs(frames), plain)
    if found and found.optima:
        _write_optima(folder, found)
    if not settings.figures:
        return
    in_movie = space.film(evolution.control, film.t) if settings.movie else None
    figures = figure_makers(evolution, snapshots, picture)
    if found:  # a threshold's searches have tolerances of their own
        figures = search_figures(replace(found, tol=settings.tol)) | figures
    job.draw([*figures.items(), *more], partial(movie.write, folder, film, lx, in_movie, ri))


def _write_optima(folder: Path, found: Result) -> None:
    """Write optima.csv, which ranks the optima of a global search, and each one's control file."""
    rows = []
    (folder / "optima").mkdir(exist_ok=True)
    for rank, optimum in enumerate(found.optima, start=1):
        problem, name = optimum.problem, f"optima/{rank}.npz"
        facts = problem.space.summary(optimum.control)
        rows.append(
            {"rank": rank, "J": optimum.J, "residual": optimum.residual}
            | facts
            | {"wavenumber": problem.wavenumber}
            | ({"spanwise_wavenumber": problem.cell[1]} if problem.physics.lz else {})
            | {"origin": optimum.origin, **problem.grid.sizes, "file": name}
        )
        problem.space.write(folder / name, optimum.control)
    write_csv(folder / "optima.csv", rows)


def describe(summary: Summary) -> Iterator[str]:
    """Yield the lines printed after a run: on J, the control, heat transport and mixing.

    Results that have no meaning for the run's flow are left out.
    """
    for part in (_search, _control, _transport, _mixing):
        yield from part(summary)


def _search(summary: Summary) -> Iterator[str]:
    """Yield the printed summary's lines on J, and on whether the search reached a local optimum."""
    outcome = f"J = {summary['J']:.6e}"
    if summary["residual"] is not None:
        verdict = "converged" if summary["converged"] else "NOT converged"
        outcome += (
            f", residual r = {summary['residual']:.1e}, {verdict}"
            f" after {summary['iterations']} iterations ({summary['gradients']} gradients)"
        )
    yield outcome
    if summary.get("curvature") is not None:
        kind = "a true local optimum" if summary["converged"] else "NOT certified"
        yield f"The lowest curvature is {summary['curvature']:.3g}: it is {kind}."
    elif summary["converged"]:
        yield "A saddle point has a small r too. To check for a true optimum, add certify=true."


def _control(summary: Summary) -> Iterator[str]:
    """Yield the printed summary's lines on the control's dominant wavenumber, size and power."""
    along, spanwise = summary["dominant_wavenumber"], summary.get("dominant_spanwise_wavenumber")
    across = "" if spanwise is None else f", and n = {spanwise} along z"
    if summary["settings"]["init"] not in (None, "noise") or summary["residual"] is not None:
        yield f"Dominant wavenumber: m = {along} waves along x{across}."
    if "density_share" in summary:
        yield f"The density takes {summary['density_share']:.1%} of the control's energy."
    if "forcing_rms" in summary:
        power = f" and mean power {summary['mean_power']:.4g}" if summary.get("mean_power") else ""
        yield f"The forcing has r.m.s. {summary['forcing_rms']:.4g}{power}."
    if summary.get("power_multiplier") is not None:
        yield f"Each further unit of power would improve J by {summary['power_multiplier']:.4g}."


def _transport(summary: Summary) -> Iterator[str]:
    """Yield the printed summary's line on the Nusselt number, if the flow has one."""
    if summary.get("Nu") is not None:
        rayleigh = f" at Ra = {summary['Ra']:.6g}" * (summary["Ra"] > 0)
        yield (
            f"Mean Nusselt number{rayleigh}: Nu = {summary['Nu']:.4f} up to t = "
            f"{summary['settings']['t_end']:g}, and {summary['Nu_late']:.4f} over the second half."
        )


def _mixing(summary: Summary) -> Iterator[str]:
    """Yield the printed summary's lines on mixing; none if buoyancy drives the flow.

    They give the variance that is left, the mixing efficiency, and the times at which the kinetic
    energy peaks, the lifting of dense fluid stops and the layers settle.
    """

    def shown(name: str, digits: int) -> str:
        return "none" if summary[name] is None else f"{summary[name]:.{digits}f}"

    if summary["settings"]["ri"] < 0 or summary.get("Ra", 0) > 0:  # buoyancy drives the flow
        return
    yield (
        f"Variance left, over that of diffusion alone: V({summary['settings']['t_end']:g}) = "
        f"{shown('V_end', 3)}. Mixing efficiency: eta_c = {shown('eta_c', 3)}."
    )
    events = {"A": "K peaks", "B": "lifting stops", "C": "the layers settle"}
    if times := [f"{text} at {k} = {shown(k, 2)}" for k, text in events.items() if summary[k]]:
        yield f"Times: {', '.join(times)}."
