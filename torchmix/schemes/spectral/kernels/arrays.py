"""The layout of the arrays that the fused kernels read and write.

The lanes of a SIMD vector run across the grid rows with y > 0: a *slab* is `LANES` such rows of one
member of the batch. A spectrum is split by *parity*, into its parts even and odd in y. A *column*
is one Fourier mode of one member. Arrays whose shape ends in "pair" end in (2, LANES): a complex
vector, or the rows at y and at -y.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmix.grid.lattice import fast_length
from torchmix.model.terms.base import Term
from torchmix.schemes.spectral.kernels import fft
from torchmix.schemes.spectral.operators import LANES, Operators, padded
from torchmix.schemes.spectral.records import empty
from torchmix.schemes.spectral.weak_form import Strengths, WeakForm
from torchmix.support.symbols import ONE

GROUP = 8  # columns that go through the transforms in y together


class KernelTables(NamedTuple):
    """The constants of one grid, as the fused kernels read them.

    `values` and `tests` hold the basis functions at y > 0, in an array for each unknown of a state.
    """

    values: Any  # (derivative, parity, function, row)
    tests: Any  # (derivative, parity, row, function): weighted, for coming back from the grid
    stokes: Any  # (parity, mode, function, streamfunction)
    same_k: Any  # (mode,): the first mode of equal |k|, whose matrices are in cache already
    reach: Any  # (mode,): how many of the shared streamfunctions the mode uses
    free: Any  # (field, function): 0 for those that a wall prescribes, else 1
    waves: Any  # (mode, 5): k, kx, kz, cos, sin
    where: Any  # (kx, z, 2): the process and place of the mode that a line along z holds, or -1
    signs: Any  # (kx, z): -1 where it holds that mode's conjugate, else 1
    owner: Any  # `where`, without the conjugates
    along: fft.FFTPlan  # for x
    across: fft.FFTPlan  # for z
    functions: int  # the number of basis functions of each parity
    rows: int  # the number of grid rows with y > 0


class Work(NamedTuple):
    """The coefficients and work arrays that all threads of one fused stepper share."""

    weights: Any  # (weight, field, parity, mode, function)
    base_flow: Any  # (slab, pair)
    forced: Any  # (mode,): the mode's index in a source, or -1 if it is not forced
    strengths: Any  # (term,): those of linear terms are scaled as the transforms scale a product
    summands: Any  # (4, *state): the tendency at each Runge-Kutta stage
    # Spectra (slab, field, parity, mode, pair) on their way to the grid and back. The two in the
    # middle have a first axis of processes. For one process, all four are the same memory.
    sent: Any
    arrived: Any
    leaving: Any
    returned: Any
    direct: Any  # (slab, field, parity, mode, pair): what the linear terms read, off the grid
    planes: Any  # (plane, field, parity, kx, z, pair): a slab each, transformed in z alone
    on_base_flow: Any  # (slab, z, pair): running sums for dJ/dU
    calls_begun: Any  # (1,): counts the calls of the kernel, for threads that wait for the next


class Scratch(NamedTuple):
    """The work arrays that each thread of the fused kernels has to itself."""

    stage: Any  # (field, parity, GROUP, 2, function)
    stream: Any  # (parity, GROUP, 2, streamfunction)
    profiles: Any  # (profile, parity, GROUP, 2, row)
    lines: Any  # (field, points, pair)


class Step(NamedTuple):
    """The inputs and outputs of one time step of the fused kernels.

    States have shape (field, parity, member, mode, 2, function). For several steps, all but `start`
    have the step as one more axis, the first. An array that is not given has a length of 0.
    """

    start: Any
    result: Any
    record: Any  # (4 or 0, slab, z, x, field, pair): the flow on the grid at each stage
    source: Any  # (3 or 0, field, parity, member, forced mode, 2, function), or its gradient
    # The two `SecondOrderRecords`, laid out as `record`; () in the first-order kernels
    second: tuple[Any, ...]


class Context(NamedTuple):
    """All the arrays that a thread of the compiled time step reads and writes, in one tuple.

    `form`, the model's weak form, and `adjoint` are constants of the compiled code.
    """

    form: WeakForm
    adjoint: bool
    tables: KernelTables
    work: Work
    own: Scratch
    step: Step

    def strengths(self, terms: list[Term]) -> Strengths:
        """Load the factor that multiplies each of the model's `terms`, in the compiled code.

        A quadratic term that has no such factor gets the symbol ONE, which costs no multiplication.
        """
        every, quadratic = self.form.model.terms, self.form.quadratic
        return {
            term: ONE
            if term in quadratic and not term.has_strength
            else self.work.strengths[every.index(term)]
            for term in terms
        }


def zeros(shape: tuple[int, ...], dtype: Any) -> Any:
    """A NumPy array of zeros that starts on a cache line."""
    array = empty(shape, dtype)
    array.fill(0)
    return array


def tables(operators: Operators) -> KernelTables:
    """Lay out a grid's `operators` for the fused kernels, as aligned and padded NumPy arrays."""
    lattice, dtype = operators.lattice, operators.free.numpy().dtype
    rows = len(operators.weights) // 2
    along, across = map(fast_length, lattice.counts)

    def upper(table: Tensor) -> Tensor:
        """Keep the rows y > 0 of a basis, padded, as (derivative, parity, row, function)."""
        table = table[:, rows:].unflatten(2, (2, -1)).transpose(1, 2)
        return torch.nn.functional.pad(table, (0, 0, 0, padded(rows) - rows))

    def aligned(tensor: Tensor) -> Any:
        array = empty(tuple(tensor.shape), dtype)
        array[...] = tensor.numpy()
        return array

    weights = operators.weights[:, None] / (2 * along * across)  # `lines` doubles what it gathers
    where, signs = (part.T for part in lattice.unshared.plane(across))
    where = np.stack(lattice.homes, 1)[where]
    used = (operators.stokes != 0).any(2).any(0).numpy()
    _, firsts, which = np.unique(lattice.k.numpy(), return_index=True, return_inverse=True)
    return KernelTables(
        values=tuple(aligned(upper(table).mT) for table in operators.bases),
        tests=tuple(aligned(upper(table * weights)) for table in operators.bases),
        stokes=operators.stokes.numpy(),
        same_k=firsts[which],
        reach=used.shape[1] - used[:, ::-1].argmax(1),
        free=operators.free.flatten(1).numpy(),
        waves=aligned(torch.stack([lattice.k, lattice.kx, lattice.kz, *lattice.direction], 1)),
        where=np.where(signs[..., None] == 0, -1, where).copy("C"),
        signs=signs.astype(dtype, "C"),
        owner=np.where(signs[..., None] == 1, where, -1).copy("C"),
        along=fft.plan(along, dtype),
        across=fft.plan(across, dtype),
        functions=operators.functions,
        rows=rows,
    )


def scratch(form: WeakForm, tables: KernelTables) -> Scratch:
    """Allocate one thread's private work arrays."""
    fields, dtype = len(tables.values), tables.free.dtype
    functions, streams = tables.stokes.shape[2:]
    profiles = max(len(side.profiles) for side in form.sides(False))
    lines = max(len(side.on_grid) for side in form.sides(False))
    points = len(tables.along.roots) + 1  # one more spreads the lines over the cache
    return Scratch(
        stage=zeros((fields, 2, GROUP, 2, functions), dtype),
        stream=zeros((2, GROUP, 2, streams), dtype),
        profiles=zeros((profiles, 2, GROUP, 2, padded(tables.rows)), dtype),
        lines=zeros((lines, points, 2, LANES), dtype),
    )
