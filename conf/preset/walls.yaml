# @package _global_
# The paper's channel with other boundary conditions on velocity and density:
#   python -m torchmix -m preset=walls launcher=joblib
# Each `case` below is [objective, control, wavenumber].
# tools/findings/walls.py draws the figures.
objective: ${case[0]}
control: ${case[1]}
wavenumber: ${case[2]}
starts: 2  # at Ri = 0.5 the mix-norm has two optima
dtype: float32
tol: 3.0e-4
figures: false

hydra:
  mode: MULTIRUN
  sweep:
    dir: ${hydra.runtime.cwd}/outputs/walls
    subdir: ${walls},${wall_density},ri=${ri},objective=${objective},control=${control}
  sweeper:
    params:
      +case: "[mixnorm,initial,7], [energy,initial,4], [mixnorm,state,7]"
      ri: 0.1, 0.5
      walls: no_slip, free_slip
      wall_density: no_flux, fixed
