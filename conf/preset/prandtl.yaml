# @package _global_
# The paper's channel at other Pr and Re:  python -m torchmix -m preset=prandtl launcher=joblib
# Each `case` below is [objective, ri, wavenumber], and each `fluid` is [re, pe].
# tools/findings/prandtl.py draws the figures.
objective: ${case[0]}
ri: ${case[1]}
wavenumber: ${case[2]}
re: ${fluid[0]}
pe: ${fluid[1]}
dtype: float32
tol: 3.0e-4
movie: false

hydra:
  mode: MULTIRUN
  sweep:
    dir: ${hydra.runtime.cwd}/outputs/prandtl
    subdir: re=${re},pe=${pe},objective=${objective},ri=${ri}
  sweeper:
    params:
      +fluid: "[500,350], [500,500], [1000,1000], [2000,2000], [500,3500]"
      +case: "[mixnorm,0.1,7], [mixnorm,0.2,7], [mixnorm,0.5,7], [energy,0.2,4]"
