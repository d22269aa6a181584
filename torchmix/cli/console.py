"""Messages and warnings on the terminal, and signals."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from torchmix.processes import team
from torchmix.tasks.folder import handling

log = logging.getLogger("torchmix")


class _Terminal(logging.Handler):
    """Writes above the progress bar. Errors reach the terminal from `main`, once."""

    @team.leading
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING:
            tqdm.write(f"Warning: {record.getMessage()}", file=sys.stderr)
        elif record.levelno == logging.INFO:
            tqdm.write(record.getMessage())
            sys.stdout.flush()


@contextmanager
def attached() -> Iterator[None]:
    """Send torchmix's messages, and Python's warnings, to the terminal. It may be nested."""
    if any(isinstance(handler, _Terminal) for handler in log.handlers):
        yield
        return
    log.setLevel(logging.DEBUG)
    log.propagate, log.disabled = False, False
    with warnings.catch_warnings(), handling(_Terminal()):
        warnings.filterwarnings("always", module="torchmix", category=UserWarning)
        warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
        yield


class _Terminated(KeyboardInterrupt):
    exit_code = 143


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C."""

    def stop(*_: Any) -> None:
        raise _Terminated

    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
