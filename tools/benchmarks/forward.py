"""A forward solve at equal accuracy, against Dedalus."""

import json
from functools import cache, partial

from helpers import FORWARD, reference_control, reference_problem

from benchmarks.common import HERE, NotMeasured, child, fastest, rival

OURS = [  # nx, ny, dt, dtype
    (48, 24, 1 / 4, "float32"), (64, 20, 1 / 4, "float32"), (72, 20, 1 / 4, "float32"),
    (84, 24, 1 / 5, "float32"), (128, 48, 1 / 10, "float64"), (192, 80, 1 / 16, "float64"),
]  # fmt: skip
# nx, ny, stepper, dt, dealiasing, frame speed: the cheapest found. docs/speed.md has the others.
PEERS = {
    ("Dedalus", 1e-3): [(96, 32, "RK222", 1 / 23, 1, 0)],
    ("Dedalus in our moving frame", 1e-3): [(80, 32, "RK443", 1 / 5, 1.5, 2 / 3)],
    ("Dedalus", 1e-5): [(128, 96, "RK443", 1 / 75, 1.5, 0)],
}


def setup(**options):
    problem = reference_problem(FORWARD["paper_ri01"], **options)
    return problem, reference_control(FORWARD["paper_ri01"], problem)


@cache
def truth():
    problem, control = setup(nx=256, ny=128, dt=0.025)
    return 2 * float(problem(control))


def cheapest(points, error):
    """Of (seconds, error, settings)."""
    if not (good := [point for point in points if point[1] <= error]):
        raise NotMeasured(
            f"no setting reached it; the best error was {min(p[1] for p in points):.1e}"
        )
    return min(good)


def versus(theirs, ours, error):
    (slow, _, their_way), (fast, _, our_way) = cheapest(theirs, error), cheapest(ours, error)
    return f"**{slow / fast:.0f}**: {slow:.3g} s ({their_way}) over {fast:.3g} s ({our_way})"


def _ours():
    for nx, ny, dt, dtype in OURS:
        problem, control = setup(nx=nx, ny=ny, dt=dt, dtype=dtype)
        error = abs(2 * float(problem(control)) / truth() - 1)
        (seconds,) = fastest(partial(problem, control), rounds=10 if nx < 100 else 2)
        yield seconds, error, f"{nx} x {ny}, dt = {dt:.3g}, {dtype}"


def _theirs(python, settings):
    for nx, ny, stepper, dt, *rest in settings * (2 if settings[0][1] < 64 else 1):
        command = python, HERE / "dedalus_peer.py", "paper_ri01", nx, ny, stepper, dt, *rest
        run = json.loads(child(*command, OMP_NUM_THREADS="1"))
        error = abs(run["mixnorm_sq"] / truth() - 1)
        yield run["seconds"], error, f"{nx} x {ny}, {stepper}, dt = {dt:.3g}"


def _rows(options, accuracy):
    def measure(settings):
        return versus(list(_theirs(rival(options, "dedalus"), settings)), list(_ours()), accuracy)

    for (name, error), settings in PEERS.items():
        if error == accuracy:
            yield (
                f"forward solve within {error:.0e}: {name} over torchmix",
                partial(measure, settings),
            )


def dedalus(options):
    yield from _rows(options, 1e-3)


def precise(options):
    yield from _rows(options, 1e-5)


SECTIONS = [dedalus, precise]
