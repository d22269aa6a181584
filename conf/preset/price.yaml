# @package _global_
# The least energy that brings the mix-norm J down to a target:
#   python -m torchmix -m preset=price launcher=joblib
# Each `case` below is [control, target, wavenumber, nx].
# tools/findings/price.py draws the figures.
task: threshold
control: ${case[0]}
target: ${case[1]}
wavenumber: ${case[2]}
nx: ${case[3]}
ny: 42
dtype: float32
tol: 1.0e-3
t_end: 10
figures: false
movie: false

hydra:
  mode: MULTIRUN
  sweep:
    dir: ${hydra.runtime.cwd}/outputs/price
    subdir: ri=${ri},control=${control},target=${target}
  sweeper:
    params:
      +case: >-
        [initial,0.03,6,192], [initial,0.025,6,192], [initial,0.02,6,192],
        [wall,0.03,4,128], [wall,0.025,4,128]
      ri: 0,0.1,0.5
