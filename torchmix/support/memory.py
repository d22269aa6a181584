from torchmix.support.machine import check_fits  # noqa: F401  # HANDOVER
