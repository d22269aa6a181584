from torchmix.support.checks import extra  # noqa: F401  # HANDOVER
