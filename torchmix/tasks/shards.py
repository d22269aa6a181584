"""Resuming from a checkpoint on any number of processes, whatever number wrote it.

Under torchrun each process owns some of the Fourier modes, and saves its part of the checkpoint,
a shard. Every array in a shard is made of columns of a control, and each column belongs to one
mode. So a process resumes by picking the columns of its own modes out of all the shards.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmix.dal.ladder import Ladder, Level
from torchmix.problem import Problem
from torchmix.processes import team
from torchmix.storage import checkpoint


def _merged(total: Any, part: Any, problem: Problem, share: tuple[int, int]) -> Any:
    """Copy this process's Fourier modes from one part of a checkpoint into `total`; return it.

    `part` is a tensor, or nested dicts and lists of them, saved under torchrun by the process whose
    (rank, count) is `share`. `total` has the same structure; if it is None, it starts as zeros.
    Values that are not arrays are taken from `part` as they are.
    """
    if isinstance(part, dict):
        return {key: _merged(total and total[key], v, problem, share) for key, v in part.items()}
    if isinstance(part, list):
        return [_merged(total and total[n], v, problem, share) for n, v in enumerate(part)]
    if not isinstance(part, Tensor) or not part.ndim:
        return part
    old, new = problem.space.columns(share), problem.space.columns(team.share())
    if total is None:
        total = part.new_zeros(*part.shape[:-1], part.shape[-1] // len(old) * len(new))
    _, source, target = map(torch.from_numpy, np.intersect1d(old, new, return_indices=True))
    total.view(-1, len(new))[:, target] = part.reshape(-1, len(old))[:, source]
    return total


def _gather_own_part(saved: dict[str, Any], merge: Callable[..., Any]) -> Any:
    """Assemble this process's data from a checkpoint that any number of processes wrote.

    For each writer it calls `total = merge(total, shard, share)`, starting from None. `shard` is
    what that writer saved, and `share` is its (rank, number of processes).
    """
    total = None
    for share, shard in checkpoint.shards(saved):
        total = merge(total, shard, share)
    return total


def init(saved: dict[str, Any], problem: Problem) -> Tensor:
    """Return this process's part of the starting control that the checkpoint `saved` holds."""
    return _gather_own_part(
        saved, lambda t, shard, share: _merged(t, shard["init"], problem, share)
    )


def loop(saved: dict[str, Any], ladder: Ladder) -> dict[str, Any]:
    """Return this process's part of the search's state in `saved`, for `Loop.load_state_dict`.

    `ladder` gives the problem on each of the search's grids, which fixes the layout of its arrays.
    """
    if team.size() == 1 and "shards" not in saved:
        return saved["loop"]

    def merge(total: Any, shard: dict[str, Any], share: tuple[int, int]) -> dict[str, Any]:
        certificate = shard["loop"].get("certificate", {})
        if level := certificate.get("level"):
            own = total and total["certificate"]
            certificate = _merged(own, certificate, ladder[Level(*level)], share)
        return (
            shard["loop"]
            | {"certificate": certificate}
            | {
                key: [
                    _merged(
                        total and total[key][n], descent, ladder[Level(*descent["level"])], share
                    )
                    for n, descent in enumerate(shard["loop"][key])
                ]
                for key in ("descents", "found")
            }
        )

    return _gather_own_part(saved, merge)
