"""`optimise`, which searches for the best control of a problem from Python."""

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
    """Find the control that is best for a problem's objective, among those of the allowed size.

    The search is direct-adjoint looping: a descent on the sphere of controls whose size is `k0`, or
    `forcing_rms` for a forcing. It warns if it stops before the residual falls to `tol`.

    Args:
        problem: the flow, the objective and the kind of control.
        init: the first guess, which is rescaled to the allowed size: a control, a function as for
            `Problem.control_from`, or the path of a file or run folder. By default it is noise.
        callback: a function to call after each iteration, with an object that has its `number`,
            its `control` and `problem`, and `values` such as J and the residual.
        progress: False hides the bar that a terminal or a notebook shows during a long call.
        **options: the keys of the search, which docs/keys.md describes: `search`, `optimiser`,
            `tol`, `max_iters`, `certify`, `seed` and `starts`.

    Returns:
        The best control found, its J, and the history of the search.

    Raises:
        InputError: if an option is unknown or not valid, or `init` is zero or not finite.
        DivergenceError: if the flow blows up and the time step cannot be shortened.

    Examples:
        >>> keys = dict(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24, dt=0.1)
        >>> problem = torchmix.Problem(**keys)
        >>> result = torchmix.optimise(problem, tol=0.1)
        >>> result.converged and result.J < result.history[0]["J"]
        True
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
        with torch.no_grad():  # solves in the search never warn of inaccuracy; this one does
            result.problem(result.control)
    return result
