"""Errors, checks, keys, the machine and interpolation. They know nothing of fluids."""
