# @package _global_
# A first run, of a gentle flow, in seconds:  python -m torchmix preset=quick
ri: 0.05
re: 200
pe: 200
delta: 0.1
wavenumber: 6
horizon: 5
t_end: 5
tol: 1.0e-3
movie: false
kernels: torch  # nothing to compile
