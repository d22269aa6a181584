"""Terms and a scalar from outside the package, written as docs/contributing.md describes."""

from dataclasses import dataclass
from functools import partial

import torch

from torchmix.model.scalars import Scalar, Walls
from torchmix.model.terms.base import Symmetry, Term
from torchmix.support import checks
from torchmix.support.keys import Keys, key

signed = partial(checks.variable, signed=True)


@dataclass(frozen=True, kw_only=True, eq=False)
class ToyKeys(Keys):
    """The toy terms."""

    friction: float = key(0.0, signed, "the rate at which friction damps the perturbation")
    spin: float = key(0.0, signed, "twice the angular velocity about y")
    reaction: float = key(0.0, signed, "the root of the rate of a reaction")


class Friction(Term):
    """du/dt = -friction u."""

    name, keys, parameters, budget_column = "friction", ToyKeys, ("friction",), "friction_loss"

    def forward(self, flow):
        return {name: -flow[name] for name in "uvw"}

    def adjoint(self, flow, test):
        return {name: -test[name] for name in "uvw"}

    def power(self, flow, shear, mean):
        return -sum(mean(flow[name], flow[name]) for name in "uvw" if name in flow)


class Spin(Term):
    """The Coriolis force of a rotation about y. It does no work, and it makes a w."""

    name, keys, parameters = "spin", ToyKeys, ("spin",)
    breaks = Symmetry.MIRROR_X | Symmetry.MIRROR_Z

    def forward(self, flow):
        return {"u": -flow["w"], "w": flow["u"]}

    def adjoint(self, flow, test):
        return {"w": -test["u"], "u": test["w"]}


class Reaction(Term):
    """drho/dt = -reaction^2 (rho + 2 u) rho: quadratic in the fields and in its parameter."""

    name, keys, parameters = "reaction", ToyKeys, ("reaction",)
    breaks = Symmetry.MIRROR_X | Symmetry.MIRROR_Y | Symmetry.TURN_ABOUT_Y

    def strength(self, reaction):
        return reaction**2

    def forward(self, flow):
        return {"rho": -(flow["rho"] + 2 * flow["u"]) * flow["rho"]}

    def adjoint(self, flow, test):
        twice = -2 * test["rho"]
        return {"rho": (flow["rho"] + flow["u"]) * twice, "u": flow["rho"] * twice}


@dataclass(frozen=True, kw_only=True, eq=False)
class DyeKeys(Keys):
    """A dye."""

    dye_pe: float | None = key(None, checks.variable, "the dye's Peclet number; null: no dye")
    wall_dye: str = key("no_flux", checks.one_of(("no_flux", "fixed")), "no_flux or fixed")


class Dye(Scalar):
    """A passive scalar that starts as density=erf does."""

    name, peclet, keys = "dye", "dye_pe", DyeKeys

    @classmethod
    def of(cls, physics):
        return [cls(Walls(physics.wall_dye, physics.wall_dye)) for _ in super().of(physics)]

    def initial(self, physics, y):
        return -torch.erf(y[:, None] / physics.delta) / 2 + 0j
