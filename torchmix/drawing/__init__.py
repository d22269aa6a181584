"""Tools for drawing arrays with Matplotlib, without pyplot or its global state.

`import torchmix` must not load this package, which may import Matplotlib. So the `plot` methods
of results import it, and `torchmix.plots`, when they are called.
"""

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
