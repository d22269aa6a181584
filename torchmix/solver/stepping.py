"""The implementation of `Problem.start` and `Problem.advance`, and the flow that they return."""

import math
import os
import warnings
from collections.abc import Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmix.adjoint.monitor import STEP_LIMIT, Accuracy
from torchmix.adjoint.sweeps import Span
from torchmix.controls.base import Control, Drive
from torchmix.controls.forcing import Forcing
from torchmix.grid.samples import Samples
from torchmix.model import Parameters
from torchmix.objectives.flow import Flow, flows
from torchmix.physics import Physics
from torchmix.schemes import resolution, snapshots
from torchmix.schemes.base import Boundary, Scheme, Setup
from torchmix.solver.solver import Solver, shared_scheme
from torchmix.storage import arrays
from torchmix.support import checks, isolation
from torchmix.support.errors import DivergenceError, InputError

_SHORTEST = 1e-12  # the least duration of an advance: the forcing's rate goes as its inverse
_SPLITS = (1, 2, 4, 8, 16, 32, 64)  # the numbers of substeps to try, until one is accurate
# The keys, besides the parameters, in which a flow must match the problem that advances it.
_DYNAMICS = ("base_flow", "shear_width", "control", "forcing_k")
_PLANNED = ("horizon", "forcing_modes", "max_power")  # and these too, if it has an `Acts.plan`
_TABLED = 2**21  # the most numbers in the table of an `ActionRamp`


class Acts(NamedTuple):
    """The forcing that a batch of flows carries from one `Problem.advance` to the next."""

    last: Tensor | None = None  # the last action, as `Forcing.action` gives it
    plan: Tensor | None = None  # the forcing that was given to `Problem.start`, as a control


def _map_acts(acts: Acts, change: Any) -> Acts:
    """Apply `change` to each tensor of the forcing that a flow carries; None stays None."""
    return Acts(*(part if part is None else change(part) for part in acts))


