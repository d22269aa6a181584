"""The spectral scheme: Fourier modes along the walls, and Legendre-Galerkin across the channel.

The velocity is expanded in Stokes eigenfunctions, so there is no pressure, and diffusion is
diagonal. Its unknowns are a streamfunction `psi`, in the plane of each wavevector and y, and, if
there is a w, the velocity `chi` across that plane.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmix.grid.interpolation import Profile, apply_in_y
from torchmix.grid.lattice import dealiased_points, fast_length
from torchmix.model import Model, Parameters
from torchmix.model.terms.base import derivative
from torchmix.physics import Physics
from torchmix.schemes.base import Coarsening, Scheme, Setup, Sizes, top_fifth
from torchmix.schemes.spectral import etdrk4, kernels
from torchmix.schemes.spectral.basis import fine_quadrature, quadrature, scalar_basis, stream_basis
from torchmix.schemes.spectral.equations import Expansion, TorchEngine
from torchmix.schemes.spectral.operators import Operators, padded
from torchmix.schemes.spectral.walls import WallLifts, by_parity, scalar_lifts
from torchmix.schemes.spectral.weak_form import Wave, transpose, weak_form
from torchmix.support.isolation import constants

Rule = tuple[Tensor, dict[str, Tensor]]  # quadrature nodes, and each unknown's weighted basis there


def _to_coefficients(fields: Tensor) -> Tensor:
    """Rearrange `fields` of a state as complex coefficients.

    From (field, parity, batch, mode, re/im, function) to (batch, function * parity * field, mode).
    """
    return torch.view_as_complex(fields.permute(2, 5, 1, 0, 3, 4).contiguous()).flatten(1, 3)


def _from_coefficients(coefficients: Tensor, fields: int) -> Tensor:
    """Rearrange complex `coefficients` as that many `fields` of a state.

    From (batch, function * parity * field, mode) to (field, parity, batch, mode, re/im, function).
    """
    pairs = torch.view_as_real(coefficients.resolve_conj())
    return pairs.unflatten(1, (-1, 2, fields)).permute(3, 2, 0, 4, 5, 1)


def _moments(tests: Tensor, *spectra: Tensor) -> Tensor:
    """Integrate one or two `spectra` over y against the basis functions and their slopes.

    `tests` has those times the quadrature weights. The sum is laid out as one field of a state.
    """
    total = torch.stack(list(map(apply_in_y, tests, spectra))).sum(0)
    return torch.view_as_real(total).unflatten(1, (2, -1)).permute(1, 0, 3, 4, 2)


def _decay(rates: Tensor, peclets: Sequence[Any]) -> Tensor:
    """Each unknown's rates of decay by diffusion: its `rates` divided by Re or by its Pe.

    `peclets` has Re and then each scalar's Pe. The velocity's one or two unknowns share Re.
    """
    each = [peclets[0]] * (len(rates) - len(peclets)) + list(peclets)
    return torch.stack([rate / peclet for rate, peclet in zip(rates, each, strict=True)])


def _weights(
    rates: Tensor, like: Tensor, peclets: tuple[float, ...], dt: float, slope: bool
) -> Tensor:
    """The exponential Runge-Kutta weights for a step `dt`, with the dtype and device of `like`.

    Diffusion damps each unknown at its `rates` divided by Re or Pe, which `peclets` lists. With
    `slope` the result is z dW/dz for each weight W, where z = -dt times the rate of damping.
    """
    with constants():
        parts = (-dt * _decay(rates, peclets)).split(64, 2)  # 64 modes at a time stay in cache
        table = torch.cat([etdrk4.weights(z, dt, slope).to(like.dtype) for z in parts], 3)
        return table.to(like.device)


class Spectral(Scheme):
    """The Fourier and Legendre-Galerkin scheme, in two or three dimensions, with exact gradients.

    A state has the axes (unknown, parity in y, batch, Fourier mode, re/im, function in y). The
    unknowns are the streamfunction psi; if there is a w, the velocity chi normal to the wavevector
    and to y; and the scalars. Each is expanded in eigenfunctions of its diffusion operator.
    """

    batch_axis = 2
    gradient_is_exact = True
    # The second gives the default grid's gradient to 0.3%, so that a search needs only an
    # iteration or two on the default grid.
    coarsenings = Coarsening(0.5, 0.4), Coarsening(1.0, 0.5)
    sketch = Coarsening(1 / 3, 0.25, 20)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        model, form = self.model, weak_form(self.model)
        self._half = half = math.ceil(setup.ny / 2)
        self._velocity, self._velocities = form.velocity, form.velocity.stop
        self._places = {unknown: n for n, unknown in enumerate(form.unknowns)}
        self.functions, sliding = 2 * half * self._velocities, model.walls.both("sliding")
        self._streams, self.scalar_basis = stream_basis(half, model.walls), scalar_basis(half)
        self.y, self.weights = quadrature(2 * math.ceil(1.5 * half))
        self.metric = self.multiplicity[:, None, None]
        self._widths = [
            padded(n) if setup.fused else n for n in (half + sliding, half + sliding + 1)
        ]

        # Between fixed walls a scalar has functions of its own, of which the last is prescribed.
        self._fixed = [scalar.name for scalar in model.scalars if scalar.fixed]
        counts = [half - (unknown in self._fixed) for unknown in form.unknowns]
        free = self._padded((torch.arange(half) < torch.tensor(counts)[:, None]).double())
        if self._fixed:
            functions, _ = self.scalar_basis.fixed
            self._own = self.cast(functions.mT)
            self._heaters = scalar_lifts(functions, self.lattice, self._fit)

        viscous, self._stokes = self._streams.stokes(self.k)
        squares = self.k[:, None] ** 2
        rates = {"psi": viscous[..., :half], "chi": viscous[:, :1, :half].flip(0) + squares}
        for name in model.scalar_names:
            own = self.scalar_basis.fixed[1] if name in self._fixed else self.scalar_basis.rates
            rates[name] = (own[:, None] + squares) * free[self._places[name], :half]
        self._rates = self._padded(torch.stack([rates[unknown] for unknown in form.unknowns]))
        self._viscous = self.cast(self._rates[self._velocity, :, None, :, None]) * self.metric
        self.laplacian = self.cast(self.scalar_basis.rates.T.reshape(-1, 1) + self.k**2)
        self._weights = lru_cache(6)(partial(_weights, self._rates, self.metric))

        self.operators = Operators(
            form=form,
            lattice=self.lattice,
            wave=Wave.of(self.lattice, self.cast),
            stokes=self.cast(self._padded(self._padded(self._stokes, 1).mT).mT),
            bases=self._evaluate(self.y),
            weights=self.cast(self.weights),
            functions=half + sliding,
            free=self.cast(free)[:, None, None, None, None],
        )
        # Made on first use, since the fused kernels do not need it
        self.expansion = lru_cache(1)(partial(Expansion, self.operators, not free.all()))
        self._engine = kernels.engine(self.operators) if setup.fused else None
        lift_arguments = self._streams, self._stokes, self.lattice, self._velocities, self._fit
        self._walls = WallLifts(*lift_arguments) if sliding else None
        whole = self._fit(torch.ones(half))
        self._in_y = torch.stack([torch.stack([whole, self._fit(top_fifth(n))]) for n in counts])
        self._elsewhere: list[tuple[Tensor, Sequence[Tensor]]] = []
        # Nodes fine enough for the thin interface, and the weighted bases on them
        panels = max(half, min(math.ceil(1.5 / setup.delta), 1000), 32)
        self._fine = self._rule(*fine_quadrature(panels))
        self._on_nodes = self._rule(self.y, self.weights)[1]
        self._rules: dict[int, Rule] = {}
        self._free_entries: list[Tensor] = []

    @staticmethod
    def lacks(model: Model) -> str:
        unlike = any(
            bottom != top for bottom, top in (model.walls, *(s.walls for s in model.scalars))
        )
        return "different conditions at the two walls" * unlike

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
        form, wide = weak_form(setup.model), padded if setup.fused else int
        length = fast_length if setup.fused else dealiased_points
        points = math.prod(map(length, lattice.counts[: setup.model.dimensions - 1]))
        processes = lattice.share[1]
        modes, unknowns = lattice.most_modes if processes > 1 else lattice.size, len(form.unknowns)
        on_grid = 2 * wide(math.ceil(1.5 * half / processes)) * points * size
        state = 4 * unknowns * modes * wide(half) * size
        stokes = 2 * modes * wide(half) * wide(half + 1) * (8 + size)
        stages = 50 * state + (0 if setup.fused else 12 * unknowns * on_grid)
        record = 4 * len(form.flow.on_grid) * on_grid
        return Sizes(state, record, stokes + stages + 1200 * setup.ny**2)

    def _padded(self, values: Tensor, stream: int = 0) -> Tensor:
        """Pad the last axis with zeros, to the length of a state's axis of basis functions in y.

        With `stream` = 1, it is padded to the length of the streamfunction basis that all Fourier
        modes share.
        """
        return pad(values, (0, self._widths[stream] - values.shape[-1]))

    def _fit(self, values: Tensor) -> Tensor:
        """Convert `values` to a state's precision, device and padded number of functions in y.

        The functions are on the last axis, which is padded with zeros.
        """
        return self.cast(self._padded(values))

    def _bases(self, y: Tensor) -> dict[str, Tensor]:
        """Each unknown's basis functions at `y`, as (derivative, parity, y, function).

        chi uses the Stokes eigenfunctions of the mean u, and each scalar the no-flux functions.
        """
        bases = {"psi": self._streams.stream(y)}
        if "chi" in self._places:
            bases["chi"] = (bases["psi"][1:] @ self._stokes[:, 0].mT).flip(1)
        return bases | dict.fromkeys(self.model.scalar_names, self.scalar_basis.at(y))

    def _evaluate(self, y: Tensor) -> tuple[Tensor, ...]:
        """Tabulate each unknown's basis functions and their y-derivatives at heights `y`.

        Each table is (derivative, y, parity * function), padded and in the scheme's precision. A
        scalar between fixed walls gets the basis for those walls.
        """
        bases = self._bases(y)
        bases |= {name: bases[name] @ self.scalar_basis.fixed[0] for name in self._fixed}
        tables = (self._padded(table, unknown == "psi") for unknown, table in bases.items())
        return tuple(self.cast(table.transpose(1, 2).flatten(2)) for table in tables)

    def _at(self, y: Tensor | None) -> Sequence[Tensor]:
        """The tables of each unknown's basis functions at heights `y`, or at the nodes for None.

        Those at the nodes are always kept, and those at the latest other heights are cached.
        """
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
        coefficients: Tensor,
        dt: float,
        batch: int,
        base_flow: Tensor | None = None,
        forced: Tensor | None = None,
    ) -> etdrk4.ETDRK4:
        base_flow = self.cast(self.base_flow if base_flow is None else base_flow)
        rounded = float(f"{dt:.14e}")  # so that steps between different times share their weights
        peclets, strengths = self.model.split(coefficients.tolist())
        table = partial(self._weights, tuple(peclets), rounded)
        make = (
            partial(self._engine, batch) if self._engine else partial(TorchEngine, self.expansion())
        )
        forced = torch.arange(0) if forced is None else forced
        engine = make(strengths, base_flow, table(False), forced)
        return etdrk4.ETDRK4(engine, self.operators, table, self.metric, peclets, base_flow)

    def plain_step(self, dt: float, forced: Tensor | None, state: Tensor, *inputs: Any) -> Tensor:
        coefficients, base_flow, source = inputs
        table = self.cast(etdrk4.weights(-dt * self.decay(coefficients), dt))
        strengths = self.model.split(self.cast(coefficients))[1]
        forced = torch.arange(0) if forced is None else forced
        engine = TorchEngine(self.expansion(), strengths, self.cast(base_flow), table, forced)
        return engine.sweep(False, state, 1, None, source)[0][0]

    def decay(self, coefficients: Tensor) -> Tensor:
        """The rates at which diffusion damps a state, as (unknown, parity, mode, function).

        Re and each Pe are taken from `coefficients`, as `Model.coefficients` gives them.
        """
        return _decay(self._rates, self.model.split(coefficients)[0])

    def pack(
        self,
        velocity: Tensor,
        scalars: Mapping[str, Tensor] | None = None,
        walls: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        fields, scalars = list(_from_coefficients(velocity, self._velocities)), scalars or {}
        for name in self.model.scalar_names:
            if name not in scalars:
                fields.append(torch.zeros_like(fields[0]))
                continue
            (field,) = _from_coefficients(scalars[name], 1)
            if name in self._fixed:
                field = self._between_fixed_walls(field, (walls or {}).get(name))
            fields.append(field)
        return self._padded(torch.stack(torch.broadcast_tensors(*fields))).contiguous()

    def _between_fixed_walls(self, field: Tensor, walls: Tensor | None) -> Tensor:
        """Convert a scalar from the no-flux basis to the basis for fixed wall values.

        The result is the nearest field with the (bottom, top) values `walls`, or 0 for None.
        """
        lifted, own = torch.zeros_like(field[:, :1, :, :, :1]), self._own[:, None, None]
        if walls is not None:  # the wall values go in the real part of the mean mode
            mean = self.cast(by_parity(walls[None, :, None]) * self.lattice.has_mean)
            lifted = pad(mean[..., None, None], (0, 0, 0, 1, 0, self.modes - 1))
        rest = (field - lifted * own[..., -1:, :]).flatten(1, 3) @ self._own[:, :-1].mT
        rest = rest.unflatten(1, field.shape[1:4])
        return torch.cat([rest, lifted.expand_as(rest[..., :1])], -1)

    def _entries(self) -> list[Tensor]:
        """The indices of the independent numbers in one flow's flattened state, and their scales.

        Padding, prescribed wall values and the mean's imaginary part are left out. Multiplied by
        the scales, the numbers are coordinates that are orthonormal in the volume mean.
        """
        if not self._free_entries:
            with constants():
                free = self.operators.free[:, :, 0].expand(-1, 2, self.modes, 2, -1).clone()
                free[:, :, 0, int(self.lattice.has_mean) :] = 0  # the mean is real
                places = free.flatten().nonzero()[:, 0]
                self._free_entries[:] = places, self.metric.sqrt().expand_as(free).flatten()[places]
        return self._free_entries

    def to_vectors(self, state: Tensor) -> Tensor:
        places, scale = self._entries()
        return state.movedim(2, 0).flatten(1)[:, places] * scale

    def from_vectors(self, vectors: Tensor, prescribed: Tensor) -> Tensor:
        (places, scale), one = self._entries(), prescribed[:, :, 0]
        flat = one.flatten().expand(len(vectors), -1).index_copy(1, places, vectors / scale)
        return flat.unflatten(1, one.shape).movedim(0, 2).contiguous()

    def velocity_coefficients(self, state: Tensor) -> Tensor:
        return _to_coefficients(state[self._velocity, ..., : self._half])

    def _scalar(self, state: Tensor, name: str) -> Tensor:
        """The scalar `name` of `state` in the no-flux basis, whatever its wall conditions."""
        field = state[self._places[name], ..., : self._half]
        return (field.flatten(1, 3) @ self._own).view_as(field) if name in self._fixed else field

    def scalar_coefficients(self, state: Tensor, name: str) -> Tensor:
        return _to_coefficients(self._scalar(state, name)[None])

    def _mode_powers(self, state: Tensor) -> Tensor:
        squares = state.square()
        for name in self.model.scalar_names:
            if name not in self._fixed:
                squares[self._places[name], 0, :, 0, 0, 0].mul_(self._mean_weight)
        sums = (self._in_y @ squares.flatten(1, 4).mT).unflatten(2, state.shape[1:5])
        for name in self._fixed:  # the lifts are not orthogonal to the other functions
            squares = self._scalar(state, name).square_()
            squares[0, :, 0, 0, 0].mul_(self._mean_weight)
            sums[self._places[name], 0] = squares.sum(-1)
        sums = torch.add(*sums.unbind(-1)).sum(2)
        if "chi" in self._places:  # psi and chi count as one field
            sums[1] += sums[0]
            sums = sums[1:]
        return sums.permute(2, 0, 1, 3)

    def disturbances(self) -> Tensor:
        if "rho" not in self._fixed:
            return torch.eye(2 * self._half, dtype=torch.float64)
        functions, parities = self.scalar_basis.fixed[0][..., :-1], torch.eye(2).double()
        return torch.einsum("pij,pq->ipjq", functions, parities).reshape(2 * self._half, -1)

    def diffused(self, state: Tensor, t: float, parameters: Parameters) -> Tensor:
        first, peclets = self._velocities, [parameters[name] for name in self.model.peclets[1:]]
        rates = _decay(-t * self.cast(self._rates[first:, :, None, :, None]), peclets)
        return pad(state[first:] * rates.exp(), (0, 0) * 5 + (first, 0))

    def energies(self, state: Tensor) -> Tensor:
        squares = state[self._velocity].square().sum((0, 1, 4, 5))
        if self._walls:
            squares = squares + self._walls.form(self._walls.energy, state)
        return squares * self.multiplicity / 2

    def spanwise_energy(self, state: Tensor) -> Tensor:
        return self.sum_modes(self.energies(state) * self.cast(self.lattice.kz != 0))

    def enstrophy(self, state: Tensor) -> Tensor:
        each = (state[self._velocity].square() * self._viscous).sum((0, 1, 4, 5))
        if self._walls:
            each = each + self._walls.form(self._walls.enstrophy, state) * self.multiplicity
        return self.sum_modes(each)

    def _source(self, fields: Tensor, leading: torch.Size, first: str = "psi") -> Tensor:
        """Lay out the forcing of some unknowns as that of a whole state, for a time stepper.

        `fields` has the rates of change of consecutive unknowns, from the one named `first`; the
        others get zeros. Its batch axis unflattens to `leading`, which is (step, 3, batch).
        """
        before = self._places[first]
        after = len(self._places) - before - len(fields)
        rates = fields.unflatten(2, leading).permute(2, 3, 0, 1, 4, 5, 6, 7)
        return pad(rates, (0, 0) * 5 + (before, after)).contiguous()

    def force_source(self, force: Tensor) -> Tensor:
        fields = self._padded(_from_coefficients(force.flatten(0, 2), self._velocities))
        return self._source(fields, force.shape[:3])

    def wall_source(self, speed: Tensor, rate: Tensor, modes: Tensor, re: Tensor) -> Tensor:
        assert self._walls
        fields = self._walls.source(speed.flatten(0, 2), rate.flatten(0, 2), modes, re)
        return self._source(fields, speed.shape[:3])

    def heat_source(self, value: Tensor, rate: Tensor, modes: Tensor, pe: Tensor) -> Tensor:
        amplitudes = (by_parity(part.flatten(0, 2))[None] for part in (value, rate))
        rho = self._heaters.source(next(amplitudes), next(amplitudes), modes, pe)
        return self._source(rho, value.shape[:3], "rho")

    def wall_stress(self, state: Tensor) -> Tensor:
        assert self._walls
        return self.sum_modes(self._walls.form(self._walls.shear, state) * self.multiplicity)

    def _rule(self, y: Tensor, weights: Tensor) -> Rule:
        """Prepare the quadrature with nodes `y` and these `weights` for Galerkin projections.

        Returns `y`, and a dict of each unknown's basis functions and slopes there, times `weights`.
        """
        return y, {name: f[:2].mT.flatten(1, 2) * weights for name, f in self._bases(y).items()}

    def _gauss(self, points: int) -> Rule:
        """The nodes of a Gauss quadrature of this many `points`, and the weighted bases there.

        They serve for Galerkin projections, and are cached.
        """
        if points not in self._rules:
            with constants():
                self._rules[points] = self._rule(*quadrature(points))
        return self._rules[points]

    def _rule_for(self, source: Scheme | None) -> Rule:
        """Quadrature nodes and weighted bases, fine enough to project a field from `source`.

        A field from another spectral scheme needs only a short Gauss rule. Any other, or one with
        no `source`, gets a fine composite rule.
        """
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

    def _projected(
        self, velocity: Tensor, tests: dict[str, Tensor], modes: Tensor | None
    ) -> Tensor:
        """The Galerkin coefficients of a `velocity`, given as spectra at a quadrature's nodes.

        `tests` has the basis functions and their slopes at those nodes, times the weights. With
        `modes`, the spectra and the result have only the Fourier modes of those indices.
        """
        kept = slice(None) if modes is None else modes
        wave, stokes = Wave.of(self.lattice, lambda part: part[kept]), self._stokes[:, kept]
        factors = transpose(wave, zip("uvw", velocity, strict=False))
        streams = _moments(tests["psi"], factors["psi", 0], factors["psi", 1])
        fields = [torch.einsum("pbkcs,pkns->pbkcn", streams, stokes)]
        if "chi" in tests:
            fields.append(_moments(tests["chi"], factors["chi", 0] + torch.zeros_like(velocity[0])))
        return self.cast(_to_coefficients(torch.stack(fields)[..., : self._half]))

    def project_scalar(self, scalar: Profile, source: Scheme | None = None) -> Tensor:
        y, tests = self._rule_for(source)
        moments = _moments(tests[self.model.scalar_names[0]], scalar(y))  # one basis serves all
        return self.cast(_to_coefficients(moments[None]))

    def spectra(
        self, state: Tensor, y: Tensor | None = None, names: Sequence[str] | None = None
    ) -> Tensor:
        names = self.model.fields if names is None else tuple(names)
        return torch.stack(self.operators.spectra(state, names, self._at(y)))

    def reader(self, state: Tensor, phase: Tensor, room: int) -> Callable[[str], Tensor]:
        return partial(self.operators.padded_spectrum, state.unbind(), phase, room)

    def vorticity(self, state: Tensor, y: Tensor | None = None) -> Tensor:
        slopes = derivative("v", "x"), derivative("u", "y")
        return torch.sub(*self.operators.spectra(state, slopes, self._at(y)))
