"""The transforms from a spectral state to values on the grid, and back, in plain Torch.

    state - shared streamfunctions - even and odd parts - profiles in y - spectra - grid values

A *profile* is an unknown, or one of its y-derivatives, at the nodes. The nodes are symmetric about
y = 0, and each function is even or odd. So the products in y are made for y > 0 alone: the sum of
the two parities is then the upper half of the channel, and their difference the mirror image of the
lower. A stack of profiles or of spectra is thus *folded*, as (field, upper or lower, row, mode),
where the rows run over y > 0 and, within that, over the batch.

Each link is a Torch operation or two on whole stacks of fields. They write into work arrays, which
are made once, with their views: on a small grid a view costs as much as a sum. A *column* is the
real or imaginary part of one mode of one member of the batch.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchmix.model.terms.base import Quantity, Value
from torchmix.processes import exchange
from torchmix.schemes.spectral import sums, weak_form
from torchmix.schemes.spectral.operators import Operators
from torchmix.schemes.spectral.sums import Stack, write
from torchmix.support.symbols import named, symbols


def folded(values: Tensor) -> Tensor:
    """Fold `values` at the nodes about y = 0, as (2, y > 0): the upper half, then the lower."""
    lower, upper = values.chunk(2)
    return torch.stack([upper, lower.flip(0)])


def unfolded(values: Tensor) -> Tensor:
    """Unfold (2, y > 0), the upper and the mirrored lower half, to values at ascending nodes."""
    return torch.cat([values[1].flip(0), values[0]])


class TransformMatrices:
    """The constants that take the flow, or the test field, to the grid and back in Torch.

    A *profile* is an unknown, or one of its y-derivatives, at the nodes.

    Attributes:
        count, depth: the number of quantities on the grid, and the number of profiles.
        shares: the quadrature weight of one grid point in each row with y > 0.
        stokes: the Stokes eigenfunctions, as (parity * mode, function, streamfunction).
        values: for each unknown, its basis functions as (parity, derivative * y > 0, function).
        tests: their transposes, times the shares.
        forward, transpose: the operations from the profiles to the quantities' spectra, and back.
        direct: the quantities of the linear terms, as symbolic sums of the profiles.
    """

    def __init__(self, operators: Operators, side: weak_form.Side) -> None:
        self.lattice, self._wave = operators.lattice, operators.wave
        self.shares = shares = folded(operators.weights)[0] / math.prod(self.lattice.dealiased)
        self.stokes = operators.stokes.flatten(0, 1)
        self.count, self.depth = len(side.on_grid), len(side.profiles)
        self.signs = shares.new_tensor([1, -1])[:, None, None]
        # Stacked in the order in which the spectra use them, the profiles need few operations.
        way, unknowns = -1 if side is operators.form.flow else 1, operators.form.unknowns
        self._stacked = sorted(side.profiles, key=lambda p: (unknowns.index(p[0]), way * p[1]))

        self.values, self.tests = [], []
        for unknown, basis in zip(unknowns, operators.bases, strict=True):
            upper = torch.stack([basis[n] for own, n in self._stacked if own == unknown])
            upper = upper[:, len(shares) :].unflatten(2, (2, -1)).movedim(2, 0)
            self.values.append(upper.flatten(1, 2).contiguous())
            self.tests.append((upper * shares[:, None]).flatten(1, 2).mT.contiguous())

        stack = zip(self._stacked, symbols(self.depth), strict=True)
        profiles = named((p, symbol * self._mirror(p)) for p, symbol in stack)
        spectra = weak_form.evaluate(self._wave, side.on_grid + side.direct, profiles)
        self.forward = sums.linear(spectra[: self.count], self._wave.ik, set())
        self.direct = named(zip(side.direct, spectra[self.count :], strict=True))
        self.transpose = self.transposed(zip(side.on_grid, symbols(self.count), strict=True))

    def _mirror(self, profile: weak_form.ProfileKey) -> Tensor:
        """The signs with which a y-derivative of an unknown is stored, for y > 0 and for y < 0.

        `profile` is (unknown, order of the derivative). The lower half of the channel is held as
        its mirror image, in which odd derivatives change sign.
        """
        return self.signs ** profile[1]

    def transposed(
        self, factors: Iterable[tuple[Quantity, Value]], adding: bool = False
    ) -> list[sums.SliceProduct]:
        """Plan the Torch operations that rewrite the weak form in terms of the scheme's unknowns.

        `factors` has what multiplies each quantity of the test field, such as a rate of strain. The
        operations give what multiplies each unknown and each of its y-derivatives. They overwrite
        their results or, with `adding`, add to them.
        """
        found = weak_form.transpose(self._wave, factors)
        stack = [found[profile] * self._mirror(profile) for profile in self._stacked]
        return sums.linear(stack, self._wave.ik, set(range(self.depth * adding)))

    def grid(self, batch: int) -> tuple[int, ...]:
        """The shape of one field on this process's part of the grid: (row, z, x), or (row, x)."""
        rows, (along, across) = exchange.own(2 * len(self.shares) * batch), self.lattice.dealiased
        return rows.stop - rows.start, *[across] * self.lattice.spanwise, along


def _work(like: Tensor, *shape: int) -> Tensor:
    """A zeroed work array of `shape`, which autograd can follow through in-place writes.

    Autograd follows writes into a view only if it saw the view being made.
    """
    array = like.new_zeros(shape)
    return array.requires_grad_().clone() if torch.is_grad_enabled() else array


