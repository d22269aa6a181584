from torchmix.controls.forcing import SAME_TIME, Forcing  # noqa: F401  # HANDOVER

Timed = Forcing
