"""The Python side of the fused kernels: their work arrays, their threads, and the call to them."""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.processes import exchange, team
from torchmix.schemes.base import SecondOrderRecords
from torchmix.schemes.spectral.kernels import arrays, compiling, tasks
from torchmix.schemes.spectral.operators import LANES, Operators, padded
from torchmix.schemes.spectral.records import RecordPool
from torchmix.schemes.spectral.weak_form import Strengths
from torchmix.support import openmp

_SHARE = 10_000  # the fewest bytes of state per thread, below which another does not pay
# One call takes as many steps as fill this with states: Python costs little, and Ctrl-C is prompt.
_STRIDE_BYTES = 2**21
_KEPT_BYTES = 2**20  # work arrays are reused for smaller states; for larger they cost little
_LARGE = 2**22  # above this many numbers, wait until the last record is free, rather than hold two
_TINY = 5e-324  # a subnormal number, which shows whether a thread flushes those to zero


@cache
def _thread(process: int, number: int) -> ThreadPoolExecutor:
    """The kernels' worker thread `number`, cached by process id, since a fork loses threads."""
    return ThreadPoolExecutor(1, "torchmix")


def _spectra(operators: Operators, slabs: int, own: range, dtype: Any) -> tuple[Any, bool]:
    """Allocate the buffers that carry spectra between the transforms in y and the FFTs.

    Returns, for the flow and for the test field, a pair of arrays: this process's modes of every
    slab (a SIMD vector's worth of grid rows), and every process's modes of its `own` slabs. The
    second result says whether the two are views of the same memory, so that no copy is needed.
    """
    lattice, (rank, size) = operators.lattice, team.share()
    shapes = [
        (len(s.on_grid), 2, lattice.most_modes, 2, LANES) for s in operators.form.sides(False)
    ]
    if size == 1:
        return [(spectra := arrays.empty((slabs, *max(shapes)), dtype), spectra[None])] * 2, True
    # Each process's spectra in turn, and room for a view that starts at this one's first slab
    counts = [(size + 1) * slabs * math.prod(shape) for shape in shapes]
    if (
        memory := exchange.shared_memory(sum(counts) * dtype.itemsize, (lattice, slabs, dtype))
    ) is None:
        sizes = (slabs,), (size, len(own))
        return [[arrays.zeros((*n, *shape), dtype) for n in sizes] for shape in shapes], False
    sides = np.split(np.frombuffer(memory, dtype), counts[:1])
    sides = [side.reshape(-1, *shape) for side, shape in zip(sides, shapes, strict=True)]
    return [
        (side[rank * slabs :][:slabs], side[own.start :][: size * slabs].reshape(size, -1, *shape))
        for side, shape in zip(sides, shapes, strict=True)
    ], True


