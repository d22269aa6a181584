"""Writing files so that a crash or a full disk never leaves half of one."""

import csv
import errno
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torchmix.processes import team
from torchmix.support.checks import FORMAT_VERSION, check_version
from torchmix.support.errors import InputError, TorchmixError

_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, 524)  # the last is Linux's own ENOTSUPP


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into a `TorchmixError` that says `path` cannot be written."""
    try:
        yield
    except OSError as error:
        raise TorchmixError(
            f"Cannot write {path}: {error.strerror or error}. The files written before are intact: "
            "free some disk space or fix the permissions, then carry on with resume=."
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` once it is whole and on disk."""
    temporary = path.with_name(f".partial-{path.name}")
    try:
        with writing(path):
            yield temporary
            with temporary.open("r+b") as file:
                try:
                    os.fsync(file.fileno())
                except OSError as error:
                    if error.errno not in _UNSUPPORTED:
                        raise
            temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


@team.on_rank_zero
def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write `content` and the format version as JSON, atomically, from the first process only."""
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2, allow_nan=False)
    with replacing(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON file from `write_json`; refuse it if damaged or of another format version."""
    try:
        content = dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}): write it again with resume=.") from None
    check_version(path, content.get("format_version"))
    return content


@team.on_rank_zero
def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write `rows`, each a mapping from column to value, as CSV, from the first process only.

    The format version is the last column, so that any CSV reader opens the file as it is.
    """
    rows = list(rows)
    columns = [*dict.fromkeys(key for row in rows for key in row), "format_version"]
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows({**row, "format_version": FORMAT_VERSION} for row in rows)
