# @package _global_
# Rayleigh-Benard convection, as rolls grow from noise:  python -m torchmix preset=benard ra=1e5
# With task=optimise it finds the initial velocity that carries most heat up to t = horizon.
task: simulate
base_flow: rest
density: linear
wall_density: fixed
ra: 1.0e4
pr: 1
lx: 8
objective: nusselt
horizon: 20
t_end: 100
