"""`optimise`: the search, from Python."""

import math
import os
from collections.abc import Callable
from typing import Any

import torch

from torchmix.analysis.progress import progress_bar
from torchmix.controls.base import energy
from torchmix.dal.loop import Iteration, Loop
from torchmix.dal.options import Options
from torchmix.dal.result import Result, conclude
from torchmix.problem import Problem
from torchmix.solver import consistency
from torchmix.solver.consistency import refuse_transforms
from torchmix.support import isolation
from torchmix.support.errors import InputError


@isolation.eager
def optimise(
    problem: Problem,
    *,
    init: Any = None,
    callback: Callable[[Iteration], None] | None = None,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Find the control that is best for `problem`, among those of the size that it allows.

    Args:
        init: a control, function or file to start from, rescaled to that size. By default it is
            seeded noise.
        callback: called with each `Iteration`.
        **options: the keys of the search, in docs/keys.md.
    """
    refuse_transforms("optimise")
    checked = Options.from_keywords(options)
    with torch.inference_mode(False):  # the search needs gradients, whatever the caller's mode
        if isinstance(init, str | os.PathLike):
            init = problem.load_control(init)
        init = problem.control_from(init) if callable(init) else init
        consistency.warn_if_waveless(problem.solver)
        start = None if init is None else problem.scheme.cast(problem.as_single(init)[0].detach())
        if start is not None and not 0 < energy(start) < math.inf:
            raise InputError("init is zero, NaN or infinite, so it cannot be rescaled to k0.")
        loop = Loop(problem, checked, start)
        with progress_bar(progress, "optimising", unit="iterations") as report:
            for iteration in loop.run():
                values = iteration.values
                report(iteration.number, f"J = {values['J']:.6e}, r = {values['residual']:.1e}")
                if callback:
                    callback(iteration)
        result = conclude(loop)
        with torch.no_grad():  # trials give no warning of their accuracy, so the result gives it
            result.problem(result.control)
    return result
