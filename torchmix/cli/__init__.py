"""The command line: the only part of torchmix that knows Hydra."""
