"""The terms of the equations besides pressure and diffusion, one in each file."""

from torchmix.model.terms.advection import Advection
from torchmix.model.terms.base import Term
from torchmix.model.terms.buoyancy import Buoyancy

TERMS: list[type[Term]] = [Advection, Buoyancy]