@isolation.eager_members
class SteppedFlow(Flow):
    """The `Flow` that `Problem.start` and `Problem.advance` return, which can be advanced further.

    It has all the fields and methods of a `Flow`, and remembers the last action. It never changes,
    so it can be advanced twice, or from several threads. `pickle` and `torch.save` keep it exactly,
    but for its gradient. To go on from it in another problem, give it as that one's `base_state`.

    Examples:
        >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
        >>> batch = torch.stack([problem.random_control(seed) for seed in range(3)])
        >>> flow = problem.advance(problem.start(batch), 0.5)
        >>> flow, flow[0]
        (Flow(t=0.5, batch of 3), Flow(t=0.5, batch of 1))
    """

    def __init__(
        self,
        scheme: Scheme,
        state: Tensor,
        t: float,
        parameters: Parameters,
        acts: Acts,
        drift: float = 0,
    ) -> None:
        """Wrap a state of the solver. Only the package needs to call this.

        Args:
            scheme: The discretisation.
            state: The coefficients of a batch of flows, in the layout of `scheme`.
            t: The time.
            parameters: The flow's parameters, such as "re", by name.
            acts: The last action, and any forcing that was given at the start.
            drift: The estimated relative error of time stepping, summed over all earlier advances.
        """
        super().__init__(scheme, state, t, parameters)
        self._acts, self._drift = acts, drift

    def __getitem__(self, members: Any) -> "SteppedFlow":
        """Select some flows of the batch, differentiably.

        Args:
            members: An index, a slice, a list of indices or a mask.

        Returns:
            The selected flows. A single index gives a batch of one.

        Raises:
            InputError: If the selection is empty.
            IndexError: If an index is beyond the batch.
        """
        chosen = torch.arange(len(self), device=self._state.device)[members].reshape(-1)
        if not len(chosen):
            raise InputError(f"flow[{members}] picks none of a batch of {len(self)}.")
        state = self._state.index_select(self._scheme.batch_axis, chosen)
        acts = _map_acts(self._acts, lambda part: part[chosen])
        return SteppedFlow(self._scheme, state, self.t, self._parameters, acts, self._drift)

    def detach(self) -> "SteppedFlow":
        """Cut the flow off from its history, so that a later gradient stops here.

        Returns:
            The same flow, with its time and last action, but without an autograd graph.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> flow = problem.start(problem.random_control())
            >>> flow.u.requires_grad, flow.detach().u.requires_grad
            (True, False)
        """
        scheme, acts = self._scheme.having(**self._profiles()), _map_acts(self._acts, Tensor.detach)
        parameters = {name: value.detach() for name, value in self._parameters.items()}
        return SteppedFlow(scheme, self._state.detach(), self.t, parameters, acts, self._drift)

    def _profiles(self) -> dict[str, Any]:
        """The base flow, frame speed and wall-to-wall density drop that this flow has, detached.

        They came from the problem's tensors and functions, which may have changed since.
        """
        values = {name: getattr(self._scheme, name) for name in ("frame", "base_flow", "drop")}
        return {name: value.detach() for name, value in values.items() if value is not None}

    def __deepcopy__(self, memo: Any) -> "SteppedFlow":
        return self.detach()

    def __reduce__(self) -> Any:
        flow, scheme = self.detach(), self._scheme
        parts = flow._state, flow.t, flow._parameters, flow._acts, flow._drift
        return _unpickled, (type(scheme), scheme.setup, scheme.physics, self._profiles(), *parts)

    def samples(self) -> Samples:
        """Sample the velocity perturbation and the density over the whole channel.

        Returns:
            The fields `u`, `v`, `rho` and, in 3D, `w`, with their coordinates `x`, `y` and `z`.
                Fields are float64 tensors of shape (len(y), len(x)) or (len(z), len(y), len(x)),
                and carry no gradient.

        Raises:
            InputError: If the batch has more than one flow. Select one with `flow[n]`.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> fields = problem.start().samples()
            >>> fields.rho.shape == (len(fields.y), len(fields.x))
            True
        """
        if len(self) > 1:
            raise InputError(f"This takes one flow, not a batch of {len(self)}: use flow[n].")
        return snapshots.of_state(self._scheme, self._state, self.t)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fields of `samples` to a NumPy file, for `base_state` or for another program.

        The file has the format of a run folder's final.npz (docs/outputs.md).

        Args:
            path: The file's name, which must end in .npz.

        Raises:
            InputError: If the name has another ending, or the batch has more than one flow.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24)
            >>> flow = problem.start(problem.random_control())
            >>> problem.advance(flow, 0.5).save("flow.npz")
            >>> problem.replace(base_state="flow.npz").start()
            Flow(t=0, batch of 1)
        """
        if (file := Path(path).expanduser()).suffix != ".npz":
            raise InputError(f"{path} must end in .npz. To keep a Flow exactly, pickle it.")
        arrays.write_samples(file, self.samples())


@isolation.eager
def _unpickled(
    kind: type[Scheme],
    setup: Setup,
    physics: Physics,
    held: Any,
    state: Tensor,
    *parts: Any,
) -> SteppedFlow:
    """Rebuild a pickled `SteppedFlow`. Pickles hold this function's name, so it must stay."""
    if isinstance(walls := setup.model, Boundary):  # an earlier format, in order psi, rho, chi
        setup = setup._replace(model=physics.model.with_walls_sliding(walls.sliding))
        state = state[[0, 2, 1]] if physics.lz else state
    with torch.no_grad():
        scheme = shared_scheme(kind, setup).with_flow(physics).having(**held)
        return SteppedFlow(scheme, state, *parts)


def start(solver: Solver, space: Control, batch: Tensor | None) -> SteppedFlow:
    """Make the flows at t = 0 for `Problem.start`: one for each control in `batch`.

    `space` converts controls to fields. If `batch` is None, the result is one uncontrolled flow.
    """
    if batch is not None and not checks.members(batch).isfinite().all():
        raise InputError("The control holds NaN or infinity.")
    state = solver.origin() if batch is None else solver.start(space, batch)
    scheme, plan = solver.scheme, batch.clone() if space.is_forcing and batch is not None else None
    if solver.physics.fixed:  # the walls keep their densities, even if `density` changes
        scheme = scheme.having(drop=solver.physics.drop)
    return SteppedFlow(scheme, state, 0.0, scheme.parameters(), Acts(plan=plan))


