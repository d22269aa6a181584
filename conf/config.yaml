defaults:
  - schema
  - _self_
  - launcher: null
  - preset: null
  - override hydra/job_logging: disabled

# --- What to do
task: optimise        # optimise, simulate, stability, continuation, threshold, estimate, gradcheck, or report
follow: null          # the key that task=continuation varies, such as ri or k0
through: null         # its values, as in [0,0.1,0.2]
target: null          # task=threshold finds the least k0, or forcing_rms, at which J reaches this
t_end: 30.0           # the time that diagnostics run to
resume: null          # a run folder to carry on, in place
sweep: null           # the folder that task=report reads
figures: true         # draw the run's figures
movie: true           # and its movie: GIF, and MP4 where ffmpeg is found
netcdf: false         # save the fields over time as fields.nc (netcdf extra)
threads: null         # null: the free cores, shared among a sweep's workers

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
nz: null              # the same as nx, over lz; null: from the physics
dt: null              # longest time step; null: from the grid, and halved if need be
dtype: float64        # precision of the finest grid: float64 or float32
wavenumber: 1         # keep to fields that repeat this many times along the channel
spanwise_wavenumber: 1  # and this many times across its span, in three dimensions
kernels: auto         # fused (compiled, for the spectral scheme on a CPU), torch, or auto: fused if it applies
device: cpu           # any Torch device
memory_gb: null       # what a gradient may store, shared among a sweep's workers; null: 2 each, or what it must

# --- The search
search: local         # local, or global (scans wavenumbers and seeds)
optimiser: lbfgs      # lbfgs, cg (the paper's), adam or sgd
tol: 0.0001           # stop when the residual r is this small
max_iters: 5000       # cap on all iterations of the run
certify: false        # end only at a true local optimum, stepping off saddles
seed: 0               # of the noise in the first guess
starts: 1             # seeds to try on the coarsest grid; the best goes on

# --- Starting from a file
init: null            # a run folder, a file (.npz, NetCDF, Dedalus, .mat, text), noise, or mode (least stable)
snapshot: null        # which time of init, counted from 0; null: the last
subtract_base: null   # true if init includes the base flow; null: stop if it seems to
init_height: null     # [bottom,top]: where the walls are, in the units of init; null: at -1 and 1
init_speed: null      # the unit of velocity, in the units of init; null: 1
init_names: null      # which array or column of init is which, and their axes: {u:U_mean,v:V_mean,axes:yx}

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
