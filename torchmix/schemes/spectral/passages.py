"""The ways from a state to the grid, and back, each by one side of the weak form.

    state - streamfunctions - parities - profiles - spectra - values on the grid

Each link is a Torch operation or two on whole stacks of fields. They write into work arrays, which
are made once, with their views: on a small grid a view costs as much as a sum. A *column* is the
real or imaginary part of one mode of one member of the batch.
"""

import torch
from torch import Tensor

from torchmix.schemes.spectral import sums
from torchmix.schemes.spectral.forms import Form, Side
from torchmix.schemes.spectral.sums import Stack, write


def _work(like: Tensor, *shape: int) -> Tensor:
    """Zeros. Autograd follows a write into a view only if it was following when that was made."""
    array = like.new_zeros(shape)
    return array.requires_grad_().clone() if torch.is_grad_enabled() else array


class _Passage:
    """For states `like` this one."""

    def __init__(self, form: Form, side: Side, like: Tensor) -> None:
        self._form, self._side = form, side
        self._batch, self._modes = batch, modes = like.shape[2:4]
        self._pairs = _work(like, side.depth, 2, len(form.shares), batch * modes * 2)
        self.profiles = Stack(torch.view_as_complex(self._pairs.view(side.depth, 2, -1, modes, 2)))
        self._streams = _work(like, 2 * modes, batch * 2, form.stokes.shape[2])
        self._psi = self._as_field(self._streams)

    def _as_field(self, by_mode: Tensor) -> Tensor:
        """(parity * mode, batch * re/im, function), seen as a field of a state."""
        return by_mode.view(2, self._modes, self._batch, 2, -1).transpose(1, 2)


class Outward(_Passage):
    def __init__(self, form: Form, side: Side, like: Tensor) -> None:
        super().__init__(form, side, like)
        (rows, columns), first = self._pairs.shape[2:], 0
        self._links = []
        for values in side.values:
            parities = _work(like, 2, values.shape[1], columns)
            both, last = parities.view(2, -1, 1, rows, columns), first + values.shape[1] // rows
            self._links.append((values, parities, both[0], both[1], self._pairs[first:last]))
            first = last
        room = form.lattice.room(form.points)
        padded = torch.view_as_complex(_work(like, side.count, 2, rows, self._batch, room, 2))
        self._padded, self._mean = padded.flatten(1, 3), padded[0, ..., 0]
        self._spectra = Stack(padded.flatten(2, 3)[..., : self._modes])

    def values(self, state: Tensor, mean: Tensor | None = None) -> Tensor:
        """The side's fields on the grid. `mean`, (half, y > 0, 1), is added to the first."""
        form, (psi, *rest) = self._form, state.unbind()
        by_mode = psi.transpose(1, 2).reshape(2 * self._modes, 2 * self._batch, -1)
        write(self._streams, torch.bmm, by_mode, form.stokes)
        for field, link in zip([self._psi, *rest], self._links, strict=True):
            functions, parities, even, odd, halves = link
            write(parities, torch.bmm, functions, field.flatten(1, 3).mT)
            write(halves, torch.addcmul, even, self._side.signs, odd)
        sums.evaluate(self._side.forward, self._spectra, self.profiles)
        if mean is not None:
            self._mean.add_(mean)
        values = form.lattice.samples(self._padded, form.points)
        return values.transpose(1, 2) if form.lattice.spanwise else values


class Inward(_Passage):
    """The transpose of `Outward`, with each point's share of the volume. It takes `products`."""

    def __init__(self, form: Form, side: Side, like: Tensor) -> None:
        super().__init__(form, side, like)
        self.products = Stack(_work(like, side.count, *form.grid(self._batch)))
        self._halves = self._pairs[:, 0], side.signs[..., None], self._pairs[:, 1]
        self._parities = _work(like, 2, side.depth, *self._pairs.shape[2:])
        self._links, self._fields, first = [], [], 0
        for tests in side.tests:
            functions, last = tests.shape[1], first + tests.shape[2]
            moments = _work(like, 2, functions, self._pairs.shape[3])
            self._links.append((moments, tests, self._parities.flatten(1, 2)[:, first:last]))
            self._fields.append(moments.mT.view(2, self._batch, self._modes, 2, functions))
            first = last
        self._stokes = form.stokes.mT
        self._by_mode = _work(like, 2 * self._modes, 2 * self._batch, form.stokes.shape[1])
        self._moments, self._fields[0] = self._fields[0], self._as_field(self._by_mode)

    def spectra(self) -> Tensor:
        """Those of the `products`, times the number of points."""
        lattice, values = self._form.lattice, self.products.tensor
        rows = self.profiles.tensor.shape[2]
        values = values.transpose(1, 2) if lattice.spanwise else values
        return lattice.spectrum(values, 2 * rows, "backward").unflatten(1, (2, rows))

    def state(self, spectra: Tensor, lift: list[sums.Run], outward: Outward) -> Tensor:
        """From the `spectra`, and the buoyancy of the other side's profiles."""
        sums.evaluate(self._side.transpose, self.profiles, Stack(spectra))
        sums.evaluate(lift, self.profiles, outward.profiles)
        write(self._parities, torch.addcmul, *self._halves)
        for moments, tests, parities in self._links:
            write(moments, torch.bmm, tests, parities)
        self._psi.copy_(self._moments)
        write(self._by_mode, torch.bmm, self._streams, self._stokes)
        return torch.stack(self._fields)
