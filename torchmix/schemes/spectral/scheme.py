"""Fourier x Legendre-Galerkin in Stokes eigenfunctions: no pressure, and diagonal diffusion."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix.grid.interpolation import Profile, apply_in_y
from torchmix.grid.lattice import dealiased_points, fast_length
from torchmix.physics import Numbers, Physics
from torchmix.processes import team
from torchmix.schemes.base import Coarsening, Scheme, Setup, Sizes, top_fifth
from torchmix.schemes.spectral import etdrk4, fluxes, kernels, rows
from torchmix.schemes.spectral.basis import basis, fine_quadrature, quadrature
from torchmix.schemes.spectral.equations import Equations
from torchmix.schemes.spectral.forms import Form
from torchmix.schemes.spectral.operators import Operators, padded
from torchmix.schemes.spectral.walls import Walls, halves, heaters
from torchmix.support.isolation import constants


def _to_coefficients(fields: Tensor) -> Tensor:
    """(field, parity, batch, mode, re/im, function) as (batch, function * parity * field, mode)."""
    return torch.view_as_complex(fields.permute(2, 5, 1, 0, 3, 4).contiguous()).flatten(1, 3)


def _from_coefficients(coefficients: Tensor, fields: int) -> Tensor:
    pairs = torch.view_as_real(coefficients.resolve_conj())
    return pairs.unflatten(1, (-1, 2, fields)).permute(3, 2, 0, 4, 5, 1)


def _moments(tests: Tensor, *spectra: Tensor) -> Tensor:
    """A field of a state, from spectra times the weighted functions and their slopes."""
    total = torch.stack(list(map(apply_in_y, tests, spectra))).sum(0)
    return torch.view_as_real(total).unflatten(1, (2, -1)).permute(1, 0, 3, 4, 2)


def _decay(rates: Tensor, re: float | Tensor, pe: float | Tensor) -> Tensor:
    return torch.stack([rate / number for rate, number in zip(rates, (re, pe, re), strict=False)])


def _weights(rates: Tensor, like: Tensor, re: float, pe: float, dt: float, slope: bool) -> Tensor:
    with constants():
        parts = (-dt * _decay(rates, re, pe)).split(64, 2)  # which stay in cache
        table = torch.cat([etdrk4.weights(z, dt, slope).to(like.dtype) for z in parts], 3)
        return table.to(like.device)


class Spectral(Scheme):
    """`operators.py` gives the layout of a state."""

    batch_axis = 2
    gradient_is_exact = True
    # The second gives the default grid's gradient to 0.3%, so that polishing takes a step or two.
    coarsenings = Coarsening(0.5, 0.4), Coarsening(1.0, 0.5)
    sketch = Coarsening(1 / 3, 0.25, 20)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._half = half = math.ceil(setup.ny / 2)
        self._velocities = 1 + self.lattice.spanwise  # psi, and chi
        self.functions = 2 * half * self._velocities
        self.basis, sliding = basis(half, setup.boundary), setup.boundary.sliding
        self.y, self.weights = quadrature(2 * math.ceil(1.5 * half))
        self.metric = self.multiplicity[:, None, None]
        self._widths = [
            padded(n) if setup.fused else n for n in (half + sliding, half + sliding + 1)
        ]

        viscous, self._stokes = self.basis.stokes(self.k)
        free = self._padded(torch.ones(1 + self._velocities, half))
        free[1, half - 1] = not setup.boundary.fixed
        diffusive = (self.basis.own_rates[:, None] + self.k[:, None] ** 2) * free[1, :half]
        crossing = viscous[:, :1, :half].flip(0) + self.k[:, None] ** 2
        rates = self._padded(
            torch.stack([viscous[..., :half], diffusive, crossing][: 1 + self._velocities])
        )
        self._rates = rates
        self._viscous = self.cast(rates[::2, :, None, :, None]) * self.metric
        self.laplacian = self.cast(self.basis.density_rates.T.reshape(-1, 1) + self.k**2)
        self._weights = lru_cache(6)(partial(_weights, rates, self.metric))

        self.operators = Operators(
            lattice=self.lattice,
            wave=fluxes.Wave.of(self.lattice, self.cast),
            stokes=self.cast(self._padded(self._padded(self._stokes, 1).mT).mT),
            bases=self._evaluate(self.y),
            weights=self.cast(self.weights),
            functions=half + sliding,
            free=self.cast(free)[:, None, None, None, None],
        )
        # Made on first use, since the kernels do not need it
        self.form = lru_cache(1)(partial(Form, self.operators, not free.all()))
        self._engine = kernels.engine(self.operators) if setup.fused else None
        self._walls = Walls(self.basis, self._stokes, self.lattice, self._fit) if sliding else None
        self._own = own = self.basis.own
        if own is not None:
            self._own, self._heaters = self.cast(own.mT), heaters(own, self.lattice, self._fit)
        tails = [
            top_fifth(half - (field == 1 and setup.boundary.fixed)) for field in range(len(rates))
        ]
        whole = self._fit(torch.ones(half))
        self._in_y = torch.stack([torch.stack([whole, self._fit(tail)]) for tail in tails])
        self._elsewhere: list[tuple[Tensor, Sequence[Tensor]]] = []
        # Nodes fine enough for the thin interface, and the weighted bases on them
        panels = max(half, min(math.ceil(1.5 / setup.delta), 1000), 32)
        self._fine = self._rule(*fine_quadrature(panels))
        self._on_nodes = self._rule(self.y, self.weights)[1]
        self._rules: dict[int, tuple[Tensor, list[Tensor]]] = {}

    @staticmethod
    def default_grid(physics: Physics, refinement: float) -> tuple[float, float]:
        return 192 * refinement * physics.lx / (4 * math.pi), 80 * refinement

    @staticmethod
    def stable_step(physics: Physics, nx: int, ny: int, nz: int = 0) -> float:
        return 2.5 / max(*physics.frequencies(nx, 1.25 * ny, nz), 10)

    @staticmethod
    @lru_cache(64)
    def sizes(setup: Setup) -> Sizes:
        lattice, half, size = setup.lattice, math.ceil(setup.ny / 2), setup.dtype.itemsize
        fields, wide = 2 + lattice.spanwise, padded if setup.fused else int
        lengths = map(
            fast_length if setup.fused else dealiased_points, lattice.counts[: fields - 1]
        )
        processes, modes = (
            lattice.share[1],
            lattice.widest if lattice.share[1] > 1 else lattice.size,
        )
        on_grid = 2 * wide(math.ceil(1.5 * half / processes)) * math.prod(lengths) * size
        state = 4 * fields * modes * wide(half) * size
        stokes = 2 * modes * wide(half) * wide(half + 1) * (8 + size)
        stages = 50 * state + (0 if setup.fused else 12 * fields * on_grid)
        return Sizes(state, 4 * (fields + 1) * on_grid, stokes + stages + 1200 * setup.ny**2)

    def _padded(self, values: Tensor, stream: int = 0) -> Tensor:
        return pad(values, (0, self._widths[stream] - values.shape[-1]))

    def _fit(self, values: Tensor) -> Tensor:
        return self.cast(self._padded(values))

    def _bases(self, y: Tensor) -> list[Tensor]:
        """For each field, (derivative, parity, y, function). Those of chi are the mean u's."""
        stream = self.basis.stream(y)
        crossing = (stream[1:] @ self._stokes[:, 0].mT).flip(1)
        return [stream, self.basis.density(y), crossing][: 1 + self._velocities]

    def _evaluate(self, y: Tensor) -> tuple[Tensor, ...]:
        bases = self._bases(y)
        bases[1] = bases[1] if self.basis.own is None else bases[1] @ self.basis.own
        tables = (self._padded(table, n == 0) for n, table in enumerate(bases))
        return tuple(self.cast(table.transpose(1, 2).flatten(2)) for table in tables)

    def _at(self, y: Tensor | None) -> Sequence[Tensor]:
        """The bases at `y`. Those at the nodes, and at the last other `y`, are kept."""
        if y is None or y is self.y:
            return self.operators.bases
        for nodes, tables in self._elsewhere[:]:
            if torch.equal(nodes, y):
                return tables
        with constants():
            self._elsewhere[:] = [(y.clone(), tables := self._evaluate(y))]
        return tables

    def stepper(
        self,
        numbers: Numbers,
        dt: float,
        batch: int,
        base_flow: Tensor | None = None,
        forced: Tensor | None = None,
    ) -> etdrk4.ETDRK4:
        base_flow = self.cast(self.base_flow if base_flow is None else base_flow)
        rounded = float(f"{dt:.14e}")  # so that steps between different times share their weights
        table = partial(self._weights, numbers.re, numbers.pe, rounded)
        make = partial(self._engine, batch) if self._engine else partial(Equations, self.form())
        engine = make(
            numbers.ri,
            base_flow,
            table(False),
            torch.arange(0) if forced is None else forced,
        )
        return etdrk4.ETDRK4(engine, self.operators, table, self.metric, numbers)

    def plain_step(self, dt: float, forced: Tensor | None, state: Tensor, *inputs: Any) -> Tensor:
        (ri, re, pe), base_flow, source = inputs
        table = self.cast(etdrk4.weights(-dt * _decay(self._rates, re, pe), dt))
        forced = torch.arange(0) if forced is None else forced
        engine = Equations(self.form(), self.cast(ri), self.cast(base_flow), table, forced)
        return engine.sweep(False, state, 1, None, source)[0][0]

    def decay(self, numbers: Numbers) -> Tensor:
        """The rate at which diffusion damps each (field, parity, mode, function)."""
        return _decay(self._rates, numbers.re, numbers.pe)

    def pack(self, velocity: Tensor, density: Tensor, walls: Tensor | None = None) -> Tensor:
        (psi, *chi), (rho,) = (
            _from_coefficients(velocity, self._velocities),
            _from_coefficients(density, 1),
        )
        if self._own is not None:
            lifted, own = torch.zeros_like(rho[:, :1, :, :, :1]), self._own[:, None, None]
            if walls is not None:  # they are the real part of the mean
                mean = self.cast(halves(walls[None, :, None]) * team.leads())
                lifted = pad(mean[..., None, None], (0, 0, 0, 1, 0, self.modes - 1))
            rest = (rho - lifted * own[..., -1:, :]).flatten(1, 3) @ self._own[:, :-1].mT
            rest = rest.unflatten(1, rho.shape[1:4])
            rho = torch.cat([rest, lifted.expand_as(rest[..., :1])], -1)
        return self._padded(torch.stack(torch.broadcast_tensors(psi, rho, *chi))).contiguous()

    def velocity_coefficients(self, state: Tensor) -> Tensor:
        return _to_coefficients(state[::2, ..., : self._half])

    def density_coefficients(self, state: Tensor) -> Tensor:
        rho = state[1, ..., : self._half]
        if self._own is not None:
            rho = (rho.flatten(1, 3) @ self._own).view_as(rho)
        return _to_coefficients(rho[None])

    def _mode_powers(self, state: Tensor) -> Tensor:
        squares = state.square()
        if self._own is None:
            squares[1, 0, :, 0, 0, 0].mul_(self._mean_weight)
        sums = (self._in_y @ squares.flatten(1, 4).mT).unflatten(2, state.shape[1:5])
        if self._own is not None:  # the lifts are not orthogonal to the other functions
            squares = (state[1, ..., : self._half].flatten(1, 3) @ self._own).square_()
            squares = squares.unflatten(1, state.shape[2:5])
            squares[0, :, 0, 0, 0].mul_(self._mean_weight)
            sums[1, 0] = squares.sum(-1)
        sums = torch.add(*sums.unbind(-1)).sum(2)
        if self.lattice.spanwise:
            sums[0] += sums[2]
        return sums[:2].permute(2, 0, 1, 3)

    def disturbances(self) -> Tensor:
        if self.basis.own is None:
            return torch.eye(2 * self._half, dtype=torch.float64)
        return torch.einsum(
            "pij,pq->ipjq", self.basis.own[..., :-1], torch.eye(2).double()
        ).reshape(2 * self._half, -1)

    def diffused(self, state: Tensor, t: float, pe: Tensor) -> Tensor:
        rho = state[1] * torch.exp(-t * self.cast(self._rates[1, :, None, :, None]) / pe)
        return pad(rho[None], (0, 0) * 5 + (1, len(state) - 2))

    def energies(self, state: Tensor) -> Tensor:
        squares = state[::2].square().sum((0, 1, 4, 5))
        if self._walls:
            squares = squares + self._walls.form(self._walls.energy, state)
        return squares * self.multiplicity / 2

    def spanwise_energy(self, state: Tensor) -> Tensor:
        return team.total(self.energies(state) @ self.cast(self.lattice.kz != 0))

    def enstrophy(self, state: Tensor) -> Tensor:
        total = (state[::2].square() * self._viscous).sum((0, 1, 3, 4, 5))
        if self._walls:
            total = total + self._walls.form(self._walls.enstrophy, state) @ self.multiplicity
        return team.total(total)

    def _source(self, fields: Tensor, leading: torch.Size) -> Tensor:
        """Rates of psi and chi, whose batch is (step, level, batch) flattened, as a source."""
        psi, *chi = fields.unflatten(2, leading).permute(0, 2, 3, 1, 4, 5, 6, 7)
        return torch.stack([psi, torch.zeros_like(psi), *chi], 2)

    def force_source(self, force: Tensor) -> Tensor:
        fields = self._padded(_from_coefficients(force.flatten(0, 2), self._velocities))
        return self._source(fields, force.shape[:3])

    def wall_source(self, speed: Tensor, rate: Tensor, modes: Tensor, re: Tensor) -> Tensor:
        assert self._walls
        fields = self._walls.source(speed.flatten(0, 2), rate.flatten(0, 2), modes, re)
        return self._source(fields, speed.shape[:3])

    def heat_source(self, value: Tensor, rate: Tensor, modes: Tensor, pe: Tensor) -> Tensor:
        amplitudes = (halves(part.flatten(0, 2))[None] for part in (value, rate))
        rho = self._heaters.source(next(amplitudes), next(amplitudes), modes, pe)
        rho = rho.unflatten(2, value.shape[:3]).permute(2, 3, 0, 1, 4, 5, 6, 7)
        return pad(rho, (0, 0) * 5 + (1, self._velocities - 1)).contiguous()

    def wall_stress(self, state: Tensor) -> Tensor:
        assert self._walls
        return team.total(self._walls.form(self._walls.shear, state) @ self.multiplicity)

    def _rule(self, y: Tensor, weights: Tensor) -> tuple[Tensor, list[Tensor]]:
        return y, [table[:2].mT.flatten(1, 2) * weights for table in self._bases(y)]

    def _gauss(self, points: int) -> tuple[Tensor, list[Tensor]]:
        if points not in self._rules:
            with constants():
                self._rules[points] = self._rule(*quadrature(points))
        return self._rules[points]

    def _rule_for(self, source: Scheme | None) -> tuple[Tensor, list[Tensor]]:
        if isinstance(source, Spectral):  # polynomials, which a far shorter rule integrates
            return self._gauss(self._half + source._half + 32)
        return self._fine

    def project_velocity(
        self, velocity: Profile, source: Scheme | None = None, modes: Tensor | None = None
    ) -> Tensor:
        y, tests = self._rule_for(source)
        return self._projected(velocity(y), tests, modes)

    def project_force(self, spectra: Tensor, modes: Tensor) -> Tensor:
        return self._projected(spectra.cpu().to(torch.complex128), self._on_nodes, modes)

    def _projected(self, velocity: Tensor, tests: list[Tensor], modes: Tensor | None) -> Tensor:
        u, v, w = (*velocity, fluxes.ZERO)[:3]
        kept = slice(None) if modes is None else modes
        wave, stokes = fluxes.Wave.of(self.lattice, lambda part: part[kept]), self._stokes[:, kept]
        psi, psi_y, chi = fluxes.on_velocity(wave, u, v, w)
        fields = [torch.einsum("pbkcs,pkns->pbkcn", _moments(tests[0], psi, psi_y), stokes)]
        fields += [_moments(tests[2], chi)] if chi is not fluxes.ZERO else []
        return self.cast(_to_coefficients(torch.stack(fields)[..., : self._half]))

    def project_density(self, density: Profile, source: Scheme | None = None) -> Tensor:
        y, tests = self._rule_for(source)
        return self.cast(_to_coefficients(_moments(tests[1], density(y))[None]))

    def spectra(self, state: Tensor, y: Tensor | None = None) -> Tensor:
        profiles = self.operators.profiles(state, fluxes.FLOW.orders, self._at(y))
        return torch.stack(fluxes.fields(self.operators.wave, *profiles)[1 : 2 + len(state)])

    def reader(self, state: Tensor, phase: Tensor, room: int) -> Callable[[int], Tensor]:
        return partial(rows.spectrum, self.operators, state.unbind(), phase, room)

    def vorticity(self, state: Tensor, y: Tensor | None = None) -> Tensor:
        wave, profiles = self.operators.wave, self.operators.profiles(state, (3, 0, 2), self._at(y))
        psi, _, psi_yy, _, chi_y = (*profiles, fluxes.ZERO, fluxes.ZERO)[:5]
        u_y, v, _ = fluxes.velocity(wave, psi, psi_yy, chi_y)
        return wave.ikx * v - u_y
