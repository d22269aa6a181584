"""A `Solver`, built from plain data: it starts a flow, advances it, and gives J."""
