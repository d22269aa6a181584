from contextlib import nullcontext as paused  # noqa: F401  # HANDOVER
