"""Linear stability of the base flow and the mean initial density, held frozen."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchmix.controls.base import from_coefficients, with_energy
from torchmix.io.arrays import Series
from torchmix.problem import Problem
from torchmix.schemes.snapshots import PICTURE_POINTS, Camera, Snapshots
from torchmix.schemes.spectral import linear
from torchmix.schemes.spectral.scheme import Spectral
from torchmix.support import machine, modes
from torchmix.support.errors import InputError

ANSWER = ("kx", "kz", "growth_rate", "frequency")
_LISTED, _REFINED = 20, 10  # eigenvalues of each wavenumber: all, and those that call for finer ny
_SETTLED = 2e-5  # how far an eigenvalue may move when ny grows by half
_LADDER = (48, 72, 108, 160, 240, 360, 540, 810)
_LARGEST_K = 12.0  # unless nx and nz are given
_AT_ONCE = 2**23  # entries of the matrices that are held together


@dataclass(frozen=True)
class Stability:
    """The leading modes of every wavenumber but zero.

    A mode goes as exp(i kx x + i kz z + (growth_rate - i frequency) t).

    Attributes:
        eigenvalues: the columns of eigenvalues.csv, the fastest-growing row first: kx, kz,
            growth_rate, frequency; ny; change, which is how far the eigenvalue moved from the last
            coarser grid; and resolved, 1 if that was negligible.
        kx, kz, growth_rate, frequency: those of the first row; None if it is not resolved.
        solved: the problem whose wavenumbers these are.
    """

    problem: Problem
    solved: Problem
    eigenvalues: Series
    kx: float | None
    kz: float | None
    growth_rate: float | None
    frequency: float | None

    @property
    def summary(self) -> dict[str, float | None]:
        return {name: getattr(self, name) for name in ANSWER}

    def _mode(self, row: int) -> tuple[Problem, Tensor]:
        """A row's eigenfunction as a state, and the problem whose grid it is on."""
        kx, kz, growth, frequency, ny = (self.eigenvalues[name][row] for name in (*ANSWER, "ny"))
        problem = self.solved.replace(ny=int(ny))
        mode = ((problem.lattice.kx - kx).abs() + (problem.lattice.kz - kz).abs()).argmin()
        with machine.threads(1), modes.constants():
            values, vectors = torch.linalg.eig(next(_matrices(problem, mode[None])))
        vector = vectors[:, (values - complex(growth, -frequency)).abs().argmin()]
        phase = vector[vector.abs().argmax()].sgn()  # the same under any LAPACK
        return problem, linear.state(_base(problem), int(mode), vector / phase)

    def snapshots(self) -> Snapshots:
        """The fields of the first row's mode, with its own density and not the mean."""
        problem, state = self._mode(0)
        return Camera(problem.scheme, PICTURE_POINTS).take([(0.0, state)])

    @cached_property
    def control(self) -> Tensor:
        """The velocity of the fastest-growing mode, at energy k0, as a control of `problem`."""
        for row, resolved in enumerate(self.eigenvalues["resolved"][: 10 * _LISTED]):
            if not resolved:
                break
            solved, state = self._mode(row)
            if solved.scheme.kinetic_energy(state) < 1e-12:  # at Ri = 0, density is only carried
                continue
            if row:
                warnings.warn(
                    f"The first {row} modes have density and no velocity, so the next is taken.",
                    stacklevel=3,
                )
            velocity = from_coefficients(solved.scheme.velocity_coefficients(state))
            space = self.problem.replace(control="initial").space
            return with_energy(space.transfer(velocity, solved.space)[0], space.energy)
        raise InputError(
            "init=mode found no leading mode that is resolved and has a velocity: raise ny, and "
            "see task=stability."
        )


def _base(problem: Problem) -> Tensor:
    state = problem.initial_state(torch.zeros(1, *problem.control_shape))
    state[:, :, :, 1:] = 0
    return state


