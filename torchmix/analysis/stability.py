"""Linear stability of the base flow and the scalars' mean initial profiles, held frozen.

The eigenvalues of every long wave in the box are computed. Shorter waves are searched only where a
bound on their growth rate, from `Profiles`, allows them to be the fastest.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from torch import Tensor

from torchmix.analysis.evolution import problem_attributes
from torchmix.analysis.progress import progress_bar
from torchmix.controls.base import with_energy
from torchmix.controls.initial import InitialVelocity
from torchmix.grid import labelled
from torchmix.grid.interpolation import interpolate
from torchmix.grid.lattice import Lattice
from torchmix.grid.samples import Samples
from torchmix.model.terms import Advection
from torchmix.model.terms.base import Symmetry
from torchmix.physics import Physics
from torchmix.problem import Problem
from torchmix.schemes.resolution import MAX_NX, MAX_NY
from torchmix.schemes.snapshots import PICTURE_POINTS, Camera
from torchmix.schemes.spectral import linear
from torchmix.schemes.spectral.scheme import Spectral
from torchmix.solver.consistency import refuse_vmap
from torchmix.storage.arrays import Series
from torchmix.support import isolation, machine
from torchmix.support.errors import InputError

if TYPE_CHECKING:
    from torchmix.drawing.figures import Figures

Wave = tuple[int, int]  # how many wavelengths fill the cell, along x and along z
ANSWER = ("kx", "kz", "growth_rate", "frequency")
_LISTED, _REFINED = 20, 10  # eigenvalues of each wave that are listed; and that must converge
_SETTLED = 2e-5  # how far an eigenvalue may move when ny grows by half
_LADDER = (48, 72, 108, 160, 240, 360, 540, 810)
_LARGEST_K = 12.0  # every wave up to it is listed, unless nx and nz are given
_PARALLEL = 1e-6  # the share of a base state that may be other than a parallel flow
_AT_ONCE = 2**23  # entries of the matrices that are held together
_SAMPLES = 4097
_SEEN = 0.05  # of a profile's range: what a grid may miss and still show every layer
_SPACING = 1.3  # the ratio between wavenumbers that are tried in turn


@isolation.eager_members
@dataclass(frozen=True)
class Stability:
    """The linear eigenmodes of a base flow, as `stability` returns them.

    It lists the leading modes of every long wave, and of the shorter waves that grow faster. A mode
    varies as exp(i kx x + i kz z + (growth_rate - i frequency) t).

    Attributes:
        problem: the problem that was given.
        solved: the linear problem that was solved, whose grid holds all the listed waves.
        eigenvalues: the columns of eigenvalues.csv as NumPy arrays, the fastest-growing row first:
            `kx`, `kz`, `growth_rate` and `frequency`; `ny`, the finest grid used; `change`, how far
            the eigenvalue moved from the next coarser grid; and `resolved`, 1 if that was
            negligible and otherwise 0.
        kx: the streamwise wavenumber of the fastest-growing mode. This and the next three are None
            if that mode is not resolved.
        kz: the spanwise wavenumber of that mode, which is 0 in 2D.
        growth_rate: the growth rate of its amplitude, which is negative if the flow is stable.
        frequency: its angular frequency.

    Examples:
        >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, nx=4, ny=24)
        >>> modes = torchmix.stability(problem)
        >>> list(modes.summary)
        ['kx', 'kz', 'growth_rate', 'frequency']
    """

    problem: Problem
    solved: Problem = field(repr=False)
    eigenvalues: Series
    kx: float | None
    kz: float | None
    growth_rate: float | None
    frequency: float | None

    def __repr__(self) -> str:
        known = {name: value for name, value in self.summary.items() if value is not None}
        shown = [f"{name}={round(value, 8) + 0:.6g}" for name, value in known.items()]  # never -0
        leading = ", ".join(shown) or "leading mode not resolved"
        return f"Stability({leading}, eigenvalues={len(self.eigenvalues['kx'])})"

    def plot(self) -> "Figures":
        """Draw the figure that `task=stability` writes.

        Returns:
            One figure, named `stability`: growth rate against wavenumber, the spectrum at the
                fastest-growing wavenumber, and the fields of the leading mode.
        """
        from torchmix.drawing.figures import Figures
        from torchmix.plots.stability import stability_figure

        ri = self.problem.physics.numbers.ri
        return Figures(stability=stability_figure(self.eigenvalues, self.snapshots(), ri))

    def to_xarray(self) -> Any:
        """Copy the eigenvalues into an `xarray.Dataset`.

        For the fields of the leading mode, use `snapshots().to_xarray()`.

        Returns:
            A variable for each column of `eigenvalues`, along `mode`, which is 0 for the
                fastest-growing. The attributes are the problem's keys and the `summary`.

        Raises:
            InputError: if xarray is not installed.
        """
        attributes = problem_attributes(self.problem) | self.summary
        return labelled.table(self.eigenvalues, "mode", attributes)

    @property
    def summary(self) -> dict[str, float | None]:
        """The fastest-growing mode's `kx`, `kz`, `growth_rate` and `frequency`, as a dict."""
        return {name: getattr(self, name) for name in ANSWER}

    def _mode(self, row: int) -> tuple[Problem, Tensor]:
        """The eigenfunction of a row of `eigenvalues`, as a problem and a state on its grid."""
        kx, kz, growth, frequency, ny = (self.eigenvalues[name][row] for name in (*ANSWER, "ny"))
        problem = self.solved.replace(ny=int(ny))
        mode = ((problem.lattice.kx - kx).abs() + (problem.lattice.kz - kz).abs()).argmin()
        with machine.threads(1), isolation.constants():
            values, vectors = torch.linalg.eig(next(_matrices(problem, mode[None])))
        vector = vectors[:, (values - complex(growth, -frequency)).abs().argmin()]
        phase = vector[vector.abs().argmax()].sgn()  # the same under any LAPACK
        return problem, linear.state(
            cast(Spectral, problem.scheme), _base(problem), int(mode), vector / phase
        )

    def snapshots(self) -> Samples:
        """Sample the fastest-growing mode on a uniform grid, at an arbitrary amplitude.

        Returns:
            The mode's vorticity, velocity and scalars, without the base flow or the mean profiles,
                as NumPy arrays on (t, [z], y, x) with the one time 0.
        """
        problem, state = self._mode(0)
        return Camera(problem.scheme, PICTURE_POINTS).take([(0.0, state)])

    @property
    def holder(self) -> Problem:
        """The problem in which the fastest-growing mode, `control`, is an initial perturbation.

        It is `problem` itself, or a copy with control=initial if the control of that is a forcing.
        """
        forced = self.problem.space.is_forcing
        return self.problem.replace(control="initial") if forced else self.problem

    @cached_property
    def control(self) -> Tensor:
        """The fastest-growing mode as a control of energy `k0`, for `simulate` or as an `init`.

        It has the mode's velocity and, with `control=state`, its density. Modes that have no
        velocity are passed over, with a warning.

        Raises:
            InputError: if no leading mode is resolved, or the problem's grid cannot hold it.
        """
        for row, resolved in enumerate(self.eigenvalues["resolved"][: 10 * _LISTED]):
            if not resolved:
                break
            solved, state = self._mode(row)
            if solved.scheme.kinetic_energy(state) < 1e-12:  # at Ri = 0, density is only carried
                continue
            if row:
                warnings.warn(
                    f"The {row} fastest-growing modes have density and no velocity, so the next "
                    "one is used as the control.",
                    stacklevel=3,
                )
            kx, kz = (self.eigenvalues[name][row] for name in ("kx", "kz"))
            if needed := _lacking(self.problem, [_wave(self.problem, kx, kz)]):
                raise InputError(f"The grid cannot hold the leading mode: give {_keys(needed)}.")
            space = self.holder.space
            assert isinstance(space, InitialVelocity)
            return with_energy(space.from_perturbation(solved.scheme, state), space.energy)
        raise InputError(
            "init=mode found no leading mode that is resolved and has a velocity: raise ny, and "
            "see task=stability."
        )


