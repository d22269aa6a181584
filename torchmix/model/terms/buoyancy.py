"""Buoyancy, -Ri rho along y. Its weak form is -Ri <v~ rho>, with a tilde on the test field."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchmix.model.terms.base import Mean, Term, Values


class Buoyancy(Term):
    """The buoyancy force, which adds -Ri rho to dv/dt."""

    name, parameters, budget_column = "buoyancy", ("ri",), "buoyancy_flux"

    @classmethod
    def of(cls, physics: Any, scalars: tuple[str, ...]) -> Sequence[Term]:
        """Include buoyancy even at Ri = 0, so a sweep through 0 keeps its kernels and columns."""
        return [cls()] if "rho" in scalars else []

    def strength(self, *parameters: Tensor) -> Tensor:
        (ri,) = parameters
        return -ri

    def forward(self, flow: Values) -> Values:
        return {"v": flow["rho"]}

    def adjoint(self, flow: Values, test: Values) -> Values:
        return {"rho": test["v"]}

    def power(self, flow: Values, shear: Tensor, mean: Mean) -> Tensor:
        """The vertical density flux mean(rho v). Times -Ri, it is buoyancy's part of dK/dt."""
        return mean(flow["rho"], flow["v"])

    def fastest_growth(self, strength: float, slopes: Values, cosine: float) -> float:
        """Bound the growth rate due to buoyancy by the greatest |Ri drho/dy|^(1/2).

        Rolls along the stream (`cosine` = 0) feel no shear, so for them the bound is 0 unless heavy
        fluid lies above light fluid somewhere.
        """
        weight = -strength * slopes["rho"]
        steepest = float(weight.abs().max())
        return math.sqrt(steepest) if cosine or weight.max() > 1e-9 * steepest else 0.0
