"""Explicit vectors for Numba, written as ordinary Python.

A function marked `@traced` runs once, when Numba compiles its caller. Its arguments are then
stand-ins, and each operation on them emits the machine code for itself. So:

- Python's own lists, loops and `if` happen at compile time, and cost nothing when the code runs;
- `loop`, `when` and `cases` are the loops and branches of the compiled code.

A `Vector` has `LANES` numbers. LLVM splits it to fit a processor with narrower registers.
"""

import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from torchmix.schemes.spectral.operators import LANES
from torchmix.support.symbols import ZERO

# The system call by which a waiting thread gives up its core, and the spins before it does
_YIELD, _BUSY_TURNS = "SwitchToThread" if os.name == "nt" else "sched_yield", 1000
_INT = ir.IntType(64)
_LINE = 64  # bytes in a cache line
_now = SimpleNamespace()  # the code being emitted; Numba compiles one function at a time


def registers() -> tuple[int, int]:
    """How many vector registers the processor has, and the bytes in each."""
    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    if "+avx512f" in features:
        return 32, 64
    return (16, 32) if "+avx" in features else (16 if triple.startswith("x86") else 32, 16)


def _int(value: Any) -> Any:
    """The LLVM 64-bit integer for an `Index` or a Python number."""
    return value.value if isinstance(value, Index) else _INT(int(value))


def _integer(name: str, reflected: bool = False) -> Callable[..., "Index"]:
    """Make an operator of `Index` that emits the LLVM integer instruction `name`."""

    def method(*pair: Any) -> "Index":
        return Index(getattr(_now.builder, name)(*map(_int, pair[::-1] if reflected else pair)))

    return method


@dataclass(eq=False)
class Index:
    """An integer of the compiled code. Division and remainder assume that it is not negative."""

    value: Any

    __add__ = __radd__ = _integer("add")
    __mul__ = __rmul__ = _integer("mul")
    __sub__, __rsub__ = _integer("sub"), _integer("sub", reflected=True)
    __floordiv__, __mod__ = _integer("udiv"), _integer("urem")

    def __lt__(self, other: Any) -> Any:
        return _now.builder.icmp_signed("<", self.value, _int(other))

    def __gt__(self, other: Any) -> Any:
        return _now.builder.icmp_signed(">", self.value, _int(other))

    def equals(self, other: Any) -> Any:
        return _now.builder.icmp_signed("==", self.value, _int(other))

    def unless(self, condition: Any, other: Any) -> "Index":
        """Select at run time: `other` if `condition` holds, and otherwise this integer."""
        return Index(_now.builder.select(condition, _int(other), self.value))


def loop(*limits: Any) -> Iterator[Index]:
    """Emit a run-time loop over `range(stop)` or `range(start, stop)`.

    Use it in a `for` statement, whose body runs once in Python, to emit the loop's body.
    """
    start, stop = map(_int, (0, *limits)[-2:])
    with cgutils.for_range(_now.builder, stop, start=start, intp=_INT) as counter:
        yield Index(counter.index)


@contextmanager
def when(condition: Any) -> Iterator[None]:
    """Emit a run-time `if`: the code emitted in the `with` block runs only if `condition` holds."""
    with _now.builder.if_then(condition):
        yield


def cases(index: Index, options: Iterable[int]) -> Iterator[int]:
    """Emit a run-time branch for each of `options`, taken when `index` equals it.

    Use it in a `for` statement. In each branch the yielded option is a compile-time constant.
    """
    for option in options:
        with when(index.equals(option)):
            yield option


def _floating(name: str) -> Callable[..., Any]:
    """Make an operator of `Vector` that emits the LLVM floating-point instruction `name`."""

    def method(self: "Vector", other: Any) -> Any:
        if isinstance(other, int | float):
            other = type(self)(self.value.type([float(other)] * self.value.type.count))
        if not isinstance(other, Vector):
            return NotImplemented
        if isinstance(self, Pair) and not isinstance(other, Pair):  # apply it to both vectors
            other = other.pick(other, [*range(self.lanes)] * 2)
        return type(self)(getattr(_now.builder, name)(self.value, other.value, flags=["contract"]))

    return method


