"""A model's weak form in the unknowns of the spectral scheme. docs/adjoint.md derives it.

    <test . tendency> = the sum, over the terms, of <a quantity of the test field * a factor>.

The factors of a quadratic term are *products*, which are made on the grid. Those of a linear term
need no grid. In each Fourier mode the *unknowns* are a streamfunction `psi` in the plane of the
wavevector and y; a flow `chi` across that plane, if there is a w; and the scalars. A *profile* is
an unknown or one of its derivatives in y.

This is plain arithmetic: it runs on tensors, on symbols, and on the kernels' vector registers.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from torchmix.grid.lattice import Lattice
from torchmix.model import SCALARS, Model
from torchmix.model.terms.base import Derivatives, Quantity, Term, Value, Values
from torchmix.support.errors import InputError
from torchmix.support.symbols import ONE, ZERO, Dual, named, symbols

ProfileKey = tuple[str, int]  # names a profile: an unknown, and the order of its y-derivative
Strengths = Mapping[Term, Value]  # the terms to be summed, each with its strength or ONE


class Wave(NamedTuple):
    """The wavevector of a Fourier mode, or of each of many, as the factors that derivatives need.

    Attributes:
        ik, ikx, ikz: i times its magnitude, and i times its components along x and z.
        cos, sin: the cosine and sine of its angle from x towards z.
    """

    ik: Value
    ikx: Value
    ikz: Value = ZERO
    cos: Value = ONE
    sin: Value = ZERO

    @classmethod
    def of(cls, lattice: Lattice, cast: Callable[[Value], Value] = lambda x: x) -> "Wave":
        """The wavevectors of all the modes of `lattice`, with `cast` applied to each tensor."""
        parts = 1j * lattice.k, 1j * lattice.kx, 1j * lattice.kz, *lattice.direction
        return cls(*map(cast, parts if lattice.spanwise else parts[:2]))

    def conjugate(self) -> "Wave":
        return self._replace(ik=-self.ik, ikx=-self.ikx, ikz=-self.ikz)

    def along(self, axis: str) -> Value:
        """The factor, i kx or i kz, of a derivative along "x" or "z"; ONE for any other `axis`."""
        return {"x": self.ikx, "z": self.ikz}.get(axis, ONE)

    def in_profiles(self, field: str, order: int) -> Iterable[tuple[ProfileKey, Value]]:
        """Write the y-derivative of some `order` of a `field` in terms of the scheme's unknowns.

        It is the sum over the returned pairs ((unknown, order of y-derivative), factor).
        """
        if field == "v":
            return [(("psi", order), -self.ik)]
        if field in ("u", "w"):
            along, across = (self.cos, -self.sin) if field == "u" else (self.sin, self.cos)
            parts = (("psi", order + 1), along), (("chi", order), across)
            return [part for part in parts if part[1] is not ZERO]
        return [((field, order), ONE)]


def _parts(quantity: Quantity) -> Derivatives:
    """The terms of `quantity`, a field or a sum of derivatives, as (field, axis) pairs.

    The axis "" means the field itself, undifferentiated.
    """
    return ((quantity, ""),) if isinstance(quantity, str) else quantity


def evaluate(k: Wave, quantities: Iterable[Quantity], profiles: Values) -> list[Value]:
    """Evaluate `quantities` (fields, or sums of their derivatives) in the Fourier mode `k`.

    `profiles` maps (unknown, order of y-derivative) to that derivative's values.
    """
    values = []
    for quantity in quantities:
        total = ZERO
        for name, axis in _parts(quantity):
            if k.along(axis) is not ZERO:
                parts = k.in_profiles(name, int(axis == "y"))
                total = total + k.along(axis) * sum((f * profiles[p] for p, f in parts), ZERO)
        values.append(total)
    return values


def transpose(k: Wave, factors: Iterable[tuple[Quantity, Value]]) -> Values:
    """Rewrite a weak form in the Fourier mode `k` in terms of the scheme's unknowns.

    From the factor that multiplies each quantity of the test field (a field, or a sum of
    derivatives), it gives the factor that multiplies each (unknown, order of y-derivative). This is
    the conjugate transpose of `evaluate`.
    """
    k, on_fields, on_profiles = k.conjugate(), named(), named()
    for quantity, factor in factors:
        for name, axis in _parts(quantity):
            key = name, int(axis == "y")
            on_fields[key] = on_fields[key] + k.along(axis) * factor
    for key, value in on_fields.items():
        for profile, factor in k.in_profiles(*key):
            on_profiles[profile] = on_profiles[profile] + factor * value
    return on_profiles


class Side(NamedTuple):
    """The fields and derivatives that the weak form needs of the flow, or of the test field.

    Attributes:
        on_grid: those in the quadratic terms, which are multiplied on the grid.
        direct: those in the linear terms, which skip the grid.
        orders: for each unknown, how many of (value, slope, curvature) in y these take.
    """

    on_grid: tuple[Quantity, ...]
    direct: tuple[Quantity, ...]
    orders: dict[str, int]

    @property
    def profiles(self) -> list[ProfileKey]:
        """The unknowns' y-derivatives that must be evaluated, as (unknown, order), from order 0."""
        return [(unknown, n) for unknown, count in self.orders.items() for n in range(count)]


