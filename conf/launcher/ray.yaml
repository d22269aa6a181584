# @package _global_
# Run a sweep's jobs on a running Ray cluster whose nodes share a file system:  -m launcher=ray
# Install what it needs with pip install ".[ray]".
defaults:
  - override /hydra/launcher: ray

hydra:
  launcher:
    ray:
      init:
        address: auto
        object_store_memory: null  # the launcher's own default is refused by a running cluster
      remote:
        num_cpus: 1
