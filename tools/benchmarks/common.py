"""Timing, in this process and in others."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parent
OUT = HERE.parents[1] / "outputs/benchmark"
sys.path.insert(0, str(HERE.parents[1] / "tests"))  # for the reference cases


class NotMeasured(Exception):
    pass


def fastest(*rivals, rounds):
    best = [float("inf")] * len(rivals)
    for _ in range(rounds):
        for n, run in enumerate(rivals):
            start = time.perf_counter()
            run()
            best[n] = min(best[n], time.perf_counter() - start)
    return best


def ratio(slow, fast):
    return f"**{slow / fast:.3g}**: {slow:.3g} s over {fast:.3g} s"


def child(*command, **env):
    """Run outside the checkout, so that each Python imports its own torchmix."""
    return subprocess.run(
        [str(word) for word in command],
        env=os.environ | env,
        cwd=tempfile.gettempdir(),
        check=True,
        capture_output=True,
        text=True,
    ).stdout


def probe(processes=1, **options):
    launcher = []
    if processes > 1:
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            place = "--master-addr", "127.0.0.1", "--master-port", free.getsockname()[1]
        launcher = ["-m", "torch.distributed.run", *place, "--nproc-per-node", processes]
    command = sys.executable, *launcher, HERE / "probe.py", json.dumps(options)
    return json.loads(child(*command, GLOO_SOCKET_IFNAME="lo"))
