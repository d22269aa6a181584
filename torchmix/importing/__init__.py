"""Reading a velocity or a forcing from another program's file, as `Samples` over the channel.

The entry points are `velocity.read` and `forcings.read`. Each takes a `source.Source`, the keys
that name the file, and passes the file through these modules in turn:

1. `opening` opens the file, and any second one, and checks which control it holds. It calls
   `readers`, or for text `tables`, to get the arrays by name as `contents.Contents`, and `naming`
   to apply `init_names` to them.
2. `axes` finds the vector's components, and every plausible order of their axes.
3. `holes` marks the points that have no value as NaN.
4. `orientation` finds the wall-normal axis, and chooses among the orders by trying each in step 5.
5. `layout` scales the coordinates, drops ghost cells, has `holes` fill the NaN, and resamples the
   arrays over the channel.
6. `velocity` or `forcings` scales the values to the channel's units. For a velocity, `scalars`
   then adds the density.

Under torchrun, `divided` reads a run's own 3D file in place of all these steps. Nothing here knows
of run folders or of the solver's grid: `storage` finds a run's file, and `controls` projects the
samples on the grid. docs/file-formats.md has the rules as a user sees them.
"""
