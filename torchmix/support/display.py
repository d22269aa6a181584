"""Short reprs for objects that hold arrays, functions or modules."""

from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor


def brief(value: Any) -> str:
    """Return a short repr: of an array only the shape, of a function the name, of a dict the keys.

    Any other value gets its usual repr.
    """
    if isinstance(value, Tensor | np.ndarray) and value.ndim:
        kind = "tensor" if isinstance(value, Tensor) else "array"
        return f"<{kind} of shape {tuple(value.shape)}>"
    if isinstance(value, partial):
        return brief(value.func)
    if isinstance(value, dict):
        return f"<dict of {', '.join(map(str, value))}>" if value else "{}"
    if callable(value) and not type(value).__module__.startswith("torchmix."):
        return getattr(value, "__name__", type(value).__name__)
    return repr(value)


def brief_repr(instance: Any) -> str:
    """Return a dataclass's repr, with large values shortened and default values left out."""
    texts = ((f, brief(getattr(instance, f.name))) for f in fields(instance) if f.repr)
    shown = (f"{f.name}={text}" for f, text in texts if text != repr(f.default))
    return f"{type(instance).__name__}({', '.join(shown)})"
