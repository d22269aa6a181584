# @package _global_
# Jobs on a running Ray cluster whose nodes share this folder. Needs the ray extra.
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
