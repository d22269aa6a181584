# @package _global_
# Train twelve heaters to weaken convection, as in FluidGym:  python -m torchmix preset=convection
task: feedback
base_flow: rest
density: linear
wall_density: fixed
ra: 8.0e4
pr: 0.7
lx: 6.283185307179586
objective: nusselt
sense: min
horizon: 400

control: heating
actuator_walls: bottom
zero_mean: true
action_limit: 0.75
action_interval: 2
forcing_k: 31
sensor_heights: [-0.75, 0, 0.75]
start_waves: 2  # four rolls
spin_up: 100

nx: 64
ny: 32
dt: 0.08333333333333333
forcing_rms: 0.53  # the most that the heaters can give
dtype: float32

policy_place: true
long_waves: 0.3
updates: 300
batch: 2
learning_rate: 0.02
training_grid: 0.5
training_horizon: 160
