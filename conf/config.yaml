defaults:
  - schema
  - _self_
  - launcher: null
  - preset: null
  - override hydra/job_logging: disabled

# --- What to do
task: optimise        # one of optimise, simulate, stability, continuation, threshold, feedback, estimate, gradcheck, report
follow: null          # the key that task=continuation varies, such as ri or k0
through: null         # the values that task=continuation goes through, as in [0,0.1,0.2]
t_end: 30.0           # the time up to which the resulting flow is simulated and measured
resume: null          # the folder of a stopped or finished run, to carry on in that folder
figures: true         # draw the run's figures
movie: true           # with the figures, make a movie: GIF, and MP4 if ffmpeg is found
netcdf: false         # save the fields over time as fields.nc (netcdf extra)
threads: null         # CPU threads; null: the free cores, shared among a sweep's workers

# --- What is optimised
objective: mixnorm    # min: mixnorm, variance; max: energy, gain, background, dissipation, nusselt; a _target_
sense: null           # min or max; null: the objective's own
index: 1.0            # Sobolev index s >= 0 of mixnorm: J is half the squared H^-s norm of the density

# --- The flow
ri: 0.1               # bulk Richardson number; negative: heated below
re: 500.0             # Reynolds number
pe: 500.0             # Peclet number
ra: null              # Rayleigh number: it sets ri, and with base_flow=rest, re and pe too
pr: null              # Prandtl number: it sets pe = pr * re
horizon: 10.0         # the target time T, at which J is measured
k0: 0.01              # kinetic energy density of the initial perturbation
lx: 12.566370614359172  # channel length, 4 pi; the walls are at y = -1, 1
lz: null              # the span of the channel; null: two dimensions
base_flow: poiseuille  # U(y): poiseuille, couette, tanh, rest, or a _target_
shear_width: 0.2      # half-width of base_flow=tanh
density: erf          # initial density: erf, linear, or a _target_
delta: 0.025          # thickness of the erf interface
interface: 0.0        # height of the erf interface
walls: no_slip        # no_slip or free_slip
wall_density: no_flux  # no_flux, or fixed: each wall keeps the mean value that density has there
base_state: null      # a file or run folder to start from, in place of the laminar state
control: initial      # what is varied: initial (velocity), state (and density), wall (speeds), force or heating
forcing_rms: null     # the forcing's r.m.s. over [0, T]; null: wall 0.3, force 0.02, heating 0.2
forcing_modes: 8      # the forcing is a sum of sin(j pi t / T), for j up to this
forcing_k: 8.0        # the largest horizontal wavenumber in the forcing
max_power: null       # a cap on the forcing's mean net power; with it, forcing_rms is a cap too

# --- The discretisation
scheme: spectral      # spectral, or staggered (the paper's)
nx: null              # real Fourier degrees of freedom over the whole of lx; null: from the physics
ny: null              # degrees of freedom in y; null: from the physics
nz: null              # real Fourier degrees of freedom over the whole of lz; null: from the physics
dt: null              # longest time step; null: from the grid, and halved if need be
dtype: float64        # precision of the finest grid: float64 or float32
wavenumber: 1         # keep to fields that repeat this many times along the channel
spanwise_wavenumber: 1  # keep to fields that repeat this many times across the span, in 3D
kernels: auto         # fused (compiled, for the spectral scheme on a CPU), torch, or auto: fused if it applies
device: cpu           # any Torch device
memory_gb: null       # what a gradient may store, shared among a sweep's workers; null: 2 each, or what it must

# --- The search
search: local         # local (descend from a first guess), or global (try many wavenumbers and seeds)
optimiser: lbfgs      # lbfgs, cg (the paper's), adam or sgd
tol: 0.0001           # stop when the residual r is this small
max_iters: 5000       # the most iterations, over all stages
certify: false        # check the Hessian, and go on if the result is a saddle point
seed: 0               # the random seed of the first guess
starts: 1             # how many first guesses to try; the best is refined

