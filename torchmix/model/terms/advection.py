"""Advection, -u . grad u and -u . grad c for each scalar c, in divergence form.

With a tilde on test fields, and <.> the volume mean, its weak form is

    < u~_x (uu - vv) + (u~_y + v~_x) uv + (u~_z + w~_x) uw + (w~_y + v~_z) wv + w~_z (ww - vv)
      + c~_x uc + c~_y vc + c~_z wc >,

where v~_y = -u~_x - w~_z has saved one product.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchmix.model.terms.base import Mean, Term, Value, Values, derivative

XX, ZZ = derivative("u", "x"), derivative("w", "z")
XY = derivative("u", "y") + derivative("v", "x")
XZ = derivative("u", "z") + derivative("w", "x")
YZ = derivative("w", "y") + derivative("v", "z")


@dataclass(frozen=True)
class Advection(Term):
    """The advection of momentum, and of each of the named `scalars`, by the whole velocity."""

    scalars: tuple[str, ...]

    name, budget_column = "advection", "production"

    @classmethod
    def of(cls, physics: Any, scalars: tuple[str, ...]) -> Sequence[Term]:
        return [cls(scalars)]

    def forward(self, flow: Values) -> Values:
        """Compute the advective fluxes of momentum and scalars, such as uv, for the weak form.

        Each flux's key is the derivative of a test field that it multiplies.
        """
        u, v, w = (flow[name] for name in "uvw")
        vv = v * v
        fluxes = {XX: u * u - vv, XY: u * v, XZ: u * w, YZ: w * v, ZZ: w * w - vv}
        for name in self.scalars:
            for axis, speed in zip("xyz", (u, v, w), strict=True):
                fluxes[derivative(name, axis)] = speed * flow[name]
        return fluxes

    def adjoint(self, flow: Values, test: Values) -> Values:
        u, v, w = (flow[name] for name in "uvw")

        def carried(axis: str) -> list[Value]:
            return [flow[name] * test[derivative(name, axis)] for name in self.scalars]

        factors = {
            "u": sum(carried("x"), (u + u) * test[XX] + v * test[XY]) + w * test[XZ],
            "v": sum(carried("y"), u * test[XY] + w * test[YZ]) - (v + v) * (test[XX] + test[ZZ]),
            "w": sum(carried("z"), (w + w) * test[ZZ] + v * test[YZ]) + u * test[XZ],
        }
        for name in self.scalars:
            along_x, along_y, along_z = (test[derivative(name, axis)] for axis in "xyz")
            factors[name] = u * along_x + v * along_y + w * along_z
        return factors

    def power(self, flow: Values, shear: Tensor, mean: Mean) -> Tensor:
        """The shear production of kinetic energy, -mean(u v dU/dy)."""
        return -mean(flow["u"] * shear, flow["v"])

    def fastest_growth(self, strength: float, slopes: Values, cosine: float) -> float:
        """Bound the growth rate due to advection: half the greatest shear along the wavevector."""
        return float(slopes["u"].abs().max()) * abs(cosine) / 2
