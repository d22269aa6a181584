"""Checks of single settings. Each returns the value in its canonical form."""

import math
import re
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.support import isolation
from torchmix.support.errors import InputError, suggestion
from torchmix.support.keys import Check


def members(values: Tensor) -> Tensor:
    """The plain values, on a new first axis that runs over the members of any `vmap`."""
    found: list[Tensor] = []
    isolation.inspect(found.append, values)
    with isolation.constants():
        return torch.stack(found) if found[1:] else found[0][None]


def number(key: str, value: Any, *, zero: bool = False, signed: bool = False) -> float:
    """A finite float: positive, or non-negative with `zero`, or of any sign with `signed`."""
    if isinstance(value, Tensor) and isolation.transformed():
        each = members(value)
        with isolation.constants():  # of several, the largest decides the default grid and step
            return max(
                (number(key, x.squeeze().tolist(), zero=zero, signed=signed) for x in each), key=abs
            )
    try:
        plain = float(value.detach() if isinstance(value, Tensor) else value)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        plain = math.nan
    in_range = signed or plain > 0 or (zero and plain == 0)
    if isinstance(value, bool) or not math.isfinite(plain) or not in_range:
        bound = "" if signed else " >= 0" if zero else " > 0"
        raise InputError(f"{key}={value} is not valid: give a finite number{bound}, such as 0.5.")
    return plain


def integer(key: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    """A whole number in [least, most]; 1e3 and 64.0 count as whole."""
    try:
        plain = number(key, value, signed=True)
    except InputError:
        plain = math.nan
    if not (least <= plain <= most and plain.is_integer()):
        raise InputError(f"{key}={value} is not valid: give a whole number from {least} to {most}.")
    return int(plain)


def tensor(key: str, value: Any) -> Tensor:
    """Real numbers, from a tensor, a NumPy array or a list."""
    try:
        values = (
            value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, order="C"))
        )
    except (TypeError, ValueError, RuntimeError):
        values = None
    if values is None or values.is_complex():
        raise InputError(f"{key} is not valid: give a tensor or NumPy array of real numbers.")
    return values


def choice(key: str, value: Any, options: Collection[str]) -> str:
    """One of `options`, whatever its case, punctuation or -ize spelling."""

    def bare(word: str) -> str:
        return re.sub(r"[\s_-]", "", word.lower()).replace("ize", "ise")

    for option in options:
        if bare(option) == bare(str(value)):
            return option
    raise InputError(
        f"{key}={value} is not known.{suggestion(str(value), options)} "
        f"Choose from: {', '.join(options)}."
    )


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{key}={value} is not valid: give true or false.")
    return bool(value)


def text(key: str, value: Any) -> str:
    return str(value)


def whole(least: int, most: int = 2**31 - 1) -> Check:
    return partial(integer, least=least, most=most)


def one_of(options: Collection[str], *others: Any) -> Check:
    """One of `options`, or a value of one of the `others` types, which passes as it is."""
    return lambda key, value: value if isinstance(value, others) else choice(key, value, options)


def fixed(key: str, value: Any, **limits: bool) -> float:
    """A `number` that gets no gradient."""
    if isinstance(value, Tensor) and (value.requires_grad or len(members(value)) > 1):
        raise InputError(
            f"{key} cannot require grad, or vary under vmap: only ri, re, pe, density and "
            "base_flow can."
        )
    return number(key, value, **limits)


def variable(key: str, value: Any, **limits: bool) -> float | Tensor:
    """A `number`, which stays a tensor if it is one."""
    plain = number(key, value, **limits)
    return value if isinstance(value, Tensor) else plain


def call(name: str, function: Callable[..., Any], *where: Tensor) -> Any:
    """A user's function in float64. A module may insist on its own dtype, or on equal shapes."""
    weight = next(function.parameters(), None) if isinstance(function, torch.nn.Module) else None
    device, errors = "cpu" if weight is None else weight.device, []
    for points in (where, torch.broadcast_tensors(*where)):
        for dtype in (torch.float64, torch.float32):
            try:
                values = function(*(axis.to(dtype).to(device) for axis in points))
                if isinstance(values, tuple):
                    return [tensor(name, part).cpu().double() for part in values]
                return tensor(name, values).cpu().double()
            except (RuntimeError, TypeError) as error:
                errors.append(error)
    raise InputError(f"{name} failed ({errors[0]}): check that function.") from errors[0]
