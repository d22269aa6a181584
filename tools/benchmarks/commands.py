"""Whole commands, as users type them, on every core."""

import json
import re
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import HERE, child, ratio, rival

_COMPILE = """import time, torchmix
keys = dict(nx=4, ny=8, horizon=0.1, **{keys})
problems = [torchmix.Problem(dtype=dtype, **keys) for dtype in ("float32", "float64")]
controls, start = [p.random_control() for p in problems], time.perf_counter()
for p, control in zip(problems, controls): p(control).backward()
print(time.perf_counter() - start)"""


def run(python, *words):
    """The seconds that a command takes, and the summaries that it leaves."""
    with tempfile.TemporaryDirectory() as folder:
        start, places = time.perf_counter(), (f"hydra.{k}.dir={folder}" for k in ("run", "sweep"))
        child(python, "-m", "torchmix", *words, *places)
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


def command(options):
    def measure():
        pythons, words = (
            (rival(options, "released"), sys.executable),
            ("objective=mixnorm", "ri=0.2"),
        )
        (slow, (old,)), (fast, (new,)) = (run(python, *words) for python in pythons)
        return f"{ratio(slow, fast)}; {outcome(old)}, and now {outcome(new)}"

    yield "`objective=mixnorm ri=0.2`, figures and movie included: released over now", measure


def paper(options):
    preset = (HERE.parents[1] / "conf/preset/paper.yaml").read_text().split("+case")[1]
    every = re.findall(r"\[.*?\]", preset)
    cases = every[:: -options.every][::-1]

    def measure():
        words = "-m", "preset=paper", "launcher=joblib", f"+case={','.join(cases)}"
        pythons = rival(options, "released"), sys.executable
        (slow, old), (fast, new) = (run(python, *words) for python in pythons)
        change = max(abs(a["J"] / b["J"] - 1) for a, b in zip(new, old, strict=True))
        return f"{ratio(slow, fast)}; J differs by at most {change:.0e}"

    what = f"`preset=paper launcher=joblib`, {len(cases)} of its {len(every)} cases"
    yield f"{what}: released over now", measure


SECTIONS = [compilation, command, paper]