@dataclass(eq=False)
class Vector:
    """A SIMD vector of `LANES` real numbers in the compiled code.

    A product and a sum may be fused into one instruction; nothing else is reordered.
    """

    value: Any

    __add__, __sub__ = _floating("fadd"), _floating("fsub")
    __mul__ = __rmul__ = _floating("fmul")

    def __neg__(self) -> Any:
        return type(self)(_now.builder.fneg(self.value))

    def pick(self, other: "Vector", lanes: Sequence[int]) -> Any:
        """Emit a SIMD shuffle: a new vector of the entries with the indices `lanes`.

        The indices count through this vector and then through `other`.
        """
        mask = ir.VectorType(ir.IntType(32), len(lanes))(list(lanes))
        return type(self)(_now.builder.shuffle_vector(self.value, other.value, mask))


class Pair(Vector):
    """Two SIMD vectors joined to fill a wide register: real parts, and then imaginary parts."""

    @property
    def lanes(self) -> int:
        return self.value.type.count // 2

    def swapped(self) -> "Pair":
        """The pair with its real and imaginary parts exchanged."""
        return self.pick(self, [*range(self.lanes, 2 * self.lanes), *range(self.lanes)])

    def signed(self, first: float, second: float) -> "Pair":
        """The pair with its real parts times `first`, and its imaginary parts times `second`."""
        return self * Pair(self.value.type([first] * self.lanes + [second] * self.lanes))

    def times_i(self) -> "Pair":
        return self.swapped().signed(-1.0, 1.0)

    def conjugate(self) -> "Pair":
        return self.signed(1.0, -1.0)


def lane_sums(vectors: list[Vector]) -> Vector:
    """Sum each of `LANES` vectors over its lanes, and return the sums as one vector."""
    while gap := len(vectors) // 2:  # unlike even and odd lanes, these picks are one instruction
        low = [n - gap + LANES if n & gap else n for n in range(LANES)]
        pairs = zip(vectors[:gap], vectors[gap:], strict=True)
        vectors = [a.pick(b, low) + a.pick(b, [n + gap for n in low]) for a, b in pairs]
    return vectors[0]


class Total:
    """An accumulator for a sum of vectors over a run-time `loop`. It stays in a register."""

    def __init__(self, start: Vector) -> None:
        self._kind = type(start)
        self._slot = cgutils.alloca_once(_now.builder, start.value.type)
        _now.builder.store(start.value, self._slot)

    def add(self, term: Vector) -> None:
        _now.builder.store((self.sum + term).value, self._slot)

    @property
    def sum(self) -> Vector:
        return self._kind(_now.builder.load(self._slot))


@dataclass(eq=False)
class Complex:
    """A complex SIMD vector, as two `Vector`s. Either may be `ZERO`, which saves its operations."""

    re: Any
    im: Any

    def __add__(self, other: Any) -> "Complex":
        return self if other is ZERO else Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Any) -> "Complex":
        return self if other is ZERO else Complex(self.re - other.re, self.im - other.im)

    def __neg__(self) -> "Complex":
        return Complex(-self.re, -self.im)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Complex):
            re, im = other.re, other.im
            return Complex(self.re * re - self.im * im, self.re * im + self.im * re)
        return ZERO if other is ZERO else Complex(self.re * other, self.im * other)

    __rmul__ = __mul__


