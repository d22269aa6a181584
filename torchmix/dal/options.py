"""The keys that steer a search for an optimal control, and the optimisers that it can use."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from torchmix.optim import SphereCG, SphereLBFGS
from torchmix.optim.base import SphereOptimizer
from torchmix.optim.hook import Stock
from torchmix.processes import vectors
from torchmix.support import checks
from torchmix.support.errors import UnknownKeyError
from torchmix.support.keys import Keys, key

_HISTORY_BYTES = 2e8  # limits the L-BFGS history, which every checkpoint holds


def _lbfgs(tensors: list[Tensor]) -> SphereLBFGS:
    """An L-BFGS optimiser that keeps as many correction pairs as fit in 200 MB, from 5 to 100."""
    pair = 2 * vectors.nbytes(tensors[0])
    return SphereLBFGS(tensors, min(100, max(5, int(_HISTORY_BYTES / pair))))


OPTIMISERS: dict[str, Callable[[list[Tensor]], SphereOptimizer]] = {
    "lbfgs": _lbfgs,
    "cg": SphereCG,
    "adam": partial(Stock, method="adam"),
    "sgd": partial(Stock, method="sgd"),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Options(Keys):
    """The search.

    These are the keys of `optimise`: how widely to look for the optimal control, with which
    optimiser, and when to stop.
    """

    search: str = key(
        "local",
        checks.one_of(("local", "global")),
        "local (descend from a first guess), or global (try many wavenumbers and seeds)",
    )
    optimiser: str = key("lbfgs", checks.one_of(OPTIMISERS), "lbfgs, cg (the paper's), adam or sgd")
    tol: float = key(1e-4, checks.number, "stop when the residual r is this small", "adjustable")
    max_iters: int = key(
        5000, checks.whole(0), "the most iterations, over all stages", "adjustable"
    )
    certify: bool = key(
        False,
        checks.flag,
        "check the Hessian, and go on if the result is a saddle point",
        "adjustable",
    )
    seed: int = key(0, checks.whole(0, 2**32 - 1), "the random seed of the first guess")
    starts: int = key(1, checks.whole(1, 64), "how many first guesses to try; the best is refined")

    @classmethod
    def from_keywords(cls, given: dict[str, Any]) -> "Options":
        """Check the keywords given to `optimise`. An unknown one raises `UnknownKeyError`."""
        advice = f"The options are {', '.join(cls.keys())}; the physics and the grid go to Problem."
        UnknownKeyError.check(
            "optimise", given, [*cls.keys(), "init", "callback", "progress"], advice
        )
        return cls(**given)
