"""checkpoint.pt: all that a run needs to carry on. It holds CPU tensors, to open anywhere."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from torchmix.io.atomic import FORMAT_VERSION, check_version, replacing
from torchmix.support import machine
from torchmix.support.errors import InputError

NAME = "checkpoint.pt"
_PARTS = {"settings", "init", "k0", "loop", "rng", "wall_time"}


def save(folder: Path, **parts: Any) -> None:
    # Through memory, because Torch reports a full disk as an internal error.
    buffer = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION, **machine.moved(parts, "cpu")}, buffer)
    with replacing(folder / NAME) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def load(folder: Path) -> dict[str, Any]:
    path = folder / NAME
    if not path.is_file():
        raise InputError(f"resume={folder}: there is no {NAME} there. Give the folder of one run.")
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not verify checksums
            intact = archive.testzip() is None
        content = torch.load(path, map_location="cpu", weights_only=True) if intact else {}
        version = content["format_version"]
    except Exception:  # a damaged archive or pickle can raise nearly anything
        content, version = {}, FORMAT_VERSION
    check_version(path, version)
    if not content.keys() >= _PARTS:
        raise InputError(
            f"{path} is damaged, or is no torchmix checkpoint. Nothing was changed. If the folder "
            f"has an optimum.npz, start from that with init={folder}; otherwise start again."
        )
    return content