@dataclass(eq=False)
class Array:
    """A C-ordered array of the compiled code.

    Indexing gives a smaller array or, for one element, an `Index` or a `Vector` with that number in
    every lane. With NUMBA_BOUNDSCHECK=1 every index is checked, the last lane of a vector included.
    """

    pointer: Any
    shape: list[Any]
    element: Any

    def __getitem__(self, indices: Any) -> Any:
        indices = indices if isinstance(indices, tuple) else (indices,)
        pointer, builder = self._address(indices), _now.builder
        if rest := self.shape[len(indices) :]:
            return Array(pointer, rest, self.element)
        if isinstance(self.element, ir.IntType):
            return Index(builder.load(pointer))
        first = Vector(builder.insert_element(self.zero.value, builder.load(pointer), _INT(0)))
        return first.pick(first, [0] * LANES)

    def _address(self, indices: tuple[Any, ...]) -> Any:
        offset = Index(_INT(0))
        for axis, size in enumerate(self.shape):
            offset = offset * size
            if axis < len(indices):
                offset = offset + indices[axis]
                if config.BOUNDSCHECK:
                    cgutils.do_boundscheck(*_now.both, _int(indices[axis]), _int(size))
        return _now.builder.gep(self.pointer, [offset.value], inbounds=True)

    def _vector(self, chunk: Any) -> Any:
        """A pointer to the `chunk`-th SIMD vector (`LANES` numbers) of a one-dimensional array."""
        (_,) = self.shape
        self._address((chunk * LANES + LANES - 1,))  # for its check; otherwise it is dropped
        return _now.builder.bitcast(
            self._address((chunk * LANES,)), self.zero.value.type.as_pointer()
        )

    @property
    def zero(self) -> Vector:
        return Vector(ir.VectorType(self.element, LANES)(None))

    @property
    def vector_bytes(self) -> int:
        return LANES * (8 if isinstance(self.element, ir.DoubleType) else 4)

    def of_pairs(self) -> "Array":
        """View an array that ends in (2, LANES) with those sizes as compile-time constants."""
        if config.BOUNDSCHECK:
            self._address((*[0] * (len(self.shape) - 2), 1, LANES - 1))
        return Array(self.pointer, [*self.shape[:-2], 2, LANES], self.element)

    def get(self, chunk: Any = 0) -> Any:
        """Load the `chunk`-th SIMD vector of a row; of two rows, load it as a complex vector."""
        if len(self.shape) == 2:
            return Complex(self[0].get(chunk), self[1].get(chunk))
        return Vector(_now.builder.load(self._vector(chunk), align=4))

    @property
    def pair(self) -> Pair:
        """A complex SIMD vector, loaded from or stored in this array of shape (2, LANES)."""
        return Pair(_now.builder.load(self._pair(), align=4))

    @pair.setter
    def pair(self, value: Any) -> None:
        place = self._pair()
        _now.builder.store(place.type.pointee(None) if value is ZERO else value.value, place, 4)

    def pieces(self) -> list[Any]:
        """Split an array of shape (2, LANES) into groups of columns that each fit a SIMD register.

        It is a group's row that must fit. If a whole row does, the list holds only the array.
        """
        lanes = min(LANES, LANES * registers()[1] // self.vector_bytes)
        kind = ir.VectorType(self.element, lanes).as_pointer()
        return (
            [
                Piece(
                    lanes, [_now.builder.bitcast(self._address((row, n)), kind) for row in range(2)]
                )
                for n in range(0, LANES, lanes)
            ]
            if lanes < LANES
            else [self]
        )

    def stream(self, value: Pair) -> None:
        """Store `value` in an array of shape (2, LANES), bypassing the cache.

        This suits data that is not read soon. The array must start on a cache line.
        """
        store = _now.builder.store(value.value, self._pair(), _LINE)
        store.set_metadata("nontemporal", _now.builder.module.add_metadata([ir.IntType(32)(1)]))

    def _pair(self) -> Any:
        assert self.shape == [2, LANES]
        kind = ir.VectorType(self.element, 2 * LANES)
        return _now.builder.bitcast(self.pointer, kind.as_pointer())

    def put(self, value: Any, chunk: Any = 0) -> None:
        """Store `value` as the `chunk`-th vector of a row, or of two rows if it is `Complex`."""
        if isinstance(value, Complex):
            self[0].put(value.re, chunk)
            self[1].put(value.im, chunk)
        else:
            value = self.zero if value is ZERO else value
            _now.builder.store(value.value, self._vector(chunk), align=4)

    def prefetch(self, chunk: Any, count: int = 1) -> None:
        """Start to fetch `count` vectors into the cache, from the `chunk`-th on.

        They may lie past the end of the array, since nothing is read.
        """
        builder, word, address = _now.builder, ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [address, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for n in range(0, count, _LINE // self.vector_bytes):
            place = builder.gep(self.pointer, [_int((chunk + n) * LANES)])
            builder.call(function, [builder.bitcast(place, address), word(0), word(2), word(1)])

    def unless(self, condition: Any, other: "Array") -> "Array":
        """Select at run time: `other`, of the same shape, if `condition` holds; else this array."""
        pointer = _now.builder.select(condition, other.pointer, self.pointer)
        return Array(pointer, self.shape, self.element)

    def count(self, amount: Index) -> Index:
        """Add `amount` to the first element atomically, and return its old value.

        A thread that sees the new value also sees this thread's earlier writes.
        """
        return Index(_now.builder.atomic_rmw("add", self.pointer, _int(amount), "acq_rel"))

    def wait_for(self, least: Index, patience: Any = 2**62) -> None:
        """Spin until other threads raise the first element to `least`, or for `patience` turns."""
        builder, onward = _now.builder, _now.builder.append_basic_block()
        kind = ir.FunctionType(ir.IntType(32), [])
        for turn in loop(patience):
            with when(Index(builder.load_atomic(self.pointer, "acquire", 8)) > least - 1):
                builder.branch(onward)
            with when(turn > _BUSY_TURNS):  # the thread that is awaited may need this very core
                builder.call(cgutils.get_or_insert_function(builder.module, kind, _YIELD), [])
        builder.branch(onward)
        builder.position_at_end(onward)


@dataclass(eq=False)
class Piece:
    """A few lanes of both rows of a (2, LANES) array, for processors with narrow registers."""

    lanes: int
    rows: list[Any]

    @property
    def pair(self) -> Pair:
        first, second = (Pair(_now.builder.load(row, align=4)) for row in self.rows)
        return first.pick(second, range(2 * self.lanes))

    @pair.setter
    def pair(self, value: Pair) -> None:
        for n, row in enumerate(self.rows):
            part = value.pick(value, range(n * self.lanes, (n + 1) * self.lanes))
            _now.builder.store(part.value, row, 4)


def _stand_in(kind: Any, value: Any) -> Any:
    """Wrap an argument of compiled code in a Python object whose operations emit machine code.

    `value` has the Numba type `kind`, and becomes an `Array`, an `Index`, or a tuple of those.
    """
    context, builder = _now.both
    if isinstance(kind, types.Array):
        assert kind.layout == "C"
        array = context.make_array(kind)(context, builder, value)
        shape = [Index(size) for size in cgutils.unpack_tuple(builder, array.shape)]
        return Array(array.data, shape, context.get_value_type(kind.dtype))
    if isinstance(kind, types.BaseTuple):
        parts = map(_stand_in, kind, cgutils.unpack_tuple(builder, value))
        named = isinstance(kind, types.BaseNamedTuple)
        return kind.instance_class(*parts) if named else tuple(parts)
    return Index(context.cast(builder, value, kind, types.int64))


def traced(function: Callable[..., Index | None]) -> Any:
    """Turn a Python `function` that emits vector code into one that Numba's code can call.

    Its arguments may be integers, C-ordered arrays and tuples of those, which it receives as
    `Index` and `Array` objects. It may return an `Index`.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _now.builder, _now.both = builder, (context, builder)
        builder.function.attributes.add("optsize")  # unrolling short loops only slows them
        builder.function.attributes.alignstack = _LINE  # or spilt vectors straddle cache lines
        return _int(function(*map(_stand_in, signature.args, values)) or 0)

    def typed(context: Any, *kinds: Any) -> Any:
        return types.int64(*kinds), emit

    names = ["context", *inspect.signature(function).parameters]
    plain = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    typed.__signature__ = inspect.Signature(plain)  # type: ignore[attr-defined]
    return intrinsic(typed)
