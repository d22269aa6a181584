"""Work that the command can skip. A plain one is a single run, from our own keys and code alone."""

import atexit
import os
import re
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any
from unittest import mock

from hydra.plugins.sweeper import Sweeper

from torchmix.tasks.settings import Settings


def is_plain(words: list[str]) -> bool:
    keys = {*Settings.keys(), "hydra.run.dir", "hydra.sweep.dir"} - {"resume"}
    return all(word.partition("=")[0] in keys and "_target_" not in word for word in words)


def unlike(jobs: Sequence[Sequence[str]]) -> list[Sequence[str]]:
    """One of each set of jobs that differ only in `case` and in our keys' plain values."""
    simple = re.compile(rf"\+case=.*|({'|'.join(Settings.keys())})=[\w.+-]+")
    kinds = {tuple(word for word in job if not simple.fullmatch(word)): job for job in jobs}
    return list(kinds.values())


def composing_less(words: list[str]) -> ExitStack:
    """Hydra composes the config an extra time for each job: to check it, or to learn the mode."""
    stack, check = ExitStack(), Sweeper.validate_batch_is_legal
    stack.enter_context(
        mock.patch.object(Sweeper, check.__name__, lambda self, jobs: check(self, unlike(jobs)))
    )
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
