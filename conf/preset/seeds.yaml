# @package _global_
# Minimal seeds of Couette flow, the weakest disturbances that trigger turbulence:
#   python -m torchmix -m preset=seeds launcher=joblib
# The grids are coarse. Each `case` below is [ri, re, lx, lz, horizon, k0, nx and nz, ny].
# tools/findings/seeds.py draws the figures.
task: threshold
objective: energy
target: 0.02
base_flow: couette
density: linear
wall_density: fixed
ri: ${case[0]}
re: ${case[1]}
pe: ${re}
lx: ${case[2]}
lz: ${case[3]}
horizon: ${case[4]}
k0: ${case[5]}
t_end: 300
nx: ${case[6]}
ny: ${case[7]}
nz: ${nx}
dtype: float32
max_iters: 111  # only Re = 1000, whose gradient is rough, would take more
figures: false
movie: false

hydra:
  mode: MULTIRUN
  sweep:
    dir: ${hydra.runtime.cwd}/outputs/seeds
    subdir: re=${re},ri=${ri}
  sweeper:
    params:
      +case: >-
        [0,400,6.283185307179586,3.141592653589793,100,2e-4,12,16],
        [0.01,400,6.283185307179586,3.141592653589793,100,4e-4,12,16],
        [0.03,400,6.283185307179586,3.141592653589793,100,1e-3,12,16],
        [0,1000,12.817698026646356,3.2986722862692828,200,1e-5,20,28]
