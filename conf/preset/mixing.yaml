# @package _global_
# Train the walls to mix the paper's flow from random starts:  python -m torchmix preset=mixing
task: feedback
ri: 0.1
wavenumber: 4
k0: 0.04

control: wall
actuators: 8
action_limit: 0.5
action_interval: 1
sensors: 8
sensor_heights: [-0.6, 0, 0.6]

nx: 160
ny: 64
dt: 0.025
dtype: float32

policy_clock: true
policy_place: true
updates: 150
window: 10
learning_rate: 0.02
training_grid: 0.6
test_starts: 16
