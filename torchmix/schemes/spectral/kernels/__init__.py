"""The spectral scheme's time step, compiled by Numba. docs/kernels.md is the guide to it.

Nothing here imports Numba until the kernels are wanted.
"""

import sys
from functools import cache
from typing import Any

from torchmix.schemes.spectral.kernels import sources  # noqa: F401 (hashes the files now)
from torchmix.schemes.spectral.operators import Operators


@cache
def obstacle() -> str:
    """The reason why the fused kernels cannot run in this environment, or '' if they can."""
    try:
        import numba

        import torchmix.schemes.spectral.kernels.stepper  # noqa: F401
    except Exception as error:  # a broken Numba raises more than ImportError
        return f"Numba cannot be imported ({(str(error).splitlines() or [repr(error)])[0]})"
    return "NUMBA_DISABLE_JIT is set" if vars(numba.config)["DISABLE_JIT"] else ""


@cache
def usable() -> bool:
    """True if the fused kernels can run. If not, the first call prints the reason."""
    if obstacle():
        print(f"{obstacle()}, so torchmix uses its slower Torch kernels.", file=sys.stderr)
    return not obstacle()


def engine(operators: Operators) -> Any:
    """Make the factory of compiled Runge-Kutta steps for the grid of these `operators`.

    What it makes implements `etdrk4.Engine`. Calling this imports Numba.
    """
    from torchmix.schemes.spectral.kernels import stepper

    return stepper.Kernels(operators)