def _mismatch(scheme: Scheme, flow: SteppedFlow) -> str:
    """Name a setting, such as "re", that bars `flow` from being advanced with `scheme`.

    It is one in which the problem that made the flow differs. The result is '' if there is none.
    """
    own = flow._scheme
    if own.physics is scheme.physics:
        return ""
    if type(own) is not type(scheme) or own.setup != scheme.setup:
        return "grid, model, walls, precision or kernels"
    for name in (
        scheme.physics.parameter_names + _DYNAMICS + _PLANNED * (flow._acts.plan is not None)
    ):
        pair = getattr(own.physics, name), getattr(scheme.physics, name)
        if not any(map(callable, pair)) and pair[0] != pair[1]:
            return name
    if not torch.allclose(own.physics.velocity(own.y), scheme.physics.velocity(own.y)):
        return "base_flow"
    for name, values in own.physics.wall_values().items():
        if not torch.allclose(values, scheme.physics.wall_values()[name]):
            return "density" if name == "rho" else name
    return ""


def state_of(flow: SteppedFlow, scheme: Scheme) -> Tensor:
    """The coefficients of `flow`, shifted into the moving frame of `scheme`.

    The frame moves with the mean of the base flow, so it differs if an optimiser has changed that.
    Raises `InputError` if the flow belongs to another problem.
    """
    if what := _mismatch(scheme, flow):
        raise InputError(
            f"This Flow belongs to a problem with another {what}. To go on from it here, use "
            "problem.replace(base_state=flow).start()."
        )
    if not flow.t or isinstance(scheme.physics.base_flow, str):
        return flow._state
    return scheme.shifted(flow._state, flow.t * (scheme.frame - flow._scheme.frame))


class ActionRamp:
    """The forcing during one `Problem.advance`: linear in time, from one action to the next.

    Its clock starts at 0, so one ramp serves every advance of the same duration. What it adds to
    d(state)/dt is linear in the two actions, for each Fourier mode. If the flow's parameters are
    `constant` and the advance is short, that linear map is tabulated, which is several times as
    fast.
    """

    def __init__(self, space: Forcing, span: Span, constant: bool) -> None:
        scheme = space.scheme
        self.space = type(space)(scheme, space.dt, (0.0, span.end))
        self._drift = 1j * scheme.lattice.kx[self.space.held] * scheme.frame
        self._moves, self._times = not constant or bool(self._drift.abs().max() > 1e-15), span.times
        self._table, inputs, modes = None, 4 * space.channels, len(self.space.held)
        if constant and 12 * span.steps * inputs * modes * scheme.functions <= _TABLED:
            with isolation.constants():
                units = torch.view_as_complex(
                    scheme.cast(torch.eye(inputs)).view(inputs, 2, -1, 1, 2)
                )
                units = units.expand(-1, -1, -1, modes)
                parameters = scheme.parameters()
                table: Any = self.space.source(
                    self.space.from_actions(units), span.times, parameters
                )
                self._shape = table.shape[:4] + table.shape[6:]
                self._table = table.movedim((5, 4), (0, 1)).flatten(2).contiguous()

    def source(self, first: Any, last: Any, t: float) -> Any:
        """Make the function that gives the forcing's part of d(state)/dt during one advance.

        The forcing goes linearly from the action `first`, at time `t`, to the action `last`. One of
        the two may be None, for zero. The function takes times since `t`, and the flow's
        parameters.
        """
        ends = 0 * last if first is None else first, 0 * first if last is None else last
        actions = torch.stack(ends, 1)
        if t and self._moves:  # the solver's frame has moved on
            actions = actions * self.space.scheme.cast(torch.exp(t * self._drift))
        return partial(self._source, actions)

    def _source(self, actions: Tensor, times: Tensor, parameters: Parameters) -> Tensor | None:
        if self._table is None or not times.equal(self._times):
            return self.space.source(self.space.from_actions(actions), times, parameters)
        pairs = torch.view_as_real(actions).permute(3, 0, 1, 2, 4).flatten(2)
        source = torch.bmm(pairs, self._table).unflatten(2, self._shape)
        return source.movedim((0, 1), (5, 4)).contiguous()


def _ramp(solver: Solver, space: Forcing, duration: float) -> ActionRamp:
    """Make the object that varies a forcing linearly between two actions over `duration`.

    The solver caches it, unless Re, Pe or U(y) is a tensor or function, and so may change.
    """
    physics, span = solver.physics, solver.between(0, duration)
    if any(
        callable(x) or isinstance(x, Tensor) for x in (physics.re, physics.pe, physics.base_flow)
    ):
        return ActionRamp(space, span, constant=False)
    return solver.kept("ramp", span, partial(ActionRamp, space, span, constant=True))


