"""`Result`, the outcome of a search for an optimal control, and the figures of that search."""

import warnings
from dataclasses import dataclass, field
from functools import partial
from math import nan
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchmix.analysis import evolution
from torchmix.dal import catalogue
from torchmix.dal.loop import Loop
from torchmix.grid import labelled
from torchmix.problem import Problem
from torchmix.schemes.snapshots import PICTURE_POINTS
from torchmix.support import isolation

if TYPE_CHECKING:
    from torchmix.drawing.figures import Figures
    from torchmix.plots.run import Makers

_MOST_OPTIMA = 8  # rows in the figure of a global search


@dataclass(frozen=True)
class Result:
    """The outcome of a search for an optimal control, as `optimise` returns it.

    Attributes:
        control: the best control found, of shape `problem.control_shape`. It requires a gradient.
        J: the objective of `control`, which is `problem(control)`.
        residual: r, which measures the part of the gradient that is tangent to the sphere of
            allowed controls. It is 0 at an optimum, and at a saddle point too.
        converged: whether the residual fell to `tol` and, with `certify`, no saddle was found.
        iterations: the number of iterations, over all stages of the search.
        gradients: the number of gradients computed, each by a forward and an adjoint solve.
        dominant_wavenumber: the number of waves along x that holds most of the control's energy.
        problem: the problem that was given, with a shorter time step if it needed one.
        history: a dict for the first guess and for each iteration, with `J`, `residual`, `step`,
            `gradients`, and the time means of `K` and of the terms in its budget.
        optima: the distinct optima that `search="global"` met, best first, each with its own `J`,
            `residual`, `control` and `problem`. It is empty after a local search.
        multiplier: with `max_power`, how much better J would be for each further unit of power.
            It is None unless the search converged.
        curvature: with `certify`, the lowest curvature of J on the sphere, apart from symmetries,
            over the Lagrange multiplier. It is positive at a true optimum, and None if the search
            stopped before it was measured.
        tol: the residual at which the search was to stop.

    Examples:
        >>> keys = dict(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24, dt=0.1)
        >>> problem = torchmix.Problem(**keys)
        >>> result = torchmix.optimise(problem, tol=0.1)
        >>> len(result.history) == result.iterations + 1
        True
        >>> result.to_xarray().J.dims
        ('iteration',)
    """

    control: Tensor = field(repr=False)
    J: float
    residual: float
    converged: bool
    iterations: int
    gradients: int
    dominant_wavenumber: int
    problem: Problem
    history: list[dict[str, float]] = field(repr=False)
    optima: list[catalogue.Optimum] = field(repr=False)
    multiplier: float | None = None
    curvature: float | None = None
    tol: float | None = None

    def __repr__(self) -> str:
        return (
            f"Result(J={self.J:.6g}, residual={self.residual:.2g}, converged={self.converged}, "
            f"iterations={self.iterations}, dominant_wavenumber={self.dominant_wavenumber})"
        )

    @isolation.eager
    def plot(self, t_end: float = 30.0, *, progress: bool = True) -> "Figures":
        """Simulate the optimum, and draw the figures that `task=optimise` writes.

        Args:
            t_end: the time up to which the flow is simulated.
            progress: False hides the progress bar of that simulation.

        Returns:
            The figures of `Evolution.plot`, with `convergence`, and after a global search `optima`.

        Raises:
            DivergenceError: if the flow blows up before `t_end`.
        """
        from torchmix.drawing.figures import Figures

        flow = evolution.simulate(self.problem, self.control, t_end, progress=progress)
        makers = evolution.figure_makers(flow, *evolution.key_snapshots(flow, past_end=True))
        return Figures.drawn(makers | search_figures(self))

    @isolation.eager
    def to_xarray(self) -> Any:
        """Copy the history of the search and the optimal control into an `xarray.Dataset`.

        Returns:
            The entries of `history` along `iteration`, with NaN where an iteration lacks one; and
                the control's fields, on ([z], y, x) for an initial condition and on (t, [z], y, x)
                for a forcing. The attributes are the problem's keys and the numbers of this result.

        Raises:
            InputError: if xarray is not installed.
        """
        names = dict.fromkeys(name for row in self.history for name in row)
        columns = {name: [row.get(name, nan) for row in self.history] for name in names}
        attributes = evolution.problem_attributes(self.problem) | vars(self)
        forcing = evolution.forcing_snapshots(self.problem, self.control)
        fields = (forcing or self.problem.velocity(self.control)).to_xarray()
        return labelled.table(columns, "iteration", attributes).assign(fields.data_vars)


