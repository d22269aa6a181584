"""Forcings that are followed as given, instead of through the sines."""

import os
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchmix.controls import CONTROLS
from torchmix.controls.forcing import Forcing
from torchmix.io import opening
from torchmix.io.importing import Source
from torchmix.support import checks
from torchmix.support.errors import InputError

if TYPE_CHECKING:
    from torchmix.problem import Problem

_EVERY_K = 1e9


def _on_same_grid(problem: "Problem", changes: dict[str, Any]) -> "Problem":
    follower = problem.replace(**changes | vars(problem.grid))
    follower._retries = problem._retries
    return follower


def read(problem: "Problem", source: Source) -> tuple[Any, dict[str, Any]]:
    """The fields of a file, whichever control it holds, and the arguments that follow them."""
    held = opening.held(source)
    if problem.physics.control not in (held, "initial"):
        raise InputError(
            f"init={source.init} holds control={held}, not control={problem.physics.control}: "
            "change one of the two."
        )
    fields, changes = CONTROLS[held].read(source, problem.physics)
    return fields, {"control": held, **changes}


def follow(problem: "Problem", fields: Any, name: object) -> tuple["Problem", Tensor]:
    """What `read` gave as a control, and the problem that takes it."""
    if isinstance(space := problem.space, Forcing):
        fields = space.followable(fields, f"init={name}")
        problem = _on_same_grid(problem, {"forcing_times": tuple(fields.t.tolist())})
    return problem, problem.space.project(fields, name)


def following(problem: "Problem", control: Any) -> tuple["Problem", Tensor]:
    if isinstance(control, str | os.PathLike):
        fields, changes = read(problem, Source(init=os.fspath(control)))
        changes.pop("k0", None)
        return follow(_on_same_grid(problem, changes), fields, control)
    if not callable(control):
        return problem, checks.tensor("The control", control)
    if not isinstance(problem.space, Forcing):
        raise InputError(
            "A control that is a function needs control=wall or control=force. For an initial "
            "velocity, use control_from(function)."
        )
    problem = _on_same_grid(problem, {"forcing_times": (0.0, problem.physics.horizon)})
    space = problem.space
    assert isinstance(space, Forcing)
    changes = {"forcing_times": space.sampling_times(), "forcing_k": _EVERY_K}
    problem = _on_same_grid(problem, changes)
    return problem, problem.control_from(control)
