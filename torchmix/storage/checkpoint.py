"""Saving and loading checkpoint.pt, which holds all that `resume=` needs to continue a run.

Tensors are stored on the CPU, so that the file opens on any machine.
"""

import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from torchmix.processes import team
from torchmix.storage.atomic import replacing
from torchmix.support import machine
from torchmix.support.checks import FORMAT_VERSION, check_version
from torchmix.support.errors import InputError

NAME = "checkpoint.pt"
_PARTS = {"settings", "init", "k0", "loop", "rng", "wall_time"}


def _write(path: Path, content: dict[str, Any]) -> None:
    """Save `content` and the format version atomically, with all tensors moved to the CPU."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        try:
            torch.save({"format_version": FORMAT_VERSION, **machine.moved(content, "cpu")}, file)
        except RuntimeError as error:  # Torch hides a full disk or Ctrl-C behind its own error
            if isinstance(error.__context__, OSError | KeyboardInterrupt):
                raise error.__context__ from None
            raise


def _shard(folder: Path, stamp: str, rank: int) -> Path:
    """The path of the file in which process `rank` saves its part of a checkpoint.

    `stamp` is a random tag that tells one checkpoint's files from the previous one's.
    """
    return folder / f"checkpoint-{stamp}-{rank}.pt"


def save(folder: Path, **parts: Any) -> None:
    """Write a checkpoint with the entries `parts` to `folder`, replacing the previous one.

    Under torchrun each process first writes its own `init` and `loop` to a file of its own, a
    shard. checkpoint.pt names the new shards only once all are complete; then the old are deleted.
    """
    (rank, count), stamp = team.share(), team.all_gather(uuid.uuid4().hex[:8])[0]
    if count > 1:
        _write(_shard(folder, stamp, rank), {key: parts[key] for key in ("init", "loop")})
        team.all_gather("written")
        loop = parts["loop"] and {"history": parts["loop"].get("history", True)}
        parts |= {"init": None, "loop": loop, "shards": (stamp, count)}
    if team.leads():
        _write(folder / NAME, parts)
        for old in folder.glob("checkpoint-????????-*.pt"):
            if stamp not in old.name:
                old.unlink()
    team.all_gather("saved")


def _read(path: Path, parts: set[str]) -> dict[str, Any]:
    """Load a checkpoint or a shard, and refuse it if it is damaged or lacks any of `parts`."""
    reason = ""
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not verify checksums
            intact = archive.testzip() is None
        mapped = team.size() > 1  # so that a process reads only its own share
        content = torch.load(path, "cpu", weights_only=True, mmap=mapped) if intact else {}
        version = content["format_version"]
    except PermissionError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror}): fix its permissions."
        ) from None
    except Exception as error:  # a damaged archive or pickle can raise nearly anything
        content, version = {}, FORMAT_VERSION
        reason = f" The reader says: {type(error).__name__}: {str(error).strip()}".splitlines()[0]
    check_version(path, version)
    if not content.keys() >= parts:
        raise InputError(
            f"{path} is damaged, or is no torchmix checkpoint. Nothing was changed. If the folder "
            f"has an optimum.npz, start from that with init={path.parent}; otherwise start again."
            + reason
        )
    return content


def load(folder: Path) -> dict[str, Any]:
    """Read the checkpoint of a run folder. The result also has that folder, under "folder"."""
    if not (folder / NAME).is_file():
        raise InputError(f"resume={folder}: there is no {NAME} there. Give the folder of one run.")
    return _read(folder / NAME, _PARTS) | {"folder": folder}


def shards(saved: dict[str, Any]) -> Iterator[tuple[tuple[int, int], dict[str, Any]]]:
    """Yield each process's part of the loaded checkpoint `saved`, as ((rank, count), part).

    `count` is the number of processes that wrote it, and a part is a dict with at least `init` and
    `loop`. If one process wrote it, the only part is `saved` itself.
    """
    stamp, count = saved.get("shards", ("", 1))
    for rank in range(count):
        path = _shard(saved["folder"], stamp, rank)
        yield (rank, count), _read(path, {"init", "loop"}) if stamp else saved
