"""Figures, movies and TensorBoard. None touches pyplot's global state."""

import os
import sys
from contextlib import suppress

# Matplotlib fails to import if MPLBACKEND names a backend that is not installed, as Jupyter's may
# be. The figures need no backend, so the user's choice is applied afterwards, if it is valid.
if "matplotlib" not in sys.modules and (_backend := os.environ.pop("MPLBACKEND", "")):
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = _backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = _backend
