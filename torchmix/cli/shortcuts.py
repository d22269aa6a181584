"""Work that a plain command can skip: one run, from our own keys, with none of the user's code."""

import atexit
import os
import sys
from contextlib import ExitStack, suppress
from typing import Any
from unittest import mock

from torchmix.tasks.settings import Settings


def is_plain(words: list[str]) -> bool:
    keys = {*Settings.keys(), "hydra.run.dir", "hydra.sweep.dir"} - {"resume"}
    return all(word.partition("=")[0] in keys and "_target_" not in word for word in words)


def composing_once(words: list[str]) -> ExitStack:
    """Hydra composes the config once more just for `hydra.mode`, which a plain command leaves."""
    stack = ExitStack()
    if is_plain(words):
        with suppress(ImportError, AttributeError):
            stack.enter_context(mock.patch("hydra._internal.hydra.Hydra.get_mode", _no_mode))
    return stack


def _no_mode(*_: Any, **__: Any) -> None:
    return None


def leave() -> None:
    """End a plain `python -m torchmix` without taking Torch apart. Its files are all closed."""
    words = sys.orig_argv[1:]  # a profiler or a debugger would come first, and has more to do
    if words[:2] == ["-m", "torchmix"] and is_plain(words[2:]):
        with suppress(AttributeError, OSError):
            atexit._run_exitfuncs()
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(0)
