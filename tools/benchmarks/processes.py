"""One gradient split between processes, and the model of docs/processes.md beside it."""

import math
from functools import cache, partial
from unittest.mock import patch

import torchmix
from benchmarks.common import probe, ratio
from torchmix.processes import team
from torchmix.support import machine
from torchmix.tasks import estimate

MAIN, TALL, STEPS, DT = (128, 64, 64), (48, 192, 48), 16, 1 / 64
CHECKS = (96, 128, 48), (64, 64, 32)
LARGE, LINKS = (512, 256, 256), (1.2e9, 1.2e10)  # 10 and 100 Gbit/s, in bytes a second


def keys(grid):
    return dict(zip(("nx", "ny", "nz"), grid, strict=True), lz=4, ri=0.2)


def named(grid):
    return " x ".join(map(str, grid))


@cache
def run(grid, processes, apart=True):
    """Every step is stored, so that a gradient is two passes."""
    timing = {"repeats": 3 if processes < 3 else 1, "dt": DT, "horizon": STEPS * DT}
    return probe(processes=processes, memory_gb=8, apart=apart, **timing, **keys(grid))


def modelled(grid, processes, memory_gb=8, **more):
    """The problem's steps, its passes over them, and GB in each process."""
    with (
        patch.object(team._now, "share", (0, processes)),
        patch.object(machine, "memory_gb", lambda: 1e6),
    ):
        problem = torchmix.Problem(memory_gb=memory_gb, **keys(grid), **more)
        again = sum(len(s.steps) for s in problem.solver.segments() if not s.recorded)
        return problem.steps, 2 + again / problem.steps, estimate.memory_gb(problem)


@cache
def rates():
    """a and b, where a step takes (a + b ny) seconds for each degree of freedom."""
    main, tall = (run(grid, 1)["seconds"] / (2 * STEPS * math.prod(grid)) for grid in (MAIN, TALL))
    b = (tall - main) / (TALL[1] - MAIN[1])
    return main - b * MAIN[1], b


def step_seconds(grid, processes, link):
    (a, b), sent = rates(), 4 * 18 * 8 * (processes - 1) / processes
    return math.prod(grid) / processes * (a + b * grid[1] + sent / link)


def _check(grid, processes):
    found, memory = run(grid, processes), modelled(grid, processes, dt=DT, horizon=STEPS * DT)[2]
    seconds = 2 * STEPS * step_seconds(grid, processes, run(MAIN, 2)["rate"])
    timed = f"{found['seconds']:.2f} s, modelled {seconds:.2f}; " * (processes < 3)
    return f"{timed}{found['total_gb']:.2f} GB, modelled {memory:.2f}"


def _size(processes):
    steps, passes, memory = modelled(LARGE, processes, None)
    times = (f"{steps * passes * step_seconds(LARGE, processes, link) / 60:.0f}" for link in LINKS)
    return f"{memory:.0f} GB in each; {' or '.join(times)} min for {steps} steps"


def processes(_):
    def share(count):
        some, one = (run(MAIN, n)["above_import_gb"] for n in (count, 1))
        return f"**{some / one:.2f}**: {some:.2f} GB over {one:.2f} GB"

    def over_two(**how):
        return ratio(run(MAIN, 1)["seconds"], run(MAIN, 2, **how)["seconds"])

    def constants():
        return "a = {:.2g} s, b = {:.2g} s, B = {:.2g} bytes/s".format(
            *rates(), run(MAIN, 2)["rate"]
        )

    what = f"a gradient at {named(MAIN)} float64"
    yield f"{what}: one process over two that share memory", partial(over_two, apart=False)
    yield f"{what}: one process over two that send messages", over_two
    for count in (2, 4):
        yield (
            f"{what}: peak memory above the import, {count} processes over 1",
            partial(share, count),
        )
    yield "the model's rates", constants
    for grid, count in ((MAIN, 2), (MAIN, 4), *((grid, n) for grid in CHECKS for n in (1, 2))):
        yield f"{named(grid)} on {count}", partial(_check, grid, count)
    for count in (8, 12, 24):
        yield f"modelled: {named(LARGE)} on {count}, at 10 or 100 Gbit/s", partial(_size, count)


SECTIONS = [processes]
