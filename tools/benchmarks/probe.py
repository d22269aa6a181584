"""Time and resident memory of repeated gradients, in a fresh process, for tools/benchmark.py.

Takes the arguments of `Problem`, with `repeats` and `threads`, as JSON. Linux only.
"""

import json
import re
import sys
import time
from pathlib import Path

import torch

import torchmix


def resident_gb(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-9


options = json.loads(sys.argv[1])
repeats = options.pop("repeats")
torch.set_num_threads(options.pop("threads", 1))
problem = torchmix.Problem(**options)
control = problem.random_control()
problem.replace(horizon=problem.dt)(control).backward()  # loads the libraries that a gradient uses
problem.check_budget()
Path("/proc/self/clear_refs").write_text("5")  # forgets the peak of the set-up
before, seconds, sizes = resident_gb("VmRSS"), [], []
for _ in range(repeats):
    start = time.perf_counter()
    problem(control).backward()
    seconds.append(time.perf_counter() - start)
    sizes.append(resident_gb("VmHWM"))
report = {
    "seconds": min(seconds),
    "peak_gb": sizes[-1] - before,
    "total_gb": sizes[-1],
    "growth_gb": sizes[-1] - sizes[min(9, repeats - 1)],
}
print(json.dumps(report))
