"""The kernels as an `etdrk4.Engine`: their work arrays, and their threads."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.schemes.spectral.kernels import arrays, compiling, tasks
from torchmix.schemes.spectral.operators import LANES, Operators, padded

_SHARE = 10_000  # bytes of state that are worth a thread
_TINY = 5e-324


@cache
def _thread(process: int, number: int) -> ThreadPoolExecutor:
    """Each process has its own, since a fork loses them."""
    return ThreadPoolExecutor(1, "torchmix")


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
        (kx, z), x = tables.where.shape, len(tables.along.roots)
        slabs, spectra = batch * padded(rows) // LANES, 4 * (fields - 1)
        sides = np.zeros((2, padded(rows)), dtype)
        sides[:, :rows] = base_flow.numpy()[rows:], base_flow.numpy()[rows - 1 :: -1]
        self._shape = fields, 2, batch, modes, 2, functions
        self._record = 4, slabs, z, x, fields + 1, 2, LANES
        self._shares = operators.weights / (x * z)
        places = np.full(modes, -1, np.int64)
        places[forced.numpy()] = range(len(forced))
        self._work = arrays.Work(
            weights=weights.numpy(),
            base_flow=sides.reshape(2, -1, LANES).transpose(1, 0, 2).copy(),
            forced=places,
            steps_begun=np.zeros(1, np.int64),
            buoyancy=np.array([-4 * x * z * ri], dtype),
            terms=arrays.empty((4, *self._shape), dtype),
            spectra=arrays.empty((slabs, spectra, 2, modes, 2, LANES), dtype),
            lifts=arrays.empty((slabs, 2, modes, 2, LANES), dtype),
            plane=arrays.empty((z, spectra, 2, kx, 2, LANES), dtype),
            on_base_flow=arrays.zeros((slabs, z, 2, LANES), dtype),
        )
        self._terms = list(torch.from_numpy(self._work.terms))
        self._tasks = tasks.plan(tuple(tables.reach.tolist()), batch, slabs, kx, z)
        threads = min(torch.get_num_threads(), max(1, self._work.terms[0].nbytes // _SHARE))
        self._scratch = [arrays.scratch(tables) for _ in range(threads)]
        self._records, self._steps = records, 0
        self._nothing = np.empty((0,) * 7, dtype)
        self._name, self._kernel = f"{fields}D {dtype}", None

    def new_record(self, steps: int, like: Tensor) -> Tensor:
        return torch.from_numpy(self._records.take((steps, *self._record), self._nothing.dtype))

    def sweep(
        self,
        adjoint: bool,
        start: Tensor,
        record: Tensor | None,
        source: Tensor | None,
        on_base_flow: Tensor | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        start = start.detach().contiguous()
        result = torch.empty_like(start)
        extras = (self._nothing if x is None else x.detach().numpy() for x in (record, source))
        self._run(adjoint, arrays.Step(start.numpy(), result.numpy(), *extras))
        if on_base_flow is not None:
            sums = torch.from_numpy(self._work.on_base_flow)
            slabs = sums.sum(1).unflatten(0, (start.shape[2], -1)).sum(0)
            upper, lower = slabs.transpose(0, 1).flatten(1)[:, : self._tables.rows]
            on_base_flow += torch.cat([lower.flip(0), upper]) * self._shares
            sums.zero_()
        return result, [start, *self._terms]

    def _run(self, adjoint: bool, step: arrays.Step) -> None:
        counters, errors = np.zeros((2, 8), np.int64), []
        shared = self._tasks, counters, adjoint, self._tables, self._work, step
        self._steps += 1
        kernel: Any = self._kernel or compiling.kernel(self._name, (*shared, self._scratch[0], 0))
        self._kernel = kernel

        def work(scratch: arrays.Scratch, following: int) -> None:
            flushing = _TINY * 1.0 == 0
            try:
                torch.set_flush_denormal(True)  # for this thread: subnormals are very slow
                kernel(*shared, scratch, following)
            except Exception as error:  # a bounds check: the other threads must not wait for this
                errors.append(error)
                counters[:] = len(self._tasks)
            finally:
                torch.set_flush_denormal(flushing)

        for number, scratch in enumerate(self._scratch[1:]):
            _thread(os.getpid(), number).submit(work, scratch, self._steps + 1)
        work(self._scratch[0], 0)
        if errors:
            raise errors[0]
