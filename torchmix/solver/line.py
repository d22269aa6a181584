"""The forcing of one advance: a straight line in time, from one action to the next."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmix.adjoint.sweeps import Span
from torchmix.controls.timed import Timed
from torchmix.support import isolation

_TABLED = 2**21  # the most numbers in a table


class Line:
    """It serves any advance of one duration: its clock starts at 0.

    The source is linear in the two actions, mode by mode. If the flow's parameters are `constant`,
    a short advance looks that map up in a table, which is several times as fast.
    """

    def __init__(self, space: Timed, span: Span, constant: bool) -> None:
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
                numbers = scheme.cast(scheme.physics.number_tensor())
                table: Any = self.space.source(self.space.through(units), span.times, numbers)
                self._shape = table.shape[:4] + table.shape[6:]
                self._table = table.movedim((5, 4), (0, 1)).flatten(2).contiguous()

    def source(self, first: Any, last: Any, t: float) -> Any:
        """`Drive.source`, between two actions of which one may be None, for a start at `t`."""
        ends = 0 * last if first is None else first, 0 * first if last is None else last
        actions = torch.stack(ends, 1)
        if t and self._moves:  # the solver's frame has moved on
            actions = actions * self.space.scheme.cast(torch.exp(t * self._drift))
        return partial(self._source, actions)

    def _source(self, actions: Tensor, times: Tensor, numbers: Tensor) -> Tensor | None:
        if self._table is None or not times.equal(self._times):
            return self.space.source(self.space.through(actions), times, numbers)
        pairs = torch.view_as_real(actions).permute(3, 0, 1, 2, 4).flatten(2)
        source = torch.bmm(pairs, self._table).unflatten(2, self._shape)
        return source.movedim((0, 1), (5, 4)).contiguous()
