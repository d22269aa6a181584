"""All that can be checked and read before a run touches its folder."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmix import control as controls
from torchmix import machine, resolution
from torchmix.errors import InputError
from torchmix.io import arrays, importing
from torchmix.problem import MEMORY_GB, Problem
from torchmix.settings import Settings


def problem_for(settings: Settings, custom: dict[str, Any], workers: int) -> Problem:
    """The problem, with `custom` objects in place of `_target_`s, and one worker's memory."""
    if settings.memory_gb is None:
        memory_gb = min(MEMORY_GB, machine.memory_gb() / (2 * workers))
    elif settings.memory_gb > machine.memory_gb():
        raise InputError(
            f"memory_gb={settings.memory_gb:g} is more than this machine's "
            f"{machine.memory_gb():.0f} GB: lower it."
        )
    else:
        memory_gb = settings.memory_gb / workers
    problem = settings.problem(**custom, memory_gb=memory_gb)
    if torch.empty(0, dtype=problem.dtype, device=problem.device).is_meta:
        raise InputError("device=meta holds no values, so it cannot run a task: use device=cpu.")
    resolution.check_steps("t_end", settings.t_end, problem.grid.dt)
    if settings.task != "simulate":
        problem.check_budget()
    if settings.netcdf:
        arrays.check_netcdf()
    return problem


def starting_point(
    settings: Settings, problem: Problem, saved: dict[str, Any] | None, here: Path
) -> tuple[Problem, Tensor | None]:
    """The control of `init`, if any. `simulate` keeps its energy, so its grid follows from that."""
    if settings.init is None:
        if settings.task == "simulate":
            raise InputError("task=simulate needs init=, a velocity file or a run folder.")
        return problem, None
    if saved:
        problem = problem.replace(k0=saved["k0"])
        return problem, problem.scheme.cast(saved["init"])
    fields = importing.read(
        here / settings.init,
        problem.physics,
        settings.snapshot,
        settings.subtract_base,
        height=settings.init_height,
        speed=settings.init_speed,
    )
    if settings.task == "simulate" and fields[0].energy > 1.05 * problem.physics.k0:
        problem = problem.replace(k0=fields[0].energy)
    control = importing.to_control(fields, problem.scheme, settings.init)
    if settings.task != "simulate" and controls.energy(control) == 0:
        raise InputError(
            f"init={settings.init} is zero everywhere, so it cannot be rescaled to k0."
        )
    return problem, control
