"""Checks of what a user gives: settings, functions, a file's version and optional packages.

A check of a setting is called as `check(key, value)`. It returns the value in its canonical form,
or raises an `InputError` that names the key.
"""

import importlib
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, product
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmix.support import default_device, isolation, transforms
from torchmix.support.errors import InputError, suggestion
from torchmix.support.keys import Check

FORMAT_VERSION = 1  # stored in every data file that torchmix writes


def members(values: Tensor) -> Tensor:
    """Return every value that a tensor takes under `torch.vmap`, stacked on a new first axis.

    The result is an ordinary detached tensor, which can be read. Outside `vmap`, the new axis has
    length 1.
    """
    found: list[Tensor] = []
    transforms.inspect(found.append, values)
    with isolation.constants():
        return torch.stack(found) if found[1:] else found[0][None]


def number(key: str, value: Any, *, zero: bool = False, signed: bool = False) -> float:
    """Check that `value` is a finite number, and return it as a float.

    It must be positive; `zero` allows 0 too, and `signed` allows any sign. Under `torch.vmap`,
    every value in the batch is checked, and the largest in magnitude is returned.
    """
    if isinstance(value, Tensor) and transforms.transformed():
        each = members(value)
        with isolation.constants():  # the batch's largest value sets the default grid and step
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
    """Check that `value` is a whole number in [least, most]. 1e3 and 64.0 count as whole."""
    try:
        plain = number(key, value, signed=True)
    except InputError:
        plain = math.nan
    if not (least <= plain <= most and plain.is_integer()):
        raise InputError(f"{key}={value} is not valid: give a whole number from {least} to {most}.")
    return int(plain)


def tensor(key: str, value: Any) -> Tensor:
    """Convert a tensor, NumPy array or list to a tensor, and refuse complex numbers."""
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
    """Return the option that `value` names, ignoring case, spaces, `_`, `-` and -ize for -ise."""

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
    """Check that `value` is a boolean. Numbers and strings are refused."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{key}={value} is not valid: give true or false.")
    return bool(value)


def text(key: str, value: Any) -> str:
    """Accept any value of a setting, and return it as a string."""
    return str(value)


def path(key: str, value: Any) -> str:
    """Accept the name of a file or folder, which need not exist, and return it as a string.

    The command line quotes the value of any key that has this check, so that Hydra reads the commas
    and equals signs in a path literally.
    """
    return str(value)


def whole(least: int, most: int = 2**31 - 1) -> Check:
    """Make a check that accepts the whole numbers in [least, most]."""
    return partial(integer, least=least, most=most)


def one_of(options: Collection[str], *others: Any) -> Check:
    """Make a check that accepts a name in `options`, or any instance of the types `others`."""
    return lambda key, value: value if isinstance(value, others) else choice(key, value, options)


def fixed(key: str, value: Any, **limits: bool) -> float:
    """Check a numeric setting that must be a constant to autograd, and return it as a float.

    A tensor that requires grad, or varies under `vmap`, is refused. The value must be positive,
    unless `limits` has `zero=True` or `signed=True`.
    """
    if isinstance(value, Tensor) and (value.requires_grad or len(members(value)) > 1):
        raise InputError(
            f"{key} cannot require grad, or vary under vmap: only ri, re, pe, density and "
            "base_flow can."
        )
    return number(key, value, **limits)


def variable(key: str, value: Any, **limits: bool) -> float | Tensor:
    """Check a numeric setting, such as re, with respect to which J may be differentiated.

    A tensor is returned as it is, and any other value as a float. The value must be positive,
    unless `limits` has `zero=True` or `signed=True`.
    """
    plain = number(key, value, **limits)
    return value if isinstance(value, Tensor) else plain


class _DeviceFinder(TorchFunctionMode):
    """A context that records, in `devices`, where the arguments of each Torch call are."""

    def __init__(self) -> None:
        super().__init__()
        self.devices: dict[torch.device, None] = {}  # in the order met

    def __torch_function__(self, function: Any, _: Any, args: Any = (), keys: Any = None) -> Any:
        for arg in (*args, *(keys or {}).values()):
            for item in arg if isinstance(arg, list | tuple) else [arg]:
                if isinstance(item, Tensor):
                    self.devices[item.device] = None
        return function(*args, **keys or {})


def _devices_to_try(
    function: Callable[..., Any], where: Sequence[Tensor]
) -> Iterator[torch.device]:
    """Yield the devices on which a user's function of the coordinates `where` might work.

    The first is that of its weights if it is a Torch module, and otherwise the CPU. Any others are
    found by calling it once and watching where its own tensors are.
    """
    module = function if isinstance(function, torch.nn.Module) else None
    weight = module is not None and next(chain(module.parameters(), module.buffers()), None)
    yield (first := weight.device if isinstance(weight, Tensor) else torch.device("cpu"))
    points = [axis.float().to(first) for axis in torch.broadcast_tensors(*where)]
    with _DeviceFinder() as finder, torch.no_grad(), suppress(RuntimeError, TypeError):
        function(*points)
    yield from (device for device in finder.devices if device != first)


def call(name: str, function: Callable[..., Any], *where: Tensor) -> Any:
    """Evaluate a user's function at the coordinates `where`, and return float64 on the CPU.

    The function may work only on its own device, in float32, or on arguments of equal shapes, so
    each of these is tried in turn. If it returns a tuple, the result is a list of tensors. If every
    attempt fails, an `InputError` gives the function's `name` and the first error.
    """
    errors = []
    for device in _devices_to_try(function, where):
        shapes = where, torch.broadcast_tensors(*where)
        for points, dtype in product(shapes, (torch.float64, torch.float32)):
            try:
                with default_device.beside(device):
                    values = function(*(axis.to(dtype).to(device) for axis in points))
                if isinstance(values, tuple):
                    return [tensor(name, part).cpu().double() for part in values]
                return tensor(name, values).cpu().double()
            except (RuntimeError, TypeError) as error:
                errors.append(error)
    raise InputError(f"{name} failed ({errors[0]}): check that function.") from errors[0]


def extra(module: str, name: str, purpose: str) -> ModuleType:
    """Import an optional `module`, or raise an `InputError` that says how to install it.

    `name` is the pip extra that provides it, and `purpose` names what needs it, for the message.
    """
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module}: run pip install '.[{name}]' in the torchmix checkout."
        ) from None


def check_version(path: Path, version: Any) -> None:
    """Refuse a file written by torchmix if this release cannot read its format `version`."""
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this torchmix reads version "
            f"{FORMAT_VERSION}: upgrade torchmix."
        )
