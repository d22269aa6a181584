"""Direct-adjoint looping (DAL): the search for the control that minimises or maximises J.

Each iteration solves the flow forwards and its adjoint backwards, and takes a step on the sphere of
controls of fixed energy. `plans` lists the stages of a search, from coarse grids to fine ones, and
`loop` runs them. `threshold` repeats the search to find the weakest control that reaches a target.
"""
