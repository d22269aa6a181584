"""Time and resident memory of repeated gradients, in a fresh process, for tools/benchmark.py.

Takes the arguments of `Problem`, with `repeats`, `threads` and `apart`, as JSON. Linux only.
"""

import json
import os
import re
import statistics
import sys
import time
from pathlib import Path

import torch

import torchmix
from torchmix.processes import team


def resident_gb(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-9


def measure(repeats, threads=1, apart=False, **keys):
    if apart:  # as if each process had its own machine, so that they share no memory
        os.environ["LOCAL_WORLD_SIZE"] = "1"
    bare = resident_gb("VmRSS")
    torch.set_num_threads(threads)
    problem = torchmix.Problem(**keys)
    control = problem.random_control()
    problem.replace(horizon=problem.dt)(control).backward()  # loads what a gradient uses
    problem.check_budget()
    from_first_launch = resident_gb("VmHWM")
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak of the set-up
    before, seconds, sizes = resident_gb("VmRSS"), [], []
    for _ in range(repeats):
        start = time.perf_counter()
        problem(control).backward()
        seconds.append(time.perf_counter() - start)
        sizes.append(resident_gb("VmHWM"))
    return {
        "seconds": min(seconds),
        "peak_gb": sizes[-1] - before,
        "total_gb": max(from_first_launch, sizes[-1]),
        "above_import_gb": max(from_first_launch, sizes[-1]) - bare,
        "growth_gb": sizes[-1] - sizes[min(9, repeats - 1)],
    }


def exchange_rate():
    """The bytes a second that each process sends to the others, in an all-to-all of 30 MB."""
    sent, seconds = torch.zeros(team.size(), 30_000_000 // team.size(), dtype=torch.uint8), []
    received = torch.zeros_like(sent)
    for _ in range(20):
        start = time.perf_counter()
        torch.distributed.all_to_all_single(received, sent)
        seconds.append(time.perf_counter() - start)
    return sent[1:].numel() / statistics.median(seconds)


if "LOCAL_RANK" in os.environ:  # under torchrun: the worst of each figure
    with team.joined():
        reports = team.all_gather(measure(**json.loads(sys.argv[1])) | {"rate": exchange_rate()})
        team.on_rank_zero(print)(json.dumps({k: max(r[k] for r in reports) for k in reports[0]}))
else:
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
