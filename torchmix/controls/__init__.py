"""What can be varied to optimise J, behind `base.Control`."""

from torchmix.controls.base import Control
from torchmix.controls.force import BodyForce
from torchmix.controls.initial import InitialVelocity
from torchmix.controls.state import InitialState
from torchmix.controls.wall import Heating, SlidingWalls

CONTROLS: dict[str, type[Control]] = {
    "initial": InitialVelocity,
    "wall": SlidingWalls,
    "force": BodyForce,
    "heating": Heating,
    "state": InitialState,
}
