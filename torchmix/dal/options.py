"""How a search is run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torchmix import checks
from torchmix.optim import SphereCG, SphereLBFGS
from torchmix.optim.base import SphereOptimizer
from torchmix.optim.hook import Stock

OPTIMISERS: dict[str, Callable[[list[Tensor]], SphereOptimizer]] = {
    "lbfgs": SphereLBFGS,
    "cg": SphereCG,
    "adam": partial(Stock, method="adam"),
    "sgd": partial(Stock, method="sgd"),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `optimise`, checked."""

    optimiser: str = "lbfgs"
    tol: float = 1e-4
    max_iters: int = 5000
    seed: int = 0
    search: str = "local"
    starts: int = 1

    def __post_init__(self) -> None:
        clean = {
            "optimiser": checks.choice("optimiser", self.optimiser, OPTIMISERS),
            "tol": checks.number("tol", self.tol),
            "max_iters": checks.integer("max_iters", self.max_iters, 0),
            "seed": checks.integer("seed", self.seed, 0, 2**32 - 1),
            "search": checks.choice("search", self.search, ("local", "global")),
            "starts": checks.integer("starts", self.starts, 1, 64),
        }
        for key, value in clean.items():
            object.__setattr__(self, key, value)
