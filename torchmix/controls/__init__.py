"""What can be varied to optimise J, behind `base.Control`."""

from torchmix.controls.base import Control
from torchmix.controls.initial import InitialVelocity

CONTROLS: dict[str, type[Control]] = {"initial": InitialVelocity}
