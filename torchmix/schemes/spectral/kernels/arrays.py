"""What the kernels read and write.

Vector lanes run across y > 0: a *slab* is `LANES` such rows of one member of the batch. A field is
split into its *halves*, the parts even and odd in y. A *column* is one mode of one member. Arrays
whose shape ends in "pair" end in (2, LANES): a complex vector, or the rows at y and at -y.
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


class Tables(NamedTuple):
    """Constants of a grid. `values` and `tests` have an array for each unknown of a state."""

    values: Any  # (derivative, parity, function, row)
    tests: Any  # (derivative, parity, row, function): weighted, for coming back from the grid
    stokes: Any  # (parity, mode, function, streamfunction)
    twins: Any  # (mode,): the first with its wavenumber, whose matrices and weights are in cache
    reach: Any  # (mode,): how many streamfunctions it uses
    free: Any  # (field, function): 0 for those that a wall prescribes, else 1
    waves: Any  # (mode, 5): k, kx, kz, cos, sin
    where: Any  # (kx, z, 2): the process and place of the mode that a line along z holds, or -1
    signs: Any  # (kx, z): -1 where it holds that mode's conjugate, else 1
    owner: Any  # `where`, without the conjugates
    along: fft.Plan
    across: fft.Plan
    functions: int
    rows: int


class Work(NamedTuple):
    """What the threads of one stepper share."""

    weights: Any  # (weight, field, parity, mode, function)
    base_flow: Any  # (slab, pair)
    forced: Any  # (mode,): its place in a source, or -1
    strengths: Any  # (term,): those of linear terms are scaled as the transforms scale a product
    terms: Any  # (4, *state)
    # Spectra (slab, field, half, mode, pair) on their way to the grid and back. The two in the
    # middle have a first axis of processes. For one process, all four are the same memory.
    sent: Any
    arrived: Any
    leaving: Any
    returned: Any
    direct: Any  # (slab, field, half, mode, pair): what the linear terms read, which skips the grid
    planes: Any  # (plane, field, half, kx, z, pair): each holds a slab, transformed in z alone
    on_base_flow: Any  # (slab, z, pair)
    calls_begun: Any  # (1,)


class Scratch(NamedTuple):
    """What each thread has to itself."""

    stage: Any  # (field, parity, GROUP, 2, function)
    stream: Any  # (parity, GROUP, 2, streamfunction)
    profiles: Any  # (profile, half, GROUP, 2, row)
    lines: Any  # (field, points, pair)


class Step(NamedTuple):
    """The arguments of one step. States have shape (field, parity, member, mode, 2, function).

    For several steps, all but `start` have the step as one more axis, the first.
    """

    start: Any
    result: Any
    record: Any  # (4 or 0, slab, z, x, field, pair): the flow on the grid at each stage
    source: Any  # (3 or 0, field, parity, member, forced mode, 2, function), or its gradient
    second: tuple[
        Any, ...
    ]  # a `SecondOrderRecords`, laid out as `record`; () in the first-order kernels


class Context(NamedTuple):
    """What a task works on. `form` and `adjoint` are constants of the compiled code."""

    form: WeakForm
    adjoint: bool
    tables: Tables
    work: Work
    own: Scratch
    step: Step

    def strengths(self, terms: list[Term]) -> Strengths:
        """The strength of each of `terms`, in a register; ONE where it need not be applied."""
        every, quadratic = self.form.model.terms, self.form.quadratic
        return {
            term: ONE
            if term in quadratic and not term.has_strength
            else self.work.strengths[every.index(term)]
            for term in terms
        }


def zeros(shape: tuple[int, ...], dtype: Any) -> Any:
    array = empty(shape, dtype)
    array.fill(0)
    return array


def tables(operators: Operators) -> Tables:
    lattice, dtype = operators.lattice, operators.free.numpy().dtype
    rows = len(operators.weights) // 2
    along, across = map(fast_length, lattice.counts)

    def upper(table: Tensor) -> Tensor:
        """(derivative, y, parity * function) as (derivative, parity, row, function)."""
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
    return Tables(
        values=tuple(aligned(upper(table).mT) for table in operators.bases),
        tests=tuple(aligned(upper(table * weights)) for table in operators.bases),
        stokes=operators.stokes.numpy(),
        twins=firsts[which],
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


def scratch(form: WeakForm, tables: Tables) -> Scratch:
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
