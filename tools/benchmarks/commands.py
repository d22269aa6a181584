"""Whole commands, as users type them, on every core."""

import json
import math
import os
import re
import sys
import tempfile
import time
from functools import partial
from itertools import product
from operator import itemgetter
from pathlib import Path
from subprocess import PIPE, Popen

import torchmix
from benchmarks.common import HERE, OUT, NotMeasured, child, fastest, ratio
from benchmarks.gradients import COARSE, DEEP, DEFAULT, named

_COMPILE = """import time, torchmix
keys = dict(nx=4, ny=8, horizon=0.1, **{keys})
problems = [torchmix.Problem(dtype=dtype, **keys) for dtype in ("float32", "float64")]
controls, start = [p.random_control() for p in problems], time.perf_counter()
for p, control in zip(problems, controls): p(control).backward()
print(time.perf_counter() - start)"""
_GRADIENTS = """import sys, torch, torchmix
torch.set_num_threads(1)
problem = torchmix.Problem(ri=0.2, **{keys})
control = problem.random_control()
for _ in sys.stdin: print(problem(control).backward(), flush=True)"""
COUETTE = {"base_flow": "couette", "re": 250, "pe": 250, "density": "linear"}
COUETTE |= {"lx": 2 * math.pi, "lz": math.pi, "k0": 0.007}


def run(*words, tree=HERE.parents[1]):
    """The seconds that a command takes, and the summaries that it leaves."""
    with tempfile.TemporaryDirectory() as folder:
        start, places = time.perf_counter(), (f"hydra.{k}.dir={folder}" for k in ("run", "sweep"))
        child(sys.executable, "-m", "torchmix", *words, *places, PYTHONPATH=os.path.abspath(tree))
        paths = sorted(Path(folder).rglob("summary.json"))
        return time.perf_counter() - start, [json.loads(path.read_text()) for path in paths]


def outcome(summaries):
    if len(summaries) > 1:
        return f"{len(summaries)} runs"
    searched = ", r = {residual:.1e}, {gradients} gradients" * bool(summaries[0]["gradients"])
    return ("J = {J:.5e}" + searched).format(**summaries[0])


def timed(options, *words, rounds=1):
    trees = [HERE.parents[1], *[options.against] * bool(options.against)]
    runs = [[run(*words, tree=tree) for tree in trees] for _ in range(rounds)]
    (seconds, summaries), *others = (
        min(each, key=itemgetter(0)) for each in zip(*runs, strict=True)
    )
    text = f"**{seconds:.3g} s**: {outcome(summaries)}"
    for slow, summaries in others:
        text += f". The earlier commit over this one: {ratio(slow, seconds)}; {outcome(summaries)}"
    return text


def compilation(_):
    def measure(**keys):
        with tempfile.TemporaryDirectory() as cache:
            seconds = child(sys.executable, "-c", _COMPILE.format(keys=keys), NUMBA_CACHE_DIR=cache)
        return f"**{float(seconds):.0f} s**"

    yield "the first run's compilation, both precisions", measure


def command(options):
    words = "objective=mixnorm", "ri=0.2"
    yield (
        f"`{' '.join(words)}`, figures and movie included",
        partial(timed, options, *words, rounds=2),
    )


def paper(options):
    preset = (HERE.parents[1] / "conf/preset/paper.yaml").read_text().split("+case")[1]
    every = re.findall(r"\[.*?\]", preset)
    cases = every[:: -options.every][::-1]
    words = "-m", "preset=paper", "launcher=joblib"
    words += (f"+case={','.join(cases)}",) * (cases != every)
    what = f"`preset=paper launcher=joblib`, {len(cases)} of its {len(every)} cases"
    yield what, partial(timed, options, *words)


def simulation(options):
    def measure():
        problem, path = torchmix.Problem(nx=16, ny=24, nz=16, **COUETTE), OUT / "noise.npz"
        problem.space.write(path, problem.random_control().detach())
        path = os.path.abspath(options.field or path)
        words = (f"{key}={value}" for key, value in COUETTE.items())
        return timed(options, "task=simulate", "t_end=10", f"init={path}", *words)

    yield "`task=simulate t_end=10`: 3D Couette flow at Re = 250, default grid", measure


def search3d(options):
    words = "ri=0.2", "wavenumber=6", "lz=2"
    yield f"`{' '.join(words)}`", partial(timed, options, *words)


def earlier(options):
    def serve(tree, keys):
        env = os.environ | {"PYTHONPATH": os.path.abspath(tree)}
        command = sys.executable, "-c", _GRADIENTS.format(keys=keys)
        return Popen(command, 0, stdin=PIPE, stdout=PIPE, env=env, cwd=tempfile.gettempdir())

    def ask(server):
        server.stdin.write(b"\n")
        if not server.stdout.readline():
            raise NotMeasured("a gradient failed")

    def measure(keys):
        with serve(options.against, keys) as old, serve(HERE.parents[1], keys) as new:
            rounds = 15 if keys["kernels"] == "fused" else 5
            return ratio(*fastest(partial(ask, old), partial(ask, new), rounds=rounds))

    for grid, kernels in product((COARSE, DEFAULT, DEEP), ("fused", "torch")):
        if options.against:
            what = f"a gradient at {named(grid)}, `kernels={kernels}`: the earlier commit over this"
            yield what, partial(measure, grid | {"kernels": kernels})


SECTIONS = [compilation, earlier, command, paper, simulation, search3d]
