"""All that can be checked and read before a run touches its folder."""

import logging
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmix.adjoint.schedule import MEMORY_GB
from torchmix.analysis.stability import stability
from torchmix.importing.source import Source
from torchmix.problem import Problem
from torchmix.processes import team
from torchmix.schemes import resolution
from torchmix.solver.origin import BaseState
from torchmix.storage import arrays
from torchmix.support import machine
from torchmix.support.errors import InputError
from torchmix.tasks import shards
from torchmix.tasks.settings import Settings

log = logging.getLogger(__name__)


def _source(settings: Settings, name: str, here: Path) -> Source:
    """The file of `init` or `base_state`. If both are given, a run's own takes no reading keys."""
    path = here / Path(getattr(settings, name)).expanduser()
    both = settings.base_state and settings.init not in (None, "noise", "mode")
    if both and arrays.is_ours(path):
        return Source(init=str(path))
    second = settings.init_with and here / Path(settings.init_with).expanduser()
    return Source.among(vars(settings) | {"init": path, "init_with": second})


def _with_base_state(
    settings: Settings, problem: Problem, here: Path, earlier: Path | None
) -> Problem:
    """`earlier` is a run with the same one, whose copy then serves in place of the file."""
    if not settings.base_state:
        return problem
    if earlier:
        samples = arrays.read_velocity(earlier / arrays.BASE_STATE, settings.lx, settings.lz)
    else:
        samples = BaseState.read(_source(settings, "base_state", here), problem.physics).samples
    return problem.replace(base_state=BaseState(settings.base_state, samples))


def problem_for(
    settings: Settings, custom: dict[str, Any], workers: int, here: Path, earlier: Path | None
) -> Problem:
    """The problem, with `custom` objects in place of `_target_`s, and one worker's memory."""
    if settings.memory_gb is None:
        share = machine.memory_gb() / (2 * workers)
        memory_gb = share if share < MEMORY_GB else None
    elif settings.memory_gb > machine.memory_gb():
        raise InputError(
            f"memory_gb={settings.memory_gb:g} is more than this machine's "
            f"{machine.memory_gb():.0f} GB: lower it."
        )
    else:
        memory_gb = settings.memory_gb / workers
    problem = settings.problem(**custom, memory_gb=memory_gb)
    problem = _with_base_state(settings, problem, here, earlier)
    if torch.empty(0, dtype=problem.dtype, device=problem.device).is_meta:
        raise InputError("device=meta holds no values, so it cannot run a task: use device=cpu.")
    resolution.check_steps("t_end", settings.t_end, problem.grid.dt)
    if settings.task != "stability":
        problem.solver.memory_gb(settings.task != "simulate", workers)
    if settings.netcdf:
        arrays.check_netcdf()
    return problem


def starting_point(
    settings: Settings, problem: Problem, saved: dict[str, Any] | None, here: Path
) -> tuple[Problem, Tensor | None, dict[str, Any]]:
    """The control of `init`, if any. `simulate` takes it as given, with changed keys.

    A layer that can overturn needs none: it starts from noise.
    """
    if settings.task == "feedback":  # its init is a policy
        return problem, None, {}
    if settings.init in (None, "noise"):
        if settings.task != "simulate":
            return problem, None, {}
        if settings.init or (problem.physics.free_fall and not settings.base_state):
            log.info("Starting from noise, with seed=%d.", settings.seed)
            return problem, problem.random_control(settings.seed).detach(), {}
        if not settings.base_state:
            raise InputError("task=simulate needs init= (a file, a run or noise) or base_state=.")
        if problem.objective.per_energy:
            raise InputError("objective=gain needs a disturbance of base_state: give init=.")
        problem = problem.replace(control="initial")
        return *problem.following(None), {"control": "initial"}
    if settings.task == "stability":
        raise InputError("task=stability takes no init=: it is about base_flow and density.")
    if saved:
        changes = {"k0": saved["k0"], **saved.get("changes", {})}
        return (
            (problem := problem.replace(**changes)),
            problem.scheme.cast(shards.init(saved, problem)),
            changes,
        )
    if settings.init == "mode":
        if problem.space.end:
            raise InputError(f"init=mode is an initial velocity: drop control={settings.control}.")
        return problem, stability(problem).control, {}
    fields, changes = problem.read(_source(settings, "init", here))
    if settings.task == "simulate":
        problem = problem.replace(**changes)
        problem.solver.memory_gb(gradient=False)
        fields, more = problem.space.for_file(fields, settings.init)
        problem = problem.replace(**more)
        return problem, problem.space.project(fields, settings.init), changes | more
    if (held := changes.pop("control")) != settings.control:
        raise InputError(f"init={settings.init} holds a forcing: pass control={held}.")
    control = problem.space.project(fields, settings.init)
    if not team.anyone(control):
        raise InputError(f"init={settings.init} is zero everywhere, so it cannot be rescaled.")
    return problem, control, {}
