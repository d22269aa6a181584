"""What is solved, as plain data: the fields, their conditions at the walls, and the terms.

    du/dt = -grad p + lap u / Re + terms,    div u = 0,    dc/dt = lap c / Pe_c + terms,

for the velocity u and each scalar c. A model holds no value of a parameter, so flows that differ
only in those share their matrices and kernels.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from operator import or_
from typing import Any

import torch
from torch import Tensor

from torchmix.model.scalars import SCALARS, Scalar, Walls
from torchmix.model.terms import TERMS
from torchmix.model.terms.base import Symmetry, Term
from torchmix.support.errors import InputError
from torchmix.support.keys import Keys

Parameters = Mapping[str, Tensor]  # scalar tensors, by the name of their key


def key_groups() -> list[type[Keys]]:
    """The classes that declare the keys which added scalars and terms bring to a `Problem`."""
    kinds: list[type[Scalar] | type[Term]] = [*SCALARS, *TERMS]
    return list(dict.fromkeys(kind.keys for kind in kinds if kind.keys is not Keys))


def budget_columns() -> list[str]:
    """The names of the columns of timeseries.csv that hold each registered term's part of dK/dt."""
    return [kind.budget_column for kind in TERMS if kind.budget_column]


@dataclass(frozen=True)
class Model:
    """The form of a flow's equations: its fields, wall conditions and terms, but no numbers.

    Attributes:
        dimensions: 2 if the fields vary along x and y, or 3 if along z too.
        components: The names of the velocity's components: u and v, or u, v and w.
        walls: The velocity's boundary conditions. Each scalar has its own.
        scalars: The fields that the flow carries, such as the density.
        terms: The terms of the equations, besides pressure and diffusion.
    """

    dimensions: int
    components: tuple[str, ...]
    walls: Walls
    scalars: tuple[Scalar, ...]
    terms: tuple[Term, ...]

    def __post_init__(self) -> None:
        parts: list[Any] = [*self.scalars, *self.terms]
        for part in parts:  # equal instances would share one strength and one kernel
            if parts.count(part) > 1 or vars(part).keys() - {entry.name for entry in fields(part)}:
                raise InputError(
                    f"The instances of {part.name} cannot be told apart: make its class a frozen "
                    "dataclass, with a field for all that differs between them."
                )

    @classmethod
    def of(cls, physics: Any) -> "Model":
        """Build the model that the keys of a `Physics` describe."""
        scalars = tuple(scalar for kind in SCALARS for scalar in kind.of(physics))
        names = tuple(scalar.name for scalar in scalars)
        terms = tuple(term for kind in TERMS for term in kind.of(physics, names))
        has_w = physics.lz or any(Symmetry.MIRROR_Z in term.breaks for term in terms)
        components, walls = tuple("uvw" if has_w else "uv"), Walls(physics.walls, physics.walls)
        return cls(3 if physics.lz else 2, components, walls, scalars, terms)

    def with_walls_sliding(self, sliding: bool) -> "Model":
        """Return this model, with walls whose speeds a control prescribes if `sliding` is true."""
        return replace(self, walls=Walls("sliding", "sliding")) if sliding else self

    @cached_property
    def scalar_names(self) -> tuple[str, ...]:
        return tuple(scalar.name for scalar in self.scalars)

    @cached_property
    def fields(self) -> tuple[str, ...]:
        """The names of the velocity's components and then the scalars, as tensors order them."""
        return self.components + self.scalar_names

    @cached_property
    def peclets(self) -> tuple[str, ...]:
        """The keys of the inverse diffusivities: "re", and then each scalar's Peclet number."""
        return "re", *(scalar.peclet for scalar in self.scalars)

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The keys of all the equations' parameters: "re", the Peclet numbers, then the terms'."""
        of_terms = (name for term in self.terms for name in term.parameters)
        return tuple(dict.fromkeys([*self.peclets, *of_terms]))

    def keeps(self, symmetry: Symmetry) -> bool:
        """Whether no term of the equations breaks `symmetry`, such as a reflection in x.

        `symmetry` may combine several. The base flow or the walls may still break it.
        """
        return not symmetry & reduce(or_, (term.breaks for term in self.terms))

    def coefficients(self, parameters: Parameters) -> Tensor:
        """The vector that a time step needs: Re, each Peclet number, then each term's strength."""
        values = [parameters[name] for name in self.peclets]
        for term in self.terms:
            strength = term.strength(*(parameters[name] for name in term.parameters))
            if not isinstance(strength, Tensor):
                if term.parameters:  # a float would lose their gradient
                    raise InputError(
                        f"The strength of {term.name} is no tensor: write it in Torch."
                    )
                strength = values[0].new_tensor(strength)
            values.append(strength)
        return torch.stack(values)

    def split(self, coefficients: Any) -> tuple[Sequence[Any], dict[Term, Any]]:
        """Split the vector of the equations' `coefficients` into its diffusive part and the rest.

        Returns Re and the Peclet numbers, and a dict of the factor that multiplies each term.
        """
        count = len(self.peclets)
        return coefficients[:count], dict(zip(self.terms, coefficients[count:], strict=True))