# --- Starting from a file
init: null            # a run folder, a file (.npz, NetCDF, Dedalus, .mat, text), noise, or mode (least stable)
snapshot: null        # which time of init, counted from 0; null: the last
subtract_base: null   # true if init includes the base flow; null: stop if it seems to
init_height: null     # [bottom,top]: where the walls are, in the units of init; null: at -1 and 1
init_speed: null      # the unit of velocity, in the units of init; null: 1
init_names: null      # which array or column of init is which, and their axes: {u:U_mean,v:V_mean,axes:yx}
init_density: null    # [bottom,top]: the values of init's scalar (say T) that map to density's wall values
init_with: null       # a second file, with the fields or coordinates that init lacks
init_trajectory: null  # which of several trajectories in init, counted from 0; null: the last

# --- The threshold
target: null          # task=threshold finds the least k0, or forcing_rms, at which J reaches this

# --- The sensors of feedback: the exact values of some fields at some points
sensors: 12           # how many columns of sensors span the cell in x
sensors_z: 4          # how many columns of sensors span the cell in z, in 3D
sensor_heights: [-0.75, -0.25, 0.25, 0.75]  # the y of each sensor in a column; a wall is -1 or 1
sensor_fields: [u, v, rho]  # what each sensor reads: any of u, v, w, rho and vorticity

# --- The actuators of feedback: equal patches of the walls or, for a force, of layers
actuators: 12         # how many actuators span the cell in x
actuators_z: 4        # how many actuators span the cell in z, in 3D
actuator_walls: both  # which walls act: bottom, top or both
actuator_heights: [-0.5, 0.5]  # for a force, the y of each layer: exp(-(4 (y - height))^2)
actuator_edge: 0.5    # the fraction of an actuator's width, at each end, that blends into the next
action_limit: null    # the greatest output of an actuator; null: forcing_rms
zero_mean: false      # make the actuators of each wall or layer sum to zero
action_interval: 0.5  # the time between actions; it should divide horizon

# --- The starts of feedback: the laminar state or base_state, with noise of energy k0
start_waves: null     # put 99% of the initial noise in this many waves along the cell; a wave is a pair of rolls
spin_up: 0.0          # how long an initial flow evolves before control begins
start_noise: 0.0      # the energy of more noise, added after spin_up
start_shift: true     # shift each initial flow along the walls, at random

# --- The policy of task=feedback, and its training
policy: shared        # shared (one small network for every actuator), or the _target_ of a Torch module
policy_width: 32      # units in each hidden layer of the shared policy
policy_reach: null    # an actuator sees this many actuators' widths to each side; null: all
policy_clock: false   # the policy reads the time too, as a last channel
policy_place: false   # each actuator knows where it is, so the policy can break a symmetry
updates: 200          # steps of Adam, each from the gradient of one window
window: 20            # how many actions each gradient is backpropagated through
batch: 4              # flows that are trained on together
learning_rate: 0.01   # Adam's first rate; it falls to zero along a cosine
training_grid: 1.0    # train on this fraction of nx, ny and nz
training_horizon: null  # training starts afresh after this time; null: horizon
long_waves: 0.0       # the weight, fading to 0, of a reward for log(K in the longest wave / K) in training
test_starts: 4        # J is the mean over this many initial flows, unseen in training

# --- The report
sweep: null           # the folder of runs that task=report compares

hydra:
  job:
    name: torchmix
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${torchmix_label:${hydra.overrides.task}}
  sweep:
    dir: ${hydra.runtime.cwd}/outputs/${now:%Y-%m-%d_%H-%M-%S}_sweep
    subdir: ${torchmix_label:${hydra.overrides.task}}
  output_subdir: null  # the job writes .hydra itself, once it knows that the folder is free
  job_logging:  # torchmix has its own handlers; this quietens the libraries
    root:
      level: WARNING
    disable_existing_loggers: false
  hydra_logging:  # a sweep's progress, without the chatter of the libraries that draw its report
    root:
      level: WARNING
    loggers:
      hydra:
        level: INFO
      hydra_plugins:
        level: INFO
  callbacks:
    sweep:
      _target_: torchmix.cli.watcher.Watcher
