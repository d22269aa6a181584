"""Advection and buoyancy in weak form, each term beside its adjoint. docs/adjoint.md derives both.

With (u, v, w) the total velocity in the moving frame, a tilde on test fields, and <.> the mean,

    <test . tendency> = < u~_x (uu - vv) + (u~_y + v~_x) uv + rho~_x u rho + rho~_y v rho
                        + w~_z (ww - vv) + (w~_y + v~_z) wv + rho~_z w rho + (u~_z + w~_x) uw
                        - Ri v~ rho >.

That is a sum of *strains* of the test field times *fluxes* of the flow. In each Fourier mode the
velocity is a streamfunction `psi` in the plane of the wavevector and y, and a flow `chi` across it.

This is plain arithmetic: it runs on tensors, and on the kernels' vector registers. Spanwise terms
come last in every list. In two dimensions they are left off, and `ZERO` stands in for them.
`on_f` is the transpose of `f`: it takes the factors of f's results to those of its arguments.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torchmix.grid.lattice import Lattice
from torchmix.support.symbols import ONE, ZERO, Dual

Value = Any  # a tensor, a register, ZERO or ONE
Values = tuple[Value, ...]


class Wave(NamedTuple):
    """i times a mode's wavenumbers, and the direction (cos, sin) of its wavevector in (x, z)."""

    ik: Value
    ikx: Value
    ikz: Value = ZERO
    cos: Value = ONE
    sin: Value = ZERO

    @classmethod
    def of(cls, lattice: Lattice, cast: Callable[[Value], Value] = lambda x: x) -> "Wave":
        parts = 1j * lattice.k, 1j * lattice.kx, 1j * lattice.kz, *lattice.direction
        return cls(*map(cast, parts if lattice.spanwise else parts[:2]))


def velocity(k: Wave, psi: Value, psi_y: Value, chi: Value) -> Values:
    return k.cos * psi_y - k.sin * chi, -k.ik * psi, k.sin * psi_y + k.cos * chi


def on_velocity(k: Wave, u: Value, v: Value, w: Value) -> Values:
    return k.ik * v, k.cos * u + k.sin * w, k.cos * w - k.sin * u


def fields(k: Wave, psi: Value, psi_y: Value, rho: Value, chi: Value = ZERO) -> Values:
    """What buoyancy acts on, then (u, v, rho, w)."""
    u, v, w = velocity(k, psi, psi_y, chi)
    return rho, u, v, rho, w


def on_fields(k: Wave, lift: Value, u: Value, v: Value, rho: Value, w: Value = ZERO) -> Values:
    psi, psi_y, chi = on_velocity(k, u, v, w)
    return psi, psi_y, rho + lift, chi


def fluxes(u: Value, v: Value, rho: Value, w: Value = ZERO) -> Values:
    vv = v * v
    return u * u - vv, u * v, u * rho, v * rho, w * w - vv, w * v, w * rho, u * w


def tangent_fluxes(flow: Values, change: Values) -> Values:
    """`fluxes`, linearised about `flow`."""
    return tuple(getattr(flux, "slope", ZERO) for flux in fluxes(*map(Dual, flow, change)))


def on_fluxes(flow: Values, strains: Values) -> Values:
    """The transpose of `tangent_fluxes`. It is linear in `flow`, so it is its own tangent."""
    u, v, rho, w = (*flow, ZERO)[:4]
    xx, xy, xr, yr, zz, zy, zr, xz = (*strains, ZERO, ZERO, ZERO, ZERO)[:8]
    return (
        (u + u) * xx + v * xy + rho * xr + w * xz,
        u * xy + w * zy + rho * yr - (v + v) * (xx + zz),
        u * xr + v * yr + w * zr,
        (w + w) * zz + v * zy + rho * zr + u * xz,
    )


def strains(k: Wave, *profiles: Value) -> Values:
    """What buoyancy pushes on, then the factor of each flux."""
    psi, psi_y, psi_yy, rho, rho_y, chi, chi_y = (*profiles, ZERO, ZERO)[:7]
    u, v, w = velocity(k, psi, psi_y, chi)
    u_y, _, w_y = velocity(k, ZERO, psi_yy, chi_y)
    in_plane = k.ikx * u, u_y + k.ikx * v, k.ikx * rho, rho_y
    return v, *in_plane, k.ikz * w, w_y + k.ikz * v, k.ikz * rho, k.ikz * u + k.ikx * w


def on_strains(k: Wave, lift: Value, *fluxes: Value) -> Values:
    xx, xy, xr, yr, zz, zy, zr, xz = (*fluxes, ZERO, ZERO, ZERO, ZERO)[:8]
    dx, dz = -k.ikx, -k.ikz
    psi, psi_y, chi = on_velocity(k, dx * xx + dz * xz, lift + dx * xy + dz * zy, dz * zz + dx * xz)
    _, psi_yy, chi_y = on_velocity(k, xy, ZERO, zy)
    return psi, psi_y, psi_yy, dx * xr + dz * zr, yr, chi, chi_y


class Side(NamedTuple):
    """The flow's or the test field's side of the weak form: from profiles in y to the grid.

    Attributes:
        orders: how many of (value, slope, curvature) it takes of psi, of rho and of chi.
        counts: how many fields it has on the grid, in two and in three dimensions.
        forward, transpose: the first result of one, times -Ri, is the `lift` of the other side's.
    """

    orders: tuple[int, int, int]
    counts: tuple[int, int]
    forward: Callable[..., Values]
    transpose: Callable[..., Values]


FLOW = Side((2, 1, 1), (3, 4), fields, on_fields)
TEST = Side((3, 2, 2), (4, 8), strains, on_strains)


def sides(adjoint: bool) -> tuple[Side, Side]:
    """The side that goes to the grid, and the side that comes back."""
    return (TEST, FLOW) if adjoint else (FLOW, TEST)
