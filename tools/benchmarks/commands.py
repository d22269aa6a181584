"""Whole commands, as users type them, on every core."""

import json
import re
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import HERE, child

_COMPILE = """import time, torchmix
keys = dict(nx=4, ny=8, horizon=0.1, **{keys})
problems = [torchmix.Problem(dtype=dtype, **keys) for dtype in ("float32", "float64")]
controls, start = [p.random_control() for p in problems], time.perf_counter()
for p, control in zip(problems, controls): p(control).backward()
print(time.perf_counter() - start)"""


def run(*words):
    """The seconds that a command takes, and the summaries that it leaves."""
    with tempfile.TemporaryDirectory() as folder:
        start, places = time.perf_counter(), (f"hydra.{k}.dir={folder}" for k in ("run", "sweep"))
        child(sys.executable, "-m", "torchmix", *words, *places)
        paths = sorted(Path(folder).rglob("summary.json"))
        return time.perf_counter() - start, [json.loads(path.read_text()) for path in paths]


def outcome(summary):
    return "J = {J:.5e}, r = {residual:.1e}, {gradients} gradients".format(**summary)


def compilation(_):
    def measure(**keys):
        with tempfile.TemporaryDirectory() as cache:
            seconds = child(sys.executable, "-c", _COMPILE.format(keys=keys), NUMBA_CACHE_DIR=cache)
        return f"**{float(seconds):.0f} s**"

    yield "the first run's compilation, both precisions", measure


def command(_):
    def measure():
        seconds, (summary,) = run("objective=mixnorm", "ri=0.2")
        return f"**{seconds:.3g} s**: {outcome(summary)}"

    yield "`objective=mixnorm ri=0.2`, figures and movie included", measure


def paper(options):
    preset = (HERE.parents[1] / "conf/preset/paper.yaml").read_text().split("+case")[1]
    every = re.findall(r"\[.*?\]", preset)
    cases = every[:: -options.every][::-1]

    def measure():
        seconds, _ = run("-m", "preset=paper", "launcher=joblib", f"+case={','.join(cases)}")
        return f"**{seconds:.3g} s**"

    yield f"`preset=paper launcher=joblib`, {len(cases)} of its {len(every)} cases", measure


SECTIONS = [compilation, command, paper]