def _matrices(problem: Problem, chosen: Tensor) -> Iterator[Tensor]:
    scheme, base = problem.scheme, _base(problem)
    assert isinstance(scheme, Spectral)
    for part in chosen.split(max(1, _AT_ONCE // (len(base) * problem.grid.ny) ** 2)):
        yield from linear.matrices(scheme, problem.physics.numbers, base, part)


def _linear(problem: Problem) -> Problem:
    """The same flow in float64, without the short waves that only a nonlinear flow needs."""
    physics, sizes = problem.physics, problem.grid.sizes
    largest = max(_LARGEST_K, 2 / physics.shear_width if physics.base_flow == "tanh" else 0)
    for key, length, repeats in zip(
        ("nx", "nz"), problem.lattice.lengths, problem.cell, strict=True
    ):
        if length and not getattr(problem.numerics, key):
            waves = max(1, int(largest * length / (2 * math.pi * repeats) + 1e-9))
            sizes[key] = min(sizes[key], 2 * repeats * (waves + 1))
    plain = {"scheme": "spectral", "kernels": "torch", "dtype": "float64", "device": "cpu"}
    return problem.replace(
        objective="mixnorm", control="initial", dt=physics.horizon, **sizes | plain
    )


@modes.eager
@torch.no_grad()
def stability(problem: Problem) -> Stability:
    """The eigenvalues of `problem`'s base flow and mean density, by the spectral scheme.

    Each is found on two grids in y: `ny` and half as many again, if `ny` was given, and otherwise
    ever finer ones until it settles. It warns if the fastest-growing one does not.
    """
    solved, given = _linear(problem), problem.numerics.ny
    finest = max(240, problem.grid.ny)
    ladder = (
        (given, min(1024, 3 * given // 2)) if given else [n for n in _LADDER if n < 1.5 * finest]
    )
    lattice = solved.lattice
    pending = torch.nonzero((lattice.k > 0) & (lattice.kz >= 0))[:, 0]  # -kz has the same ones
    spectra: dict[int, Tensor] = {}
    rows: dict[int, Tensor] = {}
    for ny in ladder:
        unsettled = []
        for mode, matrix in zip(
            pending.tolist(), _matrices(solved.replace(ny=ny), pending), strict=True
        ):
            values = torch.linalg.eigvals(matrix)
            leading = values[values.real.argsort(descending=True, stable=True)[:_LISTED]]
            before = spectra.get(mode, torch.full((1,), math.inf))
            change = (leading[:, None] - before).abs().amin(1).nan_to_num(math.inf, math.inf)
            columns = leading.real, -leading.imag, torch.full_like(change, ny), change
            spectra[mode], rows[mode] = values, torch.stack(columns, 1)
            unsettled.append(bool(change[:_REFINED].max() > _SETTLED))
        if not len(pending := pending[unsettled]):
            break
    twins, _ = lattice.find(lattice.waves[0], abs(lattice.waves[1]))
    ks = torch.stack([lattice.kx, lattice.kz], 1)
    table = np.vstack([
        np.hstack([np.tile(ks[mode].numpy(), (len(rows[twin]), 1)), rows[twin].numpy()])
        for mode, twin in enumerate(twins.tolist()) if mode
    ])  # fmt: skip
    table = table[np.argsort(-table[:, 2], kind="stable")]
    eigenvalues = dict(zip((*ANSWER, "ny", "change"), table.T, strict=True))
    eigenvalues["resolved"] = (eigenvalues["change"] <= _SETTLED).astype(int)
    _warn(eigenvalues, solved)
    answer = table[0, :4].tolist() if eigenvalues["resolved"][0] else [None] * 4
    return Stability(problem, solved, eigenvalues, *answer)


def _warn(eigenvalues: Series, solved: Problem) -> None:
    first = {name: column[0] for name, column in eigenvalues.items()}
    if not first["resolved"]:
        warnings.warn(
            f"The fastest-growing eigenvalue moved by {first['change']:.1e} on the way to "
            f"ny={first['ny']:.0f}, so it is not reported. Try ny={first['ny']:.0f}, or a thicker "
            "interface (delta).",
            stacklevel=3,
        )
    for key, name, count in zip(("nx", "nz"), ("kx", "kz"), solved.lattice.counts, strict=True):
        if count > 2 and first["growth_rate"] > 0 and abs(first[name]) == eigenvalues[name].max():
            warnings.warn(f"The shortest wave grows fastest: raise {key}.", stacklevel=3)