def _drive(
    ramp: ActionRamp, space: Any, acts: Acts, action: Tensor | None, t: float
) -> Drive | None:
    """Build the total forcing for one `Problem.advance` from time `t`; None if there is none.

    It goes linearly from the previous action to `action`, and adds any forcing that was given to
    `Problem.start`. Its times are measured from `t`.
    """
    sources = [] if acts.last is action is None else [ramp.source(acts.last, action, t)]
    if acts.plan is not None:
        sources.append(lambda times, parameters: space.source(acts.plan, t + times, parameters))

    def total(times: Tensor, parameters: Parameters) -> Tensor | None:
        parts = [part for source in sources if (part := source(times, parameters)) is not None]
        return reduce(torch.add, parts) if parts else None

    return Drive(ramp.space.held, total, None) if sources else None


def advance(
    solver: Solver, space: Control, flow: Flow, duration: float, action: Any, running: Any = None
) -> tuple[SteppedFlow, Tensor]:
    """Integrate `flow` for `duration`, as `Problem.advance` describes, splitting steps if need be.

    Returns the later flow, and the time integral of `running`, an optional function of a `Flow`.
    """
    scheme, duration = space.scheme, checks.fixed("duration", duration)
    if not isinstance(flow, SteppedFlow):
        raise InputError("advance takes a Flow that problem.start or problem.advance returned.")
    first = state_of(flow, scheme)
    if duration < _SHORTEST:
        raise InputError(f"duration={duration:g} is too short: give {_SHORTEST:g} or more.")
    resolution.check_steps("duration", duration, solver.grid.dt)
    drive = None
    if isinstance(space, Forcing):
        ramp = _ramp(solver, space, duration)
        if action is not None:
            # The backward pass may read it, after the caller has changed it.
            action = ramp.space.action(checks.tensor("The action", action).clone())
            if len(action) != len(flow):
                if 1 not in (len(action), len(flow)):
                    raise InputError(
                        f"The action has a batch of {len(action)}, the flow of {len(flow)}."
                    )
                if len(action) > 1:
                    first = state_of(flow := flow[[0] * len(action)], scheme)
                action = action.expand(len(flow), -1, -1)
        drive = _drive(ramp, space, flow._acts, action, flow.t)
    elif action is not None:
        raise InputError("An action needs control=wall, force or heating.")
    parameters, scheme = scheme.parameters(), scheme.having(drop=flow._scheme.drop)

    def rates(span: Span, states: Sequence[Tensor], steps: range) -> Tensor:
        each = flows(scheme, states, steps, lambda n: flow.t + span.time(n), parameters)
        return torch.stack(list(map(running, each)), -1)

    # A dt that the user gave is split only if the flow blows up, or if an action drives the flow:
    # the user could not know how strong the actions would be.
    acted = action is not None or flow._acts.last is not None
    limit = STEP_LIMIT if acted or solver.retries > 0 else math.inf
    for split in _SPLITS:
        span, accuracy = solver.between(0, duration, split), Accuracy(age=flow.t)
        state, integral = solver.advance(
            first, span, drive, running=running and partial(rates, span), accuracy=accuracy
        )
        if accuracy.blow_up is None and accuracy.step_error <= limit:
            break
    if accuracy.blow_up is not None:
        remedy = "weaken the action, or raise" if acted else "lower dt, or raise k0 or"
        raise DivergenceError(
            f"The flow blew up before t = {accuracy.blow_up:.4g}, even with a step of "
            f"{span.dt:.3g}: {remedy} forcing_rms, from which the default grid and step follow."
        )
    if split > 1:
        warnings.warn(
            f"The flow is too strong for dt={solver.grid.dt:.3g}, so shorter steps are taken where "
            f"need be. That is slow: lower dt{', or raise forcing_rms' * acted}.",
            stacklevel=2,
        )
    accuracy.drift += flow._drift
    solver.warn(accuracy)
    acts, drift = flow._acts._replace(last=action), float(accuracy.drift.max())
    return SteppedFlow(scheme, state, flow.t + duration, parameters, acts, drift), integral