class Profiles:
    """The base flow U(y) and the mean initial profile of each scalar, finely sampled in y.

    Their slopes bound the growth rate of a wave, and show which grids resolve them.
    """

    def __init__(self, physics: Physics) -> None:
        self._physics = physics
        self._y = torch.linspace(-1, 1, _SAMPLES, dtype=torch.float64)
        self._values = self._at(self._y)
        self._ranges = self._values.amax(0) - self._values.amin(0)
        slopes = self._values.diff(dim=0).T * (_SAMPLES - 1) / 2
        self._slopes = dict(zip(("u", *physics.model.scalar_names), slopes, strict=True))
        coefficients = physics.model.coefficients(physics.parameters()).tolist()
        self._peclets, self._strengths = physics.model.split(coefficients)

    def mean_density(self, x: Tensor, y: Tensor) -> Tensor:
        """The initial density averaged along x, as a `density` that suits a box of any length."""
        return self._physics.density_spectrum(y.flatten())[:, :1].real.detach()

    def _at(self, y: Tensor) -> Tensor:
        """U and the mean of each scalar at the heights `y`, as the columns of one tensor."""
        physics = self._physics
        means = (scalar.initial(physics, y)[:, 0].real for scalar in physics.model.scalars)
        return torch.stack([physics.velocity(y), *means], 1).detach()

    @property
    def billows(self) -> float:
        """A wavenumber above those of shear instability: four over the shear layer's thickness."""
        return 4.001 * float(self._slopes["u"].abs().max()) / (float(self._ranges[0]) or 1)

    def fastest_rate(self, kx: float, kz: float) -> float:
        """An upper bound on a wave's growth rate: what the terms can supply, less diffusion."""
        k, terms = math.hypot(kx, kz), self._strengths.items()
        supply = sum(term.fastest_growth(size, self._slopes, kx / k) for term, size in terms)
        return supply - k**2 / max(self._peclets)

    def seen_by(self, ny: int) -> bool:
        """Whether a grid of `ny` modes shows every thin layer of the profiles.

        Comparing two grids cannot tell this, since two that both miss a layer agree.
        """
        nodes = -torch.linspace(0, math.pi, 3 * ny // 2, dtype=torch.float64).cos()
        missed = (interpolate(self._at(nodes), nodes, self._y) - self._values).abs().amax(0)
        seen = missed <= _SEEN * self._ranges + 1e-6 * self._values.abs().amax(0)
        terms = [term for term, strength in self._strengths.items() if strength]
        passive = ("rho",) if all(isinstance(term, Advection) for term in terms) else ()
        return all(ok or name in passive for name, ok in zip(self._slopes, seen, strict=True))


def explore(
    rates: dict[Wave, float], rate: Callable[[Wave], float], possible: Callable[[Wave], bool]
) -> None:
    """Search for the fastest-growing wave, and add each wave that is tried to `rates`.

    A wave is its number of wavelengths along x and z, and `rate` computes its growth rate. The
    search samples each axis and their diagonal, and climbs from every peak. It tries only waves
    that are `possible`, which must be false beyond some distance from the origin.
    """

    def height(wave: Wave) -> float:
        if wave not in rates and min(wave) >= 0 and any(wave) and possible(wave):
            rates[wave] = rate(wave)
        return rates.get(wave, -math.inf)

    def climb(wave: Wave) -> None:
        stride = max(1, int(max(wave) * (_SPACING - 1) / 2))
        while stride:
            moves = (0, 0), (stride, 0), (-stride, 0), (0, stride), (0, -stride)
            best = max(((wave[0] + m, wave[1] + n) for m, n in moves), key=height)
            wave, stride = best, stride // 2 if best == wave else stride

    for m, n in ((1, 0), (0, 1), (1, 1)):
        ray, count = [], 1
        while height(wave := (m * count, n * count)) > -math.inf:
            ray.append(wave)
            count = max(count + 1, int(count * _SPACING))
        heights = [-math.inf, *map(height, ray), -math.inf]
        for place, wave in enumerate(ray):
            if heights[place] < heights[place + 1] >= heights[place + 2]:
                climb(wave)
    climb(max(rates, key=height))


def _base(problem: Problem) -> Tensor:
    """The state to linearise about: the initial one without a control, averaged along the walls."""
    state = problem.solver.origin()
    state[:, :, :, 1:] = 0
    return state


def _matrices(problem: Problem, chosen: Tensor) -> Iterator[Tensor]:
    """Yield the matrix of the linearised equations for each of the `chosen` Fourier modes."""
    scheme, base = problem.scheme, _base(problem)
    assert isinstance(scheme, Spectral)
    for part in chosen.split(max(1, _AT_ONCE // (len(base) * problem.grid.ny) ** 2)):
        yield from linear.matrices(scheme, base, part)


def _units(problem: Problem) -> tuple[float, float]:
    """The wavenumbers of the longest waves along x and z. In 2D the second is 0."""
    (lx, lz), (m, n) = problem.lattice.lengths, problem.cell
    return 2 * math.pi * m / lx, 2 * math.pi * n / lz if lz else 0.0


def _wave(problem: Problem, kx: float, kz: float) -> Wave:
    """The numbers of wavelengths that the wavenumbers `kx` and `kz` fit into the problem's cell."""
    along, across = _units(problem)
    return round(kx / along), round(kz / (across or 1))


def _lacking(problem: Problem, waves: list[Wave]) -> dict[str, int]:
    """The grid sizes `nx` and `nz` needed to hold `waves`, by name, where the problem's are less.

    Each wave is its number of wavelengths in the periodic cell, along x and along z.
    """
    most = (max(map(abs, counts)) for counts in zip(*waves, strict=True))
    axes = zip(("nx", "nz"), most, problem.lattice.counts, problem.cell, strict=True)
    return {key: 2 * repeats * (n + 1) for key, n, count, repeats in axes if n >= count}


def _keys(sizes: dict[str, int]) -> str:
    """Grid sizes as they are written on the command line, such as `nx=32 nz=8`."""
    return " ".join(f"{key}={size}" for key, size in sizes.items())


def _as_floats(physics: Physics) -> dict[str, Any]:
    """The arguments of `Problem` that fix each physical parameter at its value, as a float."""
    return physics.values(physics.parameter_names) | {"ra": None, "pr": None}


def _parallel(problem: Problem) -> Problem:
    """The problem with any `base_state` folded into its base flow and density, as mean profiles."""
    physics, mean = problem.physics, Lattice((problem.physics.lx, None), (1, 1))
    if not (base := physics.base_state):
        return problem
    if others := [name for name in base.samples.scalars if name != "rho"]:
        raise InputError(
            f"base_state={base.name} has {', '.join(others)}, which task=stability cannot take: "
            "use objective=gain at a small k0."
        )
    y = torch.linspace(-1, 1, 65, dtype=torch.float64)
    if base.velocity_on(mean, y)[2:].abs().sum() > _PARALLEL * len(y):
        raise InputError(
            f"base_state={base.name} has a mean flow along z, which task=stability cannot take: "
            "use objective=gain at a small k0."
        )
    if (waves := base.share(base.samples.lattice.k > 0)) > _PARALLEL:
        warnings.warn(
            "These are the modes of the mean of base_state along the walls. Its waves, "
            f"{100 * waves:.3g}% of it, are left out: for the growth about all of it, use "
            "objective=gain at a small k0.",
            stacklevel=3,
        )
    return problem.replace(
        **_as_floats(physics) | {"base_state": None},
        base_flow=lambda y: physics.velocity(y) + base.velocity_on(mean, y)[0, 0, :, 0].real,
        density=lambda x, y: physics.start_on(mean, y.flatten())[0].real,
    )


def _linear(problem: Problem, profiles: Profiles) -> Problem:
    """A copy of the problem for the eigenvalue solver: spectral, in float64, and on the CPU.

    Unless the user gave `nx` or `nz`, each is cut to hold only wavenumbers up to 12, or up to four
    over the shear layer's thickness if that is more.
    """
    sizes, largest = problem.grid.sizes, max(_LARGEST_K, profiles.billows)
    for key, unit, repeats in zip(("nx", "nz"), _units(problem), problem.cell, strict=True):
        if unit and not getattr(problem.numerics, key):
            sizes[key] = min(sizes[key], 2 * repeats * (max(1, int(largest / unit + 1e-9)) + 1))
    plain: dict[str, Any] = {
        "scheme": "spectral",
        "kernels": "torch",
        "dtype": "float64",
        "device": "cpu",
    }
    plain |= _as_floats(problem.physics)
    return problem.replace(
        objective="mixnorm", control="initial", dt=problem.physics.horizon, **sizes | plain
    )


def _ladder(problem: Problem, profiles: Profiles) -> list[int]:
    """The increasing values of `ny` on which eigenvalues are computed until they converge.

    They are the user's `ny` and half as many again, or else start from the first that shows every
    thin layer of the profiles. It warns if even the last misses a layer.
    """
    if given := problem.numerics.ny:
        ladder = [given, min(MAX_NY, 3 * given // 2)]
    else:
        first = next((ny for ny in _LADDER if profiles.seen_by(ny)), _LADDER[-2])
        first, finest = min(first, _LADDER[-2]), max(240, problem.grid.ny, 3 * first)
        ladder = [ny for ny in _LADDER if first <= ny < 1.5 * finest]
    if not profiles.seen_by(ladder[-1]):
        warnings.warn(
            f"base_flow or density has a layer too thin for ny={ladder[-1]}, and its modes may be "
            "missed: raise ny, or thicken the layer.",
            stacklevel=3,
        )
    return ladder


def _settle(
    problem: Problem,
    chosen: Tensor,
    ladder: list[int],
    on_solve: Callable[[int], None],
    rival: float = -math.inf,
) -> list[Tensor]:
    """The leading eigenvalues of each `chosen` Fourier mode, refined in y until they converge.

    Each mode gets a tensor whose rows are (growth rate, frequency, ny, change from the coarser
    grid). It goes up the values of ny in `ladder` until it converges, or plainly grows more slowly
    than the rate `rival`. `on_solve` is called with ny after each eigenproblem.
    """
    pending = chosen
    spectra: dict[int, Tensor] = {}
    rows: dict[int, Tensor] = {}
    for ny in ladder:
        unsettled = []
        for mode, matrix in zip(
            pending.tolist(), _matrices(problem.replace(ny=ny), pending), strict=True
        ):
            values = torch.linalg.eigvals(matrix)
            on_solve(ny)
            leading = values[values.real.argsort(descending=True, stable=True)[:_LISTED]]
            before = spectra.get(mode, torch.full((1,), math.inf))
            change = (leading[:, None] - before).abs().amin(1).nan_to_num(math.inf, math.inf)
            columns = leading.real, -leading.imag, torch.full_like(change, ny), change
            spectra[mode], rows[mode] = values, torch.stack(columns, 1)
            beaten = leading[0].real + 3 * change[0] < rival
            unsettled.append(bool(change[:_REFINED].max() > _SETTLED and not beaten))
        if not len(pending := pending[unsettled]):
            break
    return [rows[mode] for mode in chosen.tolist()]


def _shorter(
    solved: Problem,
    profiles: Profiles,
    ladder: list[int],
    known: dict[Wave, Tensor],
    on_solve: Callable[[int], None],
) -> dict[Wave, Tensor]:
    """Search the shorter waves that fit the box for any that grow faster than all those `known`.

    Returns the leading eigenvalues of each such wave that was met, as rows of (growth rate,
    frequency, ny, change from the coarser grid). The keys are numbers of wavelengths along x and z.
    """
    rates: dict[Wave, float] = {}  # each is the greater of those with kz and -kz
    for (m, n), rows in known.items():
        rates[m, abs(n)] = max(float(rows[0, 0]), rates.get((m, abs(n)), -math.inf))
    found, best, (along, across) = {}, max(rates.values()), _units(solved)
    density = solved.physics.density
    density = density if isinstance(density, str) else profiles.mean_density
    plain = solved.replace(
        density=density, lz=None, nx=4, nz=None, wavenumber=1, spanwise_wavenumber=1
    )

    def possible(wave: Wave) -> bool:
        if (wave[1] and not across) or max(_lacking(solved, [wave]).values(), default=0) > MAX_NX:
            return False
        return profiles.fastest_rate(wave[0] * along, wave[1] * across) > best

    def by_squire(wave: Wave) -> float:
        """A wave's growth rate by Squire's transformation: in 2D, with U along its wavevector."""
        k = math.hypot(wave[0] * along, wave[1] * across)
        plane = plain.replace(
            lx=2 * math.pi / k, base_flow=lambda y: solved.physics.velocity(y) * wave[0] * along / k
        )
        (found[wave],) = _settle(plane, torch.tensor([1]), ladder, on_solve, max(rates.values()))
        return float(found[wave][0, 0])

    def in_its_box(wave: Wave) -> float:
        """The larger growth rate of a wave and its mirror image, in a box one wavelength long."""
        (m, n), (lx, lz) = wave, (2 * math.pi / unit for unit in (along, across))
        box = plain.replace(lx=lx / (m or 1), lz=lz / (n or 1), nz=4)
        twins = [wave, (m, -n)] if m and n and not model.keeps(Symmetry.MIRROR_Z) else [wave]
        modes = torch.from_numpy(box.lattice.find(*np.sign(twins).T)[0])
        found.update(
            zip(twins, _settle(box, modes, ladder, on_solve, max(rates.values())), strict=True)
        )
        return max(float(found[twin][0, 0]) for twin in twins)

    model = solved.physics.model
    squire = not across or model.keeps(Symmetry.TURN_ABOUT_Y | Symmetry.MIRROR_Z)
    explore(rates, by_squire if squire else in_its_box, possible)
    return {wave: rows for wave, rows in found.items() if rows[0, 0] > best + _SETTLED}


@isolation.eager
@isolation.without_grad
def stability(problem: Problem, *, progress: bool = True) -> Stability:
    """Find the linear eigenmodes of a problem's base flow and mean initial density, held frozen.

    It finds the fastest-growing wave that the box holds, and warns if `nx` or `nz` was given and
    leaves that wave out. It always uses the spectral scheme, in float64 on the CPU.

    Each eigenvalue is found on at least two grids in y: `ny` and half as many again, if `ny` was
    given, and otherwise ever finer ones until it converges. It warns if the fastest-growing one
    does not.

    Args:
        problem: the flow. Its objective and its horizon play no part. Of a `base_state`, only the
            mean along the walls is used.
        progress: False hides the bar that a terminal or a notebook shows during a long call.

    Returns:
        The eigenvalues, and the fastest-growing mode.

    Raises:
        InputError: if `base_state` has a mean flow along z, or a scalar other than the density.

    Examples:
        >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, nx=4, ny=24)
        >>> torchmix.stability(problem).growth_rate < 0
        True
    """
    refuse_vmap("stability", problem.physics)
    parallel = _parallel(problem)
    profiles = Profiles(parallel.physics)
    solved, ladder = _linear(parallel, profiles), _ladder(parallel, profiles)
    lattice, (along, across) = solved.lattice, _units(solved)
    mirrored = solved.physics.model.keeps(Symmetry.MIRROR_Z)  # then -kz has the same eigenvalues
    chosen = torch.nonzero((lattice.k > 0) & ((lattice.kz >= 0) | (not mirrored)))[:, 0]
    waves = (_wave(solved, float(lattice.kx[n]), float(lattice.kz[n])) for n in chosen)
    with progress_bar(progress, "stability", unit="eigenproblems") as report:
        solves = itertools.count(1)

        def on_solve(ny: int) -> None:
            report(next(solves), f"ny = {ny}")

        rows = dict(zip(waves, _settle(solved, chosen, ladder, on_solve), strict=True))
        shorter = _shorter(solved, profiles, ladder, rows, on_solve)
    given = {key for key in ("nx", "nz") if getattr(problem.numerics, key)}
    rows |= {wave: r for wave, r in shorter.items() if not given & _lacking(solved, [wave]).keys()}
    fastest = max(shorter, key=lambda wave: float(shorter[wave][0, 0]), default=None)
    if fastest and fastest not in rows:
        warnings.warn(
            f"A shorter wave than this grid holds, with kx = {fastest[0] * along:g} and kz = "
            f"{fastest[1] * across:g}, has a larger growth rate, {shorter[fastest][0, 0]:.4g}: "
            f"for that one, give {_keys(_lacking(solved, [fastest]))}.",
            stacklevel=2,
        )
    table = np.vstack([
        np.hstack([np.tile((m * along, twin * across), (len(part), 1)), part.numpy()])
        for (m, n), part in rows.items() for twin in ((n, -n) if m and n and mirrored else (n,))
    ])  # fmt: skip
    table = table[np.argsort(-table[:, 2], kind="stable")]
    eigenvalues = dict(zip((*ANSWER, "ny", "change"), table.T, strict=True))
    eigenvalues["resolved"] = (eigenvalues["change"] <= _SETTLED).astype(int)
    answer = table[0, :4].tolist()
    if not eigenvalues["resolved"][0]:
        answer, (ny, change) = [None] * 4, table[0, 4:]
        warnings.warn(
            f"The fastest-growing eigenvalue moved by {change:.1e} on the way to ny={ny:.0f}, so "
            f"it is not reported. Try ny={ny:.0f}, or a thicker interface (delta).",
            stacklevel=2,
        )
    return Stability(problem, solved.replace(**_lacking(solved, list(rows))), eigenvalues, *answer)


def restored(problem: Problem, eigenvalues: Series) -> Stability:
    """The result of `stability`, rebuilt from the columns of eigenvalues.csv without a search."""
    parallel = _parallel(problem)
    solved = _linear(parallel, Profiles(parallel.physics))
    waves = [_wave(solved, *k) for k in zip(eigenvalues["kx"], eigenvalues["kz"], strict=True)]
    answer = [
        float(eigenvalues[name][0]) if eigenvalues["resolved"][0] else None for name in ANSWER
    ]
    return Stability(problem, solved.replace(**_lacking(solved, waves)), eigenvalues, *answer)
