"""The machinery behind `Problem`: it makes the initial state, integrates it, and computes J."""
