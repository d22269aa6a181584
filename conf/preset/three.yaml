# @package _global_
# Does a third dimension mix better?  python -m torchmix -m preset=three launcher=joblib
# Each `case` below is [ri, re = pe, lz, nx, ny, nz, starts, tol].
# tools/findings/three.py checks the optima and draws the figures.
ri: ${case[0]}
re: ${case[1]}
pe: ${case[1]}
lz: ${case[2]}
nx: ${case[3]}
ny: ${case[4]}
nz: ${case[5]}
starts: ${case[6]}
wavenumber: 6
dtype: float32
tol: ${case[7]}
movie: false

hydra:
  mode: MULTIRUN
  sweep:
    dir: ${hydra.runtime.cwd}/outputs/three
    subdir: ri=${ri},re=${re},lz=${lz}
  sweeper:
    params:
      +case: >-
        [0,500,null,192,80,null,3,3e-4], [0.1,500,null,192,80,null,3,3e-4],
        [0.2,500,null,192,80,null,3,3e-4], [0.5,500,null,192,80,null,3,3e-4],
        [0.2,1000,null,288,112,null,3,3e-4],
        [0.2,500,2,144,48,32,1,3e-4], [0.1,500,2,144,48,32,1,3e-4], [0.5,500,2,144,48,32,1,3e-4],
        [0,500,2,144,48,32,1,3e-4],
        [0.2,500,1,144,48,16,1,3e-4], [0.1,500,1,144,48,16,1,3e-4], [0.5,500,1,144,48,16,1,3e-4],
        [0,500,1,144,48,16,1,3e-4],
        [0.2,1000,1,192,64,24,1,5e-3]
