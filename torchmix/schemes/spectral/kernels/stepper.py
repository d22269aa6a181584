"""The kernels as an `etdrk4.Engine`: their work arrays, and their threads."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.processes import exchange, team
from torchmix.schemes.base import Second
from torchmix.schemes.spectral import fluxes
from torchmix.schemes.spectral.kernels import arrays, compiling, tasks
from torchmix.schemes.spectral.operators import LANES, Operators, padded

_SHARE = 10_000  # bytes of state that are worth a thread
_STRIDE_BYTES = 2**21  # of the states of one call: Python then costs little, and Ctrl-C is prompt
_TINY = 5e-324


@cache
def _thread(process: int, number: int) -> ThreadPoolExecutor:
    """Each process has its own, since a fork loses them."""
    return ThreadPoolExecutor(1, "torchmix")


def _spectra(operators: Operators, slabs: int, own: int, dtype: Any) -> list[tuple[Any, Any]]:
    """For the flow's side and the test field's: spectra divided by mode, and divided by slab."""
    lattice = operators.lattice
    shapes = [
        (side.counts[lattice.spanwise], 2, lattice.widest, 2, LANES) for side in fluxes.sides(False)
    ]
    if team.size() == 1:
        return [(spectra := arrays.empty((slabs, *shapes[1]), dtype), spectra[None])] * 2
    return [
        (arrays.zeros((slabs, *shape), dtype), arrays.zeros((team.size(), own, *shape), dtype))
        for shape in shapes
    ]


class Fused:
    def __init__(
        self,
        tables: arrays.Tables,
        records: arrays.Records,
        batch: int,
        operators: Operators,
        ri: float,
        base_flow: Tensor,
        weights: Tensor,
        forced: Tensor,
    ) -> None:
        self._tables, dtype, rows = tables, tables.free.dtype, tables.rows
        fields, (modes, functions) = len(tables.values), tables.stokes.shape[1:3]
        (kx, z), x = tables.signs.shape, len(tables.along.roots)
        sides = np.zeros((2, padded(rows)), dtype)
        sides[:, :rows] = base_flow.numpy()[rows:], base_flow.numpy()[rows - 1 :: -1]
        sides = np.tile(sides.reshape(2, -1, LANES).transpose(1, 0, 2), (batch, 1, 1))
        slabs, own = len(sides), exchange.own(len(sides))
        places = np.full(modes, -1, np.int64)
        places[forced.numpy()] = range(len(forced))
        self._on_base_flow = arrays.zeros((slabs, z, 2, LANES), dtype)
        shared = {
            "weights": weights.numpy(),
            "base_flow": sides[own].copy(),
            "forced": places,
            "buoyancy": np.array([-4 * x * z * ri], dtype),
            "terms": arrays.empty((4, fields, 2, batch, modes, 2, functions), dtype),
            "lifts": arrays.empty((slabs, 2, modes, 2, LANES), dtype),
            "plane": arrays.empty((z, fluxes.TEST.counts[fields - 2], 2, kx, 2, LANES), dtype),
            "on_base_flow": self._on_base_flow[own],
            "calls_begun": np.zeros(1, np.int64),
        }
        flow, test = _spectra(operators, slabs, len(sides[own]), dtype)
        self._work = [  # forwards, and for the adjoint
            arrays.Work(sent=a[0], arrived=a[1], leaving=b[1], returned=b[0], **shared)
            for a, b in ((flow, test), (test, flow))
        ]
        self._terms = list(torch.from_numpy(shared["terms"]))
        plan = tasks.plan(tuple(tables.reach.tolist()), batch, len(sides[own]), kx, z)
        self._tasks = tasks.parts(plan) if team.size() > 1 else [plan]
        threads = min(torch.get_num_threads(), max(1, self._terms[0].nbytes // _SHARE))
        self._scratch = [arrays.scratch(tables) for _ in range(threads)]
        self._records, self._record = records, (4, len(sides[own]), z, x, fields + 1, 2, LANES)
        self.stride = 1 if team.size() > 1 else max(1, _STRIDE_BYTES // self._terms[0].nbytes)
        self._shares = operators.weights / (x * z)
        self._nothing = np.empty((self.stride, *[0] * 7), dtype)
        self._name, self._calls = f"{fields}D {dtype}", 0

    def new_record(self, steps: int, like: Tensor) -> Tensor:
        return torch.from_numpy(self._records.take((steps, *self._record), self._nothing.dtype))

    def new_strains(self, record: Tensor) -> Tensor:
        shape = *record.shape[:5], fluxes.TEST.counts[len(self._tables.values) - 2], 2, LANES
        return torch.from_numpy(self._records.take(shape, self._nothing.dtype))

    def sweep(
        self,
        adjoint: bool,
        start: Tensor,
        steps: int,
        record: Tensor | None,
        source: Tensor | None,
        on_base_flow: Tensor | None = None,
        second: Second | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        start = start.detach().contiguous()
        result = start.new_empty(1 if adjoint else steps, *start.shape)
        nothing = self._nothing[:steps]
        given = record, source, *(second or ())
        extras = tuple(nothing if x is None else x.detach().numpy() for x in given)
        step = arrays.Step(start.numpy(), result.numpy(), extras[0], extras[1], extras[2:])
        work = self._work[adjoint]
        for n, part in enumerate(self._tasks):
            if n:
                sides = (work.sent, work.arrived) if n % 2 else (work.returned, work.leaving)
                exchange.swap(torch.from_numpy(sides[0]), torch.from_numpy(sides[1]), n % 2 == 1)
            self._run(part, adjoint, step)
        if on_base_flow is not None:
            sums = torch.from_numpy(self._on_base_flow)
            slabs = sums.sum(1).unflatten(0, (start.shape[2], -1)).sum(0)
            upper, lower = slabs.transpose(0, 1).flatten(1)[:, : self._tables.rows]
            on_base_flow += torch.cat([lower.flip(0), upper]) * self._shares
            sums.zero_()
        return result, [start, *self._terms]

    def _run(self, part: Any, adjoint: bool, step: arrays.Step) -> None:
        taken, done = np.zeros((len(step.record) * len(part), 1), np.int64), np.zeros(1, np.int64)
        shared = part, taken, done, adjoint, self._tables, self._work[adjoint], step
        self._calls = call = self._calls + 1
        name = self._name + " second-order" * bool(step.second)
        kernel, errors = compiling.kernel(name, (*shared, self._scratch[0], 0, 0)), []

        def work(thread: int) -> None:
            flushing = _TINY * 1.0 == 0
            try:
                torch.set_flush_denormal(True)  # for this thread: subnormals are very slow
                kernel(*shared, self._scratch[thread], thread, call)
            except Exception as error:  # a bounds check: the other threads must not wait for this
                errors.append(error)
                done[0] = len(taken)
            finally:
                torch.set_flush_denormal(flushing)

        for thread in range(1, len(self._scratch)):
            _thread(os.getpid(), thread).submit(work, thread)
        work(0)
        if errors:
            raise errors[0]
