"""Fourier modes, interpolation, sampling of functions, and sampled fields; no fluid dynamics."""