class _Transform:
    """The work arrays common to the transforms from a spectral state to the grid and back.

    They are sized for states shaped as `like` is.
    """

    def __init__(self, side: TransformMatrices, like: Tensor) -> None:
        self._side = side
        self._batch, self._modes = batch, modes = like.shape[2:4]
        self._pairs = _work(like, side.depth, 2, len(side.shares), batch * modes * 2)
        self.profiles = Stack(torch.view_as_complex(self._pairs.view(side.depth, 2, -1, modes, 2)))
        self._streams = _work(like, 2 * modes, batch * 2, side.stokes.shape[2])
        self._psi = self._as_field(self._streams)

    def _as_field(self, by_mode: Tensor) -> Tensor:
        """View (parity * mode, batch * re/im, function) with the axes of one field of a state."""
        return by_mode.view(2, self._modes, self._batch, 2, -1).transpose(1, 2)


class Outward(_Transform):
    """The transform from a spectral state to values on the dealiased grid, with its work arrays."""

    def __init__(self, side: TransformMatrices, like: Tensor) -> None:
        super().__init__(side, like)
        (rows, columns), first = self._pairs.shape[2:], 0
        self._links = []
        for values in side.values:
            parities = _work(like, 2, values.shape[1], columns)
            both, last = parities.view(2, -1, 1, rows, columns), first + values.shape[1] // rows
            self._links.append((values, parities, both[0], both[1], self._pairs[first:last]))
            first = last
        room = side.lattice.padded_size(side.lattice.dealiased)
        padded = torch.view_as_complex(_work(like, side.count, 2, rows, self._batch, room, 2))
        self._padded, self._mean = padded.flatten(1, 3), padded[0, ..., 0]
        self._spectra = Stack(padded.flatten(2, 3)[..., : self._modes])

    def values(self, state: Tensor, mean: Tensor | None = None) -> Tensor:
        """Evaluate on the grid the fields or derivatives of `state` that quadratic terms use.

        They are stacked on the first axis. `mean` is a base flow to add to u, as (2, y > 0, 1): the
        upper half of the channel, and the mirror image of the lower.
        """
        side, (psi, *rest) = self._side, state.unbind()
        by_mode = psi.transpose(1, 2).reshape(2 * self._modes, 2 * self._batch, -1)
        write(self._streams, torch.bmm, by_mode, side.stokes)
        for field, link in zip([self._psi, *rest], self._links, strict=True):
            functions, parities, even, odd, profiles = link
            write(parities, torch.bmm, functions, field.flatten(1, 3).mT)
            write(profiles, torch.addcmul, even, self._side.signs, odd)
        sums.evaluate(self._side.forward, self._spectra, self.profiles)
        if mean is not None:
            self._mean.add_(mean)
        values = side.lattice.samples(self._padded, side.lattice.dealiased)
        return values.transpose(1, 2) if side.lattice.spanwise else values


class Inward(_Transform):
    """The Galerkin projection of values on the grid, which the caller writes into `products`.

    It is the transpose of `Outward`, weighted by each grid point's share of the volume.
    """

    def __init__(self, side: TransformMatrices, like: Tensor) -> None:
        super().__init__(side, like)
        self.products = Stack(_work(like, side.count, *side.grid(self._batch)))
        self._folded = self._pairs[:, 0], side.signs[..., None], self._pairs[:, 1]
        self._parities = _work(like, 2, side.depth, *self._pairs.shape[2:])
        self._links, self._fields, first = [], [], 0
        for tests in side.tests:
            functions, last = tests.shape[1], first + tests.shape[2]
            moments = _work(like, 2, functions, self._pairs.shape[3])
            self._links.append((moments, tests, self._parities.flatten(1, 2)[:, first:last]))
            self._fields.append(moments.mT.view(2, self._batch, self._modes, 2, functions))
            first = last
        self._stokes = side.stokes.mT
        self._by_mode = _work(like, 2 * self._modes, 2 * self._batch, side.stokes.shape[1])
        self._moments, self._fields[0] = self._fields[0], self._as_field(self._by_mode)

    def spectra(self) -> Tensor:
        """Fourier transform the quadratic terms from the grid, without normalising."""
        lattice, values = self._side.lattice, self.products.tensor
        rows = self.profiles.tensor.shape[2]
        values = values.transpose(1, 2) if lattice.spanwise else values
        return lattice.spectrum(values, 2 * rows, "backward").unflatten(1, (2, rows))

    def state(self, spectra: Tensor, linear: list[sums.SliceProduct], outward: Outward) -> Tensor:
        """Project the quadratic terms, given as `spectra`, on the basis in y; return a state.

        The operations `linear` add the linear terms on the way. They read the unknowns at the nodes
        from `outward`, the transform that last took a state to the grid.
        """
        sums.evaluate(self._side.transpose, self.profiles, Stack(spectra))
        sums.evaluate(linear, self.profiles, outward.profiles)
        write(self._parities, torch.addcmul, *self._folded)
        for moments, tests, parities in self._links:
            write(moments, torch.bmm, tests, parities)
        self._psi.copy_(self._moments)
        write(self._by_mode, torch.bmm, self._streams, self._stokes)
        return torch.stack(self._fields)
