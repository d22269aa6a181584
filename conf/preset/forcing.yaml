# @package _global_
# Mixing against the energy put in:  python -m torchmix -m preset=forcing launcher=joblib
# Each `case` below is [objective, control, forcing_rms, k0, wavenumber, max_power].
# tools/findings/forcing.py adds travelling waves, checks the optima and draws the figures.
objective: ${case[0]}
control: ${case[1]}
forcing_rms: ${case[2]}
k0: ${case[3]}
wavenumber: ${case[4]}
max_power: ${case[5]}
dtype: float32
tol: 3.0e-4
movie: false

hydra:
  mode: MULTIRUN
  sweep:
    dir: ${hydra.runtime.cwd}/outputs/forcing
    subdir: ri=${ri},control=${control},objective=${objective},forcing_rms=${forcing_rms},k0=${k0}
  sweeper:
    params:
      +case: >-
        [mixnorm,initial,null,0.0025,6,null], [mixnorm,initial,null,0.01,6,null],
        [mixnorm,initial,null,0.02,6,null], [mixnorm,force,0.01,0.01,6,null],
        [mixnorm,force,0.02,0.01,6,null], [mixnorm,force,0.04,0.01,6,null],
        [mixnorm,wall,0.2,0.01,4,null], [mixnorm,wall,0.25,0.01,4,null],
        [mixnorm,wall,0.3,0.01,4,null], [energy,force,0.02,0.01,6,null],
        [energy,wall,0.3,0.01,4,null], [mixnorm,force,0.06,0.01,6,1.37e-3]
      ri: 0,0.1,0.5