class Workspace:
    """The fused kernels' work arrays and list of work items, for one batch size.

    Nothing in the arrays outlasts a sweep, so steppers can share them.
    """

    def __init__(self, tables: arrays.KernelTables, operators: Operators, batch: int, threads: int):
        dtype, rows, self.calls = tables.free.dtype, tables.rows, 0
        fields, (modes, functions) = len(tables.values), tables.stokes.shape[1:3]
        (kx, z), x = tables.signs.shape, len(tables.along.roots)
        slabs = batch * padded(rows) // LANES
        own = range(slabs)[exchange.own(slabs)]
        self.on_base_flow = torch.from_numpy(arrays.zeros((slabs, z, 2, LANES), dtype))
        summands = arrays.empty((4, fields, 2, batch, modes, 2, functions), dtype)
        threads = min(threads, max(1, summands[0].nbytes // _SHARE))
        planes = threads if z > 1 and threads <= len(own) else 1
        odd = z | 1  # so that a plane's lines spread over the cache
        sides = operators.form.sides(False)
        plane = max(len(side.on_grid) for side in sides), 2, kx, odd, 2, LANES
        direct = max(len(side.direct) for side in sides), 2, modes, 2, LANES
        shared = {
            "summands": summands,
            "direct": arrays.empty((slabs, *direct), dtype),
            "planes": arrays.empty((planes, *plane), dtype),
            "on_base_flow": self.on_base_flow.numpy()[own.start : own.stop],
            "calls_begun": np.zeros(1, np.int64),
        }
        (flow, test), self.shared = _spectra(operators, slabs, own, dtype)
        self.work = [  # forwards, and for the adjoint
            {"sent": a[0], "arrived": a[1], "leaving": b[1], "returned": b[0], **shared}
            for a, b in ((flow, test), (test, flow))
        ]
        self.summands = list(torch.from_numpy(summands))
        task_list = tasks.task_list(tuple(tables.reach.tolist()), batch, len(own), kx, z, threads)
        self.tasks = tasks.parts(task_list) if team.size() > 1 else [task_list]
        self.scratch = [arrays.scratch(operators.form, tables) for _ in range(threads)]
        self.record = 4, len(own), z, x, len(operators.form.flow.on_grid), 2, LANES
        self.stride = 1 if team.size() > 1 else max(1, _STRIDE_BYTES // self.summands[0].nbytes)
        self.nothing = np.empty((self.stride, *[0] * 7), dtype)
        # The row of the grid that each lane of each slab has; for padding, the nearest one
        upper = np.minimum(np.arange(padded(rows)), rows - 1).reshape(-1, 1, LANES)
        self.rows = np.tile(np.hstack([rows + upper, rows - 1 - upper]), (batch, 1, 1))[own]


class Kernels:
    """The constants and memory that the compiled time steps on one grid share.

    Calling it makes a `FusedEngine`, which takes the steps. Give the batch size, and then that
    class's `strengths`, `base_flow`, `weights` and `forced`.
    """

    def __init__(self, operators: Operators) -> None:
        self.operators, self.tables = operators, arrays.tables(operators)
        self.records, self._last = RecordPool(), threading.local()

    def __call__(self, batch: int, *flow: Any) -> "FusedEngine":
        key = batch, torch.get_num_threads(), os.getpid()
        if (space := getattr(self._last, "spaces", {}).get(key)) is None:
            space = Workspace(self.tables, self.operators, *key[:2])
            kept = team.size() == 1 and space.summands[0].nbytes < _KEPT_BYTES
            self._last.spaces = {key: space} if kept else {}  # processes allocate together
        return FusedEngine(self, space, *flow)


class FusedEngine:
    """Takes exponential Runge-Kutta steps, several in each call, with code compiled by Numba.

    It implements `etdrk4.Engine`. `base_flow` is U at the nodes, less the speed of the frame.
    `weights` comes from `etdrk4.weights`, and `forced` has the indices of the Fourier modes that a
    forcing drives.
    """

    def __init__(
        self,
        kernels: Kernels,
        space: Workspace,
        strengths: Strengths,
        base_flow: Tensor,
        weights: Tensor,
        forced: Tensor,
    ) -> None:
        self._tables, self._records = (tables := kernels.tables), kernels.records
        self._space, self.stride, dtype = space, space.stride, space.nothing.dtype
        self._points, self._shares = math.prod(space.record[2:4]), kernels.operators.weights
        places = np.full(len(tables.reach), -1, np.int64)
        places[forced.numpy()] = np.arange(len(forced))
        own = weights.numpy(), base_flow.numpy()[space.rows], places
        self._form = form = kernels.operators.form
        scale = dict.fromkeys(form.linear, 4 * self._points)
        scaled = np.array([scale.get(term, 1) * x for term, x in strengths.items()], dtype)
        self._work = [arrays.Work(*own, scaled, **shared) for shared in space.work]
        self._precision = f"float{8 * dtype.itemsize}"

    def new_record(self, steps: int, like: Tensor) -> Tensor:
        return self._on_grid(steps, *self._space.record)

    def new_test_record(self, record: Tensor) -> Tensor:
        return self._on_grid(*record.shape[:5], len(self._form.test.on_grid), 2, LANES)

    def _on_grid(self, *shape: int) -> Tensor:
        """Take from the pool an uninitialised array of `shape`, to store fields on the grid in."""
        if math.prod(shape) > _LARGE:  # a thread that waits for work still holds the last record
            wait([_thread(os.getpid(), n).submit(int) for n in range(1, len(self._space.scratch))])
        return torch.from_numpy(self._records.take(shape, self._space.nothing.dtype))

    def sweep(
        self,
        adjoint: bool,
        start: Tensor,
        steps: int,
        record: Tensor | None,
        source: Tensor | None,
        on_base_flow: Tensor | None = None,
        second: SecondOrderRecords | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        start = start.detach().contiguous()
        nothing, sums = self._space.nothing[:steps], self._space.on_base_flow
        # NumPy allocates: Torch's aligned blocks do not fit the gaps of freed ones, so the heap
        # would grow.
        shape = 1 if adjoint else steps, *start.shape
        result = torch.from_numpy(arrays.empty(shape, nothing.dtype))
        if on_base_flow is not None:
            sums.zero_()
        given = record, source, *(second or ())
        extras = tuple(nothing if x is None else x.detach().numpy() for x in given)
        step = arrays.Step(start.numpy(), result.numpy(), extras[0], extras[1], extras[2:])
        work = self._work[adjoint]
        if not team.leads():  # its placeholder for the mean mode may hold an earlier sweep's data
            work.returned[:, :, :, 0] = 0
        for n, part in enumerate(self._space.tasks):
            if n and self._space.shared:
                exchange.wait()
            elif n:
                sides = (work.sent, work.arrived) if n % 2 else (work.returned, work.leaving)
                exchange.swap(torch.from_numpy(sides[0]), torch.from_numpy(sides[1]), n % 2 == 1)
            self._run(part, adjoint, step)
        if on_base_flow is not None:
            slabs = sums.sum(1).unflatten(0, (start.shape[2], -1)).sum(0)
            upper, lower = slabs.transpose(0, 1).flatten(1)[:, : self._tables.rows]
            on_base_flow += torch.cat([lower.flip(0), upper]) * self._shares / self._points
        return result, [start, *self._space.summands]

    def _run(self, part: Any, adjoint: bool, step: arrays.Step) -> None:
        """Call the compiled kernel on all the threads, for each time step whose arrays `step` has.

        `part` lists the work items to run: a whole step's or, under torchrun, those between two
        exchanges of data.
        """
        taken, done = np.zeros((len(step.record) * len(part), 1), np.int64), np.zeros(1, np.int64)
        shared = part, taken, done, adjoint, self._tables, self._work[adjoint], step
        self._space.calls = call = self._space.calls + 1
        scratch = self._space.scratch
        variant = self._precision + " second-order" * bool(step.second)
        kernel, errors = compiling.kernel(self._form, variant, (*shared, scratch[0], 0, 0)), []

        def work(thread: int) -> None:
            flushing = _TINY * 1.0 == 0
            try:
                torch.set_flush_denormal(True)  # for this thread: subnormals are very slow
                kernel(*shared, scratch[thread], thread, call)
            except Exception as error:  # a bounds check: the other threads must not wait for this
                errors.append(error)
                done[0] = len(taken)
            finally:
                torch.set_flush_denormal(flushing)

        if len(scratch) > 1:  # Torch's idle threads would spin for milliseconds on our cores
            openmp.end_idle_threads()
        for thread in range(1, len(scratch)):
            _thread(os.getpid(), thread).submit(work, thread)
        work(0)
        if errors:
            raise errors[0]
