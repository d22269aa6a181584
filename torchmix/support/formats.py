from torchmix.support.checks import FORMAT_VERSION, check_version  # noqa: F401  # HANDOVER
