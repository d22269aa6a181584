"""The default scheme: Fourier along the walls, Legendre-Galerkin across, with an exact adjoint."""
