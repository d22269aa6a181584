"""Direct-adjoint looping: continuation from coarse to fine grids, and the global search."""
