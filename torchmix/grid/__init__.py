"""Fourier modes, interpolation and sampling. They know nothing of fluids."""
