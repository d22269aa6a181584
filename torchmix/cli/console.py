"""Messages and warnings on the terminal and in a run's log, and signals."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchmix.processes import team

log = logging.getLogger("torchmix")
LOG_FILE = "torchmix.log"


class _Terminal(logging.Handler):
    """Writes above the progress bar. Errors reach the terminal from `main`, once."""

    @team.leading
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING:
            tqdm.write(f"Warning: {record.getMessage()}", file=sys.stderr)
        elif record.levelno == logging.INFO:
            tqdm.write(record.getMessage())
            sys.stdout.flush()


class _LogFile(logging.Handler):
    """Never raises: a full disk is reported by the files that matter."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self.setFormatter(logging.Formatter("[%(asctime)s][%(levelname)s] %(message)s"))

    @team.leading
    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError), self._path.open("a", encoding="utf-8") as file:
            print(self.format(record), file=file)


@contextmanager
def _handling(handler: logging.Handler) -> Iterator[None]:
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


@contextmanager
def attached() -> Iterator[None]:
    """Send torchmix's messages, and Python's warnings, to the terminal. It may be nested."""
    if any(isinstance(handler, _Terminal) for handler in log.handlers):
        yield
        return
    log.setLevel(logging.DEBUG)
    log.propagate, log.disabled = False, False
    with warnings.catch_warnings(), _handling(_Terminal()):
        warnings.filterwarnings("always", module="torchmix", category=UserWarning)
        warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
        yield


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Within one run, show no warning twice."""
    show, shown = warnings.showwarning, set()

    def once(message: Any, *more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            show(message, *more)

    with warnings.catch_warnings():
        warnings.showwarning = once  # type: ignore[assignment]
        yield


@contextmanager
def remembering() -> Iterator[list[logging.LogRecord]]:
    """Collect messages for a log that cannot be opened yet."""
    handler = BufferingHandler(capacity=1000)
    with _handling(handler):
        yield handler.buffer


@contextmanager
def logging_to(folder: Path, earlier: Iterable[logging.LogRecord] = ()) -> Iterator[None]:
    handler = _LogFile(folder / LOG_FILE)
    for record in earlier:
        handler.emit(record)
    with _handling(handler):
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
