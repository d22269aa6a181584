"""The spectral scheme's time step, compiled by Numba. docs/kernels.md is the guide to it.

Nothing here imports Numba until the kernels are wanted.
"""

import sys
from functools import cache
from typing import Any

from torchmix.schemes.spectral.kernels import sources  # noqa: F401 (it notes them at this moment)
from torchmix.schemes.spectral.operators import Operators


@cache
def obstacle() -> str:
    """Why the kernels cannot run in this environment, or ''."""
    try:
        import numba

        import torchmix.schemes.spectral.kernels.stepper  # noqa: F401
    except Exception as error:  # a broken Numba raises more than ImportError
        return f"Numba cannot be imported ({(str(error).splitlines() or [repr(error)])[0]})"
    return "NUMBA_DISABLE_JIT is set" if vars(numba.config)["DISABLE_JIT"] else ""


@cache
def usable() -> bool:
    if obstacle():
        print(f"{obstacle()}, so torchmix uses its slower Torch kernels.", file=sys.stderr)
    return not obstacle()


def engine(operators: Operators) -> Any:
    """What makes an `etdrk4.Engine` from a batch size and a flow as `Equations` takes."""
    from torchmix.schemes.spectral.kernels import stepper

    return stepper.Kernels(operators)
