from torchmix.controls.base import energy, to_coefficients, with_energy  # noqa: F401  # HANDOVER
