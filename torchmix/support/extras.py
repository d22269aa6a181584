"""Optional dependencies."""

import importlib
from types import ModuleType

from torchmix.support.errors import InputError


def extra(module: str, name: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra has it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module}: run pip install '.[{name}]' in the torchmix checkout."
        ) from None
