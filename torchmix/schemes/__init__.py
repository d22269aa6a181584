"""Discretisations of the Boussinesq equations, which share the interface `base.Scheme`.

`SCHEMES` maps each value of the key `scheme` to its class.
"""

from torchmix.schemes.base import Scheme
from torchmix.schemes.spectral.scheme import Spectral
from torchmix.schemes.staggered.scheme import Staggered

SCHEMES: dict[str, type[Scheme]] = {"spectral": Spectral, "staggered": Staggered}
