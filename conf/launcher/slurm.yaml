# @package _global_
# Run a sweep as a Slurm job array:  -m launcher=slurm hydra.launcher.partition=NAME
# Install what it needs with pip install ".[submitit]".
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    cpus_per_task: 2
    mem_gb: 4
    timeout_min: 120
    max_num_timeout: 20  # a job that reaches the limit is requeued, and resumes from its checkpoint
