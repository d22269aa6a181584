from torchmix.dal.ladder import moved, rougher  # noqa: F401  # HANDOVER
