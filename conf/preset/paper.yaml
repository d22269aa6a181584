# @package _global_
# Every case of Marcotte & Caulfield (2018), each held to one wavenumber along the channel so that
# it stays on the paper's branch of optima:
#   python -m torchmix -m preset=paper launcher=joblib
# Each `case` below is [objective, ri, wavenumber, horizon].
# The slow cases come first, so that parallel workers finish together.
objective: ${case[0]}
ri: ${case[1]}
wavenumber: ${case[2]}
horizon: ${case[3]}
starts: 4  # one wavenumber can hold several local optima

hydra:
  mode: MULTIRUN
  sweep:
    dir: ${hydra.runtime.cwd}/outputs/paper
    subdir: objective=${objective},ri=${ri},wavenumber=${wavenumber},horizon=${horizon}
  sweeper:
    params:
      +case: >-
        [variance,0.5,4,30], [variance,0.5,5,30], [variance,0.5,6,30], [variance,0.5,7,30],
        [variance,0.1,4,30], [variance,0.1,5,30], [variance,0.1,6,30], [variance,0.1,7,30],
        [variance,0,7,10], [variance,0.05,7,10], [variance,0.1,7,10], [variance,0.2,7,10],
        [variance,0.3,7,10], [variance,0.5,7,10], [variance,1,7,10],
        [mixnorm,0,7,10], [mixnorm,0.01,7,10], [mixnorm,0.05,7,10], [mixnorm,0.1,7,10],
        [mixnorm,0.15,7,10], [mixnorm,0.2,7,10], [mixnorm,0.25,7,10], [mixnorm,0.3,7,10],
        [mixnorm,0.5,7,10], [mixnorm,1,7,10],
        [energy,0,4,10], [energy,0.01,4,10], [energy,0.05,4,10], [energy,0.1,4,10],
        [energy,0.15,4,10], [energy,0.2,4,10], [energy,0.25,4,10], [energy,0.3,4,10],
        [energy,0.5,4,10], [energy,1,4,10]
