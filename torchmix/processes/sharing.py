from torchmix.processes.exchange import shared_memory, wait  # noqa: F401  # HANDOVER

memory = shared_memory
