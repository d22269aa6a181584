# @package _global_
# Is a Kelvin-Helmholtz billow the best mixer?  python -m torchmix -m preset=billows launcher=joblib
# Each `case` below is [objective, k0, ri, lz, starts, bits of dtype].
# tools/findings/billows.py adds runs from the linear modes, and draws the figures.
base_flow: tanh
delta: 0.3
lx: 3.141592653589793
objective: ${case[0]}
k0: ${case[1]}
ri: ${case[2]}
lz: ${case[3]}
starts: ${case[4]}
ny: 64
dtype: float${case[5]}
tol: 3.0e-4
max_iters: 150  # only the strong 3D case, which is turbulent, needs more
movie: false

hydra:
  mode: MULTIRUN
  sweep:
    dir: ${hydra.runtime.cwd}/outputs/billows
    subdir: ri=${ri},k0=${k0},objective=${objective},lz=${lz}
  sweeper:
    params:
      +case: >-
        [mixnorm,1e-2,1,1.5,1,32], [mixnorm,1e-4,1,1.5,1,32],
        [gain,1e-12,1,null,3,64], [gain,1e-12,4,null,3,64],
        [mixnorm,1e-4,1,null,3,64], [mixnorm,1e-2,1,null,3,32],
        [mixnorm,1e-4,4,null,3,32], [mixnorm,1e-2,4,null,3,32],
        [background,1e-4,1,null,3,32], [background,1e-2,1,null,3,32],
        [background,1e-4,4,null,3,32], [background,1e-2,4,null,3,32]
