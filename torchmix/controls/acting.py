from torchmix.controls.base import Control, Drive  # noqa: F401  # HANDOVER

Acting = Control
