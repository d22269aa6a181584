"""`Samples`: named fields on one grid, the form in which files, figures and users get a flow."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchmix.grid import labelled
from torchmix.grid.interpolation import interpolate
from torchmix.grid.lattice import Lattice
from torchmix.processes import exchange, team
from torchmix.support import isolation
from torchmix.support.display import brief
from torchmix.support.errors import InputError

if TYPE_CHECKING:
    from torchmix.drawing.figures import Figures

AXES = ("t", "z", "y", "x")  # in the order of every field's axes
COMPONENTS = ("u", "v", "w")  # the names of a vector along x, y and z, unless others are given
_MOST_ROWS = 8  # times in one figure
Values = Any  # a tensor, or in pictures a NumPy array


@isolation.eager_members
@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """Named fields, such as u, v and rho, sampled on one grid with the axes (t, z, y, x).

    `Problem.velocity` and `Evolution.final` give float64 tensors, as files and `base_state` take
    them. Snapshots are NumPy arrays, with float32 fields. `samples.u` is short for
    `samples.fields["u"]`; `samples.w` and `samples.rho` are None if there is no such field.

    Attributes:
        fields: the arrays by name. Each has those of the axes (t, z, y, x) that are not None.
        t: the times, or None for a single instant.
        z: the spanwise points, uniform from 0 over one period without its end; None in 2D.
        y: the heights, which ascend and need not be evenly spaced.
        x: the streamwise points, uniform from 0 over one period without its end.
        lengths: the periods along x and z, to the last bit. By default they follow from the points.
        planes: the whole number of planes along z, if the processes of torchrun have divided them.
            Each then has only its own planes and its own modes of `lattice`, and all must ask
            together for a spectrum or the energy.
        remarks: warnings about the file that the fields came from, each to follow the file's name.
            They are kept until the fields are used, since a file may be read in two ways.

    Examples:
        >>> keys = dict(re=50, pe=50, delta=0.3, lx=3, horizon=1, nx=16, ny=24, dt=0.1)
        >>> problem = torchmix.Problem(**keys)
        >>> velocity = problem.velocity(problem.random_control())
        >>> velocity.u.shape == (len(velocity.y), len(velocity.x))
        True
        >>> round(velocity.energy / problem.physics.k0, 2)
        1.0
    """

    fields: dict[str, Values]
    _: KW_ONLY
    t: Values = None
    z: Values = None
    y: Values = None
    x: Values = None
    lengths: tuple[float, float] | None = None
    planes: int | None = None
    remarks: tuple[str, ...] = ()

    @classmethod
    def of_spectra(
        cls,
        spectra: Mapping[str, Tensor],
        lattice: Lattice,
        y: Tensor,
        t: Values = None,
        points: tuple[int, int] | None = None,
    ) -> "Samples":
        """Sample fields that are given by their Fourier coefficients, over one periodic cell.

        Args:
            spectra: each field's coefficients by name, of shape ([t], y, mode).
            lattice: the Fourier modes that they are on.
            y: the heights of their rows.
            t: their times, if they have that axis.
            points: how many points to take along x and z; by default, two for each mode.

        Returns:
            The fields on ([t], [z], y, x).
        """
        points = points or lattice.points(2)
        (x, z), (lx, lz), (along, across) = lattice.axes(points), lattice.lengths, lattice.repeats
        return cls(
            {name: lattice.planes(spectrum, points) for name, spectrum in spectra.items()},
            t=t,
            z=z if lattice.spanwise else None,
            y=y,
            x=x,
            lengths=(lx / along, (lz or 0.0) / across),
            planes=points[1] if lattice.share[1] > 1 else None,
        )

    def __getattr__(self, name: str) -> Values:
        fields = vars(self).get("fields", {})  # it has none while it is unpickled
        if name in fields or name in ("w", "rho"):  # released programs compare these with None
            return fields.get(name)
        raise AttributeError(f"These samples have no {name}: their fields are {', '.join(fields)}.")

    def __repr__(self) -> str:
        arrays = (f"{name}={brief(x)}" for name, x in (self.coordinates | self.fields).items())
        return f"Samples({', '.join(arrays)})"

    @property
    def rho_remarks(self) -> tuple[str, ...]:
        """Another name for `remarks`, the warnings about the file that the fields came from."""
        return self.remarks

    # For a notebook

    def plot(self) -> "Figures":
        """Draw each field on (x, y), with a row for each time; in 3D, on the plane z = 0.

        Of more than eight times, eight are shown, evenly spread and with the first and the last.

        Returns:
            A figure for each field, under the field's name.

        Raises:
            InputError: if the fields lack an x or y axis, or are divided between processes.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, nx=16, ny=24, dt=0.1)
            >>> problem.velocity(problem.random_control()).plot()
            Figures(u, v)
        """
        from torchmix.drawing.figures import Figures
        from torchmix.drawing.layout import Column, Scale, field_table, vorticity_limit

        self._check_whole("plot()")
        if self.x is None or self.y is None:
            raise InputError("plot() draws fields on x and y, and these lack one: use to_xarray().")
        count = 1 if self.t is None else len(self.t)
        rows = np.linspace(0, count - 1, min(count, _MOST_ROWS)).round().astype(int).tolist()
        labels = ["" if self.t is None else f"t = {self.t[n]:.3g}" for n in rows]
        y = torch.as_tensor(self.y, dtype=torch.float64)
        uniform, figures = torch.linspace(-1, 1, len(y), dtype=y.dtype), Figures()
        for name, values in self.fields.items():
            planes = torch.as_tensor(values).detach().reshape(count, -1, len(y), len(self.x))
            frames = interpolate(planes[rows, 0].cpu().double(), y, uniform).numpy()
            scale = Scale.of_rho(frames, 0) if name == "rho" else Scale(vorticity_limit(frames))
            title = labelled.LONG_NAMES.get(name, name) + " at $z=0$" * (self.z is not None)
            figures[name] = field_table(labels, [Column(title, list(frames), scale)], self.lx)
        return figures

    def to_xarray(self) -> Any:
        """Copy the fields into an `xarray.Dataset`.

        Returns:
            A variable for each field, on those of the dimensions (t, z, y, x) that it has.

        Raises:
            InputError: if xarray is not installed, or the fields are divided between processes.

        Examples:
            >>> problem = torchmix.Problem(re=50, pe=50, delta=0.3, lx=3, nx=16, ny=24, dt=0.1)
            >>> problem.velocity(problem.random_control()).to_xarray().u.dims
            ('y', 'x')
        """
        self._check_whole("to_xarray()")
        periods = {"period_x": self.lx or None, "period_z": self.lz}
        return labelled.dataset(self.fields, self.coordinates, periods)

    def _check_whole(self, method: str) -> None:
        if self.planes:
            raise InputError(
                f"{method} needs whole fields, and each process has only a part of these: "
                "load the run's folder in one process."
            )

    # The grid

    @property
    def coordinates(self) -> dict[str, Values]:
        """The points of each axis that the fields have, in the order of those axes."""
        return {axis: points for axis in AXES if (points := getattr(self, axis)) is not None}

    @property
    def cell(self) -> tuple[float, float]:
        """The periods of the grid along x and z, with 0 for an axis that it lacks."""
        lx, lz = (0.0 if p is None else float(len(p) * p[1]) for p in (self.x, self.z))
        return self.lengths or (lx, lz)

    @property
    def lx(self) -> float:
        """The period of the grid along x."""
        return self.cell[0]

    @property
    def lz(self) -> float | None:
        """The period of the grid along z, or None in 2D."""
        return self.cell[1] or None

    @property
    def lattice(self) -> Lattice:
        """The Fourier modes that the samples hold, less the Nyquist ones, which have no phase."""
        along, across = (1 if p is None else (len(p) + 1) // 2 for p in (self.x, self.z))
        share = team.share() if self.planes else (0, 1)
        return Lattice((self.lx, self.lz), (along, across), share=share)

    # The same fields, changed or at other points

    def mapped(self, change: Callable[[Values], Values], **attributes: Any) -> "Samples":
        """Apply a function to every field.

        Args:
            change: takes one field's array, and returns the new one.
            **attributes: attributes to replace too, such as the coordinates of the new arrays.

        Returns:
            New samples; these are left as they are.
        """
        fields = {name: change(values) for name, values in self.fields.items()}
        return replace(self, fields=fields, **attributes)

    def at_heights(self, y: Tensor) -> "Samples":
        """Interpolate the fields to other heights, by local polynomials. They must be tensors.

        Args:
            y: the new heights, as a one-dimensional tensor.

        Returns:
            New samples on those heights.
        """
        return self.mapped(lambda values: interpolate(values, self.y, y), y=y)

    def divided(self) -> "Samples":
        """The planes along z that this process owns under torchrun, as new samples.

        The samples stay whole in 2D, in a lone process, or if there are too few planes or rows for
        every process to have one.
        """
        if self.planes or self.z is None or not 1 < team.size() <= min(len(self.z), len(self.y)):
            return self
        own = exchange.own(len(self.z))
        return self.mapped(lambda values: values[..., own, :, :].clone(), planes=len(self.z))

    def as_snapshots(self) -> "Samples":
        """A version of the samples in NumPy arrays, with float32 fields."""
        points = {axis: np.asarray(values) for axis, values in self.coordinates.items()}
        return self.mapped(lambda values: np.asarray(values, np.float32), **points)

    @classmethod
    def joined(cls, parts: "list[Samples]") -> "Samples":
        """Join snapshots along their time axis.

        Args:
            parts: snapshots of the same fields on one grid, in order of time.

        Returns:
            Snapshots with all their times.
        """
        fields = {name: np.concatenate([p.fields[name] for p in parts]) for name in parts[0].fields}
        return replace(parts[0], t=np.concatenate([part.t for part in parts]), fields=fields)

    def every(self, stride: int) -> "Samples":
        """Thin the samples in time.

        Args:
            stride: every `stride`-th time is kept, starting with the first.

        Returns:
            The fields at those times.
        """
        return self.mapped(lambda values: values[::stride], t=self.t[::stride])

    def side(self, lx: float) -> "Samples":
        """Take the plane z = 0 of 3D snapshots, repeated along x to fill the channel.

        Args:
            lx: the length of the channel, a whole multiple of the samples' own period.

        Returns:
            Snapshots on ([t], y, x). Samples that are 2D already are returned unchanged.
        """
        if self.z is None:
            return self
        repeats = round(lx / self.lx)
        x = np.arange(repeats * len(self.x)) * self.x[1]
        return self.mapped(lambda f: np.tile(f[..., 0, :, :], repeats), x=x, z=None, lengths=None)

    # Spectra, and the vector among the fields

    def spectrum(self, part: Tensor) -> Tensor:
        """Fourier transform one field along the walls.

        Args:
            part: a tensor laid out as the fields are.

        Returns:
            Its complex coefficients on the modes of `lattice`, of shape ([t], y, mode).
        """
        if self.planes:
            part = exchange.to_columns(part.mT, self.planes).mT  # every plane, and its own rows
        return self.lattice.spectrum(part, len(self.y))

    def _among(self, names: Iterable[str]) -> list[Tensor]:
        """The fields that have these names, as tensors. Absent ones are skipped."""
        return [torch.as_tensor(self.fields[name]) for name in names if name in self.fields]

    def spectra(self, names: Iterable[str] = COMPONENTS) -> Tensor:
        """Fourier transform several fields along the walls.

        Args:
            names: the fields to take, by default u, v and w. Absent ones are skipped.

        Returns:
            Complex coefficients on the modes of `lattice`, of shape (field, [t], y, mode).
        """
        return torch.stack(list(map(self.spectrum, self._among(names))))

    def profile(self, y: Tensor) -> Tensor:
        """Fourier transform u, v and any w along the walls, and interpolate them in y.

        Args:
            y: the heights to interpolate to.

        Returns:
            Complex coefficients of shape (component, 1, len(y), mode), which is a batch of one.
        """
        return interpolate(self.spectra(), self.y, y)[:, None]

    @property
    def components(self) -> Tensor:
        """The velocity as one tensor: u, v and any w, stacked along a new first axis."""
        return torch.stack(self._among(COMPONENTS))

    @property
    def scalars(self) -> list[str]:
        """The names of the fields other than u, v and w."""
        return [name for name in self.fields if name not in COMPONENTS]

    @property
    def energy(self) -> float:
        """The kinetic energy: the mean of (u^2 + v^2 + w^2) / 2, by the trapezoidal rule in y."""
        rows = sum((part.square().mean(-1) for part in self._among(COMPONENTS)), torch.zeros(()))
        planes = torch.trapezoid(rows, torch.as_tensor(self.y))
        return float(self.lattice.total(planes.sum())) / (self.planes or planes.numel()) / 4