@torch.no_grad()
def search_figures(result: Result) -> "Makers":
    """The functions that draw a search's `convergence` and, if it was global, its `optima`."""
    from torchmix.plots.run import convergence
    from torchmix.plots.style import field_pairs

    physics, rows = result.problem.physics, []
    for rank, optimum in enumerate(result.optima[:_MOST_OPTIMA], start=1):
        space, flow = (
            optimum.problem.space,
            evolution.Evolution.start(optimum.problem, optimum.control),
        )
        rho = flow.snapshots([physics.horizon], PICTURE_POINTS).side(physics.lx).fields["rho"][0]
        dominant = space.summary(optimum.control)["dominant_wavenumber"]
        rows.append(
            (f"{rank}: m = {dominant}, J = {optimum.J:.4g}", space.picture(optimum.control), rho)
        )
    makers: Makers = {}
    if rows:
        makers["optima"] = partial(
            field_pairs, rows, physics.lx, physics.horizon, physics.numbers.ri
        )
    if result.history:
        makers["convergence"] = partial(convergence, result.history, result.tol)
    return makers


def conclude(loop: Loop) -> Result:
    """Make the `Result` of a search that has stopped; warn if it is not converged or certified."""
    best, options = loop.best(), loop.options
    problem, converged = loop.ladder[best.level], best.residual <= options.tol
    if not converged:
        if not best.optimiser.stalled:
            why = f"max_iters={options.max_iters} was reached; resume with a larger one"
        elif problem.kind.gradient_is_exact:
            why = "the line search stalled: no step lowers J; loosen tol, or try a shorter dt"
        else:
            why = (
                "the line search stalled on gradient error, as this scheme's gradient is "
                "consistent but not exact; raise ny and lower dt, or loosen tol"
            )
        warnings.warn(
            f"Not converged: r = {best.residual:.2e} is above tol={options.tol:g}, because {why}.",
            stacklevel=3,
        )
    curvature = loop.curvature(best)
    if (
        options.certify
        and converged
        and not (converged := curvature is not None and loop.certificate.holds)
    ):
        why = (
            f"the search stopped first; resume with max_iters above {options.max_iters}"
            if curvature is None
            else f"the lowest curvature, {curvature:.2g}, is not clearly positive, and no step "
            "along its direction settles whether this is a saddle point"
        )
        warnings.warn(f"Not certified: {why}.", stacklevel=3)
    cost, multiplier = loop.sign * best.cost, None
    if problem.space.is_forcing and (cap := problem.physics.max_power):
        with torch.no_grad():
            cost, power = problem.evaluate(best.control[None], power=True)[:, 0].tolist()
        if converged:
            multiplier = max(0.0, loop.cap.price + loop.cap.stiffness * (power / cap - 1)) / cap
    return Result(
        control=best.control.clone().requires_grad_(),
        J=cost,
        multiplier=multiplier,
        curvature=curvature,
        tol=options.tol,
        residual=best.residual,
        converged=converged,
        iterations=max(0, len(loop.history) - 1),
        gradients=loop.gradients,
        dominant_wavenumber=problem.space.summary(best.control)["dominant_wavenumber"],
        problem=problem,
        history=loop.history,
        optima=catalogue.optima([best, *loop.found], loop.ladder)
        if options.search == "global"
        else [],
    )
