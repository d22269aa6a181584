# @package _global_
# Run a sweep's jobs in parallel, one on each core of this machine:  -m launcher=joblib
# Install what it needs with pip install ".[joblib]".
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1
    batch_size: 1
