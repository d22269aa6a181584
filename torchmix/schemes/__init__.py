"""Discretisations of the Boussinesq equations, behind `base.Scheme`."""

from torchmix.schemes.base import Scheme
from torchmix.schemes.spectral.scheme import Spectral
from torchmix.schemes.staggered.scheme import Staggered

SCHEMES: dict[str, type[Scheme]] = {"spectral": Spectral, "staggered": Staggered}
