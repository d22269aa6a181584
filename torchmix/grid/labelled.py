"""Building the xarray Datasets that `to_xarray` methods return, with each variable described."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchmix.support.checks import extra

LONG_NAMES = {
    # Coordinates
    "t": "time",
    "x": "streamwise position",
    "y": "wall-normal position",
    "z": "spanwise position",
    "iteration": "iteration of the search",
    "mode": "rank of the eigenmode, by growth rate",
    "update": "update of the policy",
    "start": "index of the test episode",
    # Fields
    "u": "streamwise perturbation velocity",
    "v": "wall-normal velocity",
    "w": "spanwise velocity",
    "rho": "density deviation",
    "vorticity": "spanwise perturbation vorticity",
    "fx": "streamwise force",
    "fy": "wall-normal force",
    "fz": "spanwise force",
    # Time series
    "K": "perturbation kinetic energy",
    "K_3d": "kinetic energy that varies along z",
    "variance": "density variance",
    "mixnorm_sq": "squared mix-norm",
    "V": "variance over that of pure diffusion",
    "P": "potential energy",
    "P_B": "background potential energy",
    "P_A": "available potential energy",
    "P_d": "potential energy under pure diffusion",
    "buoyancy_flux": "buoyancy flux",
    "production": "shear production",
    "dissipation": "viscous dissipation (negative)",
    "input_power": "power of the forcing",
    "D_rho": "rate at which diffusion raises P",
    "mixing_rate": "irreversible mixing rate",
    "eta_i": "instantaneous mixing efficiency",
    "flux_coefficient": "mixing rate over dissipation rate",
    "variance_dissipation": "dissipation of variance (negative)",
    "bulk_u": "volume mean of u",
    "bulk_rho": "volume mean of rho",
    "nusselt": "Nusselt number",
    "flux_bottom": "upward density flux at the bottom wall",
    "flux_top": "upward density flux at the top wall",
    "wall_P": "flux of P through the walls",
    "wall_P_B": "flux of P_B through the walls",
    "wall_variance": "flux of variance through the walls",
    # Searches and training
    "J": "objective J",
    "J_uncontrolled": "objective J without control",
    "J_finer": "objective J on a finer grid",
    "J_window": "objective J of the training window",
    "window_end": "time at the end of the training window",
    "gradient": "norm of the gradient in the weights",
    "residual": "residual r",
    "step": "step, as an angle on the sphere",
    "gradients": "gradients computed so far",
    "curvature": "lowest curvature of J",
    # Eigenvalues
    "kx": "streamwise wavenumber",
    "kz": "spanwise wavenumber",
    "growth_rate": "growth rate",
    "frequency": "angular frequency",
    "ny": "resolution in y",
    "change": "change from the next coarser grid",
    "resolved": "1 if the eigenvalue has converged",
}


def _long_name(name: str) -> str:
    if name not in LONG_NAMES and name.endswith("_uncontrolled"):
        return f"{_long_name(name.removesuffix('_uncontrolled'))}, without control"
    return LONG_NAMES.get(name, name.replace("_", " "))


def _copied(values: Any) -> Any:
    return np.array(values.detach().cpu().numpy() if isinstance(values, Tensor) else values)


def plain_attributes(values: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the `values` that can be NetCDF attributes: numbers, text, and booleans as 0 or 1."""
    plain = {}
    for name, value in values.items():
        if isinstance(value, Tensor | np.generic) and not value.ndim:
            value = value.item()
        if isinstance(value, int | float | str):
            plain[name] = int(value) if isinstance(value, bool) else value
    return plain


def dataset(
    variables: Mapping[str, Any],
    coordinates: Mapping[str, Any],
    attributes: Mapping[str, Any] | None = None,
) -> Any:
    """An `xarray.Dataset` of copies of `variables`, each with a `long_name`.

    Every variable has all of `coordinates` as its dimensions, in their order. Of `attributes`,
    only the `plain_attributes` are kept.
    """

    def labelled(name: str, values: Any, dimensions: Sequence[str]) -> tuple[Any, ...]:
        return tuple(dimensions), _copied(values), {"long_name": _long_name(name)}

    return extra("xarray", "netcdf", "to_xarray()").Dataset(
        {name: labelled(name, values, list(coordinates)) for name, values in variables.items()},
        {name: labelled(name, values, [name]) for name, values in coordinates.items()},
        plain_attributes(attributes or {}),
    )


def table(columns: Mapping[str, Any], dimension: str, attributes: Mapping[str, Any]) -> Any:
    """An `xarray.Dataset` of columns of equal length, along `dimension`.

    The coordinate is the column of that name, or if there is none, counts the rows from 0.
    """
    others = dict(columns)
    along = others.pop(dimension, np.arange(len(next(iter(columns.values()), ()))))
    return dataset(others, {dimension: along}, attributes)
