# @package _global_
# A global search at each of the paper's Ri:  python -m torchmix -m preset=global launcher=joblib
search: global
movie: false

hydra:
  mode: MULTIRUN
  sweep:
    dir: ${hydra.runtime.cwd}/outputs/global
    subdir: objective=${objective},ri=${ri}
  sweeper:
    params:
      objective: mixnorm,energy
      ri: 0,0.01,0.05,0.1,0.15,0.2,0.3,0.5,1
