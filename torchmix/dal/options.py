"""How a search is run."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from torch import Tensor

from torchmix import checks
from torchmix.errors import InputError, suggestion
from torchmix.optim import SphereCG, SphereLBFGS
from torchmix.optim.base import SphereOptimizer
from torchmix.optim.stock import Stock

OPTIMISERS: dict[str, Callable[[list[Tensor]], SphereOptimizer]] = {
    "lbfgs": SphereLBFGS,
    "cg": SphereCG,
    "adam": partial(Stock, method="adam"),
    "sgd": partial(Stock, method="sgd"),
}


class UnknownOptionError(InputError, TypeError):
    """A TypeError too, like any unexpected keyword."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `optimise`, checked."""

    optimiser: str = "lbfgs"
    tol: float = 1e-4
    max_iters: int = 5000
    seed: int = 0
    search: str = "local"
    starts: int = 1

    @classmethod
    def from_keywords(cls, given: dict[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        for key in given:
            if key not in known:
                raise UnknownOptionError(
                    f"{key} is not an option of optimise."
                    f"{suggestion(key, [*known, 'init', 'callback'])} "
                    f"The options are {', '.join(known)}; the physics and the grid go to Problem."
                )
        return cls(**given)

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