class WeakForm:
    """A model's equations in weak form: its linear and quadratic terms, and the fields they use.

    These are found by calling each term on symbols.

    Attributes:
        unknowns: the names of the scheme's unknowns, in the order of a state's first axis.
        velocity: the slice of that axis that has psi, and chi if there is one.
        linear, quadratic: the terms of each degree.
        flow, test: the quantities needed of the flow, and of the test field.
        formula: every term and its adjoint, expanded as text. It identifies the compiled kernels.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.velocity = model, slice(0, len(model.components) - 1)
        self.unknowns = (*["psi", "chi"][self.velocity], *model.scalar_names)
        self.orders = lru_cache(64)(self._orders)
        self.linear, self.quadratic = list[Term](), list[Term]()
        self._read: dict[Term, tuple[tuple[Quantity, ...], tuple[Quantity, ...]]] = {}
        flow = named(zip(model.fields, symbols(len(model.fields)), strict=True))
        expansions = [self._expand(term, flow) for term in model.terms]
        self.formula = repr((model.dimensions, model.fields, expansions))

        def side(on_grid: tuple[Quantity, ...], direct: tuple[Quantity, ...]) -> Side:
            return Side(on_grid, direct, self.orders(on_grid + direct))

        direct_flow, direct_test = self.quantities(self.linear)
        self.flow = side(model.fields, direct_flow)
        self.test = side(self.quantities(self.quadratic)[1], direct_test)

    def _expand(self, term: Term, flow: Values) -> Any:
        """Expand `term` on symbols, list it as linear or quadratic, and return its formulas.

        Raises `InputError` if it has another degree, or uses an unknown field.
        """
        given, known = term.forward(flow), [*"uvw", *(kind.name for kind in SCALARS)]
        for name in [*flow, *(field for quantity in given for field, _ in _parts(quantity))]:
            if name not in known:  # which would otherwise be taken for zero
                raise InputError(
                    f"{term.name} uses {name}, but the fields are {', '.join(known)}. Only the "
                    "test field has derivatives: integrate by parts."
                )
        factors = {q: f for q, f in given.items() if f is not ZERO and self._has(q)}
        test = named(zip(factors, symbols(len(factors), 1), strict=True))
        back = {name: f for name, f in term.adjoint(flow, test).items() if f is not ZERO}
        products = [key for factor in factors.values() for key in getattr(factor, "terms", [()])]
        degrees, places = set(map(len, products)), {n for key in products for _, n in key}
        if degrees not in (set(), {1}, {2}):
            raise InputError(f"{term.name} is neither linear nor quadratic: split it into terms.")
        (self.quadratic if degrees == {2} else self.linear).append(term)
        self._read[term] = tuple(self.model.fields[n] for n in sorted(places)), tuple(factors)
        return term.has_strength, factors, back

    def _has(self, quantity: Quantity) -> bool:
        """False if `quantity` is always zero, since the model lacks its fields or its axes."""
        axes = ("", "x", "y", "z")[: 1 + self.model.dimensions]
        return any(name in self.model.fields and axis in axes for name, axis in _parts(quantity))

    def quantities(self, terms: list[Term]) -> list[tuple[Quantity, ...]]:
        """The flow's fields that `terms` use, and the test quantities that they multiply.

        A test quantity is a test field, or a sum of its derivatives.
        """
        each = [self._read[term] for term in terms]
        return [tuple(dict.fromkeys(q for read in each for q in read[side])) for side in (0, 1)]

    def _orders(self, quantities: tuple[Quantity, ...]) -> dict[str, int]:
        """For each unknown, how many y-derivatives are needed to evaluate `quantities`.

        The value counts as one, so 0 means that it is unused, and 3 that its curvature is needed.
        """
        wave = Wave(1, 1, 1, 1, 1) if self.model.dimensions == 3 else Wave(1, 1)
        evaluate(wave, quantities, taken := named())
        counts = {unknown: n + 1 for unknown, n in sorted(taken)}
        return {unknown: counts.get(unknown, 0) for unknown in self.unknowns}

    def sides(self, adjoint: bool) -> tuple[Side, Side]:
        """The quantities that are transformed to the grid, and those that are projected back.

        They are those of the flow and those of the test field, in that order forwards, and swapped
        in the `adjoint`.
        """
        return (self.test, self.flow) if adjoint else (self.flow, self.test)


def _total(strengths: Strengths, part: Callable[[Term], Values]) -> Values:
    """Sum the dicts `part(term)` over a model's terms, key by key, each times its strength."""
    total = named()
    for term, strength in strengths.items():
        for name, value in part(term).items():
            total[name] = total[name] + (value if strength is ONE else value * strength)
    return total


def forward(strengths: Strengths, flow: Values) -> Values:
    """Evaluate the model's terms for `flow`, in weak form.

    Returns a dict from each test field, or sum of its derivatives, to the factor that multiplies
    it. That is summed over the terms in `strengths`, each times its strength.
    """
    return _total(strengths, lambda term: term.forward(flow))


def tangent(strengths: Strengths, flow: Values, change: Values) -> Values:
    """Evaluate the model's terms in weak form, linearised about `flow`, for a small `change`.

    The result is keyed as that of `forward` is, by the test fields and their derivatives.
    """
    pairs = named((name, Dual(flow[name], change[name])) for name in list(flow))
    return named((q, getattr(f, "slope", ZERO)) for q, f in forward(strengths, pairs).items())


def adjoint(strengths: Strengths, flow: Values, test: Values) -> Values:
    """Apply to the `test` field the transpose of the model's terms, linearised about `flow`.

    Returns a dict from each field of the flow to the factor that multiplies a change in it. For
    quadratic terms that is linear in `flow`, so this also gives its own change with the flow.
    """
    return _total(strengths, lambda term: term.adjoint(flow, test))


def linear(strengths: Strengths, is_adjoint: bool, values: Values) -> Values:
    """Evaluate linear terms, such as buoyancy, in weak form; or their transpose if `is_adjoint`.

    `values` are the flow's fields, or for the transpose the test field's quantities.
    """
    return adjoint(strengths, named(), values) if is_adjoint else forward(strengths, values)


weak_form = lru_cache(32)(WeakForm)
