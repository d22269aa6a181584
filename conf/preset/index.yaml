# @package _global_
# The paper's open questions: which Sobolev index, and how short a horizon, leaves the least
# density variance at t = 30?
#   python -m torchmix -m preset=index launcher=joblib
# index=0 with horizon=30 is the direct minimisation of the long-time variance.
wavenumber: 6
starts: 3
movie: false

hydra:
  mode: MULTIRUN
  sweep:
    dir: ${hydra.runtime.cwd}/outputs/index
    subdir: ri=${ri},wavenumber=${wavenumber},index=${index},horizon=${horizon}
  sweeper:
    params:
      horizon: 30,15,10,7.5,5,2.5
      ri: 0.1,0.5
      index: 0,0.5,1,2
