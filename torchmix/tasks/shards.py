"""Taking up a checkpoint on any number of processes, whatever number wrote it.

Every array in it is made of columns of a control, and each column belongs to one Fourier mode.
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
    """`total`, or zeros, with this process's columns of the arrays in `part` filled in."""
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


def _own(saved: dict[str, Any], merge: Callable[..., Any]) -> Any:
    total = None
    for share, shard in checkpoint.shards(saved):
        total = merge(total, shard, share)
    return total


def init(saved: dict[str, Any], problem: Problem) -> Tensor:
    return _own(saved, lambda t, shard, share: _merged(t, shard["init"], problem, share))


def loop(saved: dict[str, Any], ladder: Ladder) -> dict[str, Any]:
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

    return _own(saved, merge)
