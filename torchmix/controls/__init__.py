"""The kinds of control: what can be varied to optimise J.

`CONTROLS` maps each value of the key `control` to its subclass of `base.Control`. `initial` and
`state` set the flow at t = 0. `wall` and `force` hold the forcings, which act while the flow runs:
they share `forcing.Forcing`, and take their functions of time from `series`.
"""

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
