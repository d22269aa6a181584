"""Our own files: run folders, checkpoints and sweeps."""
