"""The version that every file of ours carries."""

from pathlib import Path
from typing import Any

from torchmix.support.errors import InputError

FORMAT_VERSION = 1


def check_version(path: Path, version: Any) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this torchmix reads version "
            f"{FORMAT_VERSION}: upgrade torchmix."
        )
