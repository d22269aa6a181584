"""A forward solve at equal accuracy, against Dedalus."""

import json
import os
from functools import cache, partial

from helpers import (
    BEYOND,
    FORWARD,
    PHYSICS,
    beyond,
    oblique_control,
    reference_control,
    reference_problem,
)

import torchmix
from benchmarks.common import HERE, NotMeasured, child, fastest

TRANSITION = json.loads((HERE / "transition.json").read_text())
NAMES = {"paper_ri01": "2D", "oblique": "3D", "transition": "3D transition,"}
OURS = {  # grid, dt, dtype
    "paper_ri01": [
        ("48x24", 1 / 4, "float32"), ("64x20", 1 / 4, "float32"), ("72x20", 1 / 4, "float32"),
        ("84x24", 1 / 5, "float32"), ("128x48", 1 / 10, "float64"), ("192x80", 1 / 16, "float64"),
    ],
    "oblique": [("8x14x8", 1 / 2, "float32"), ("8x16x8", 2 / 5, "float32")],
    "transition": [("32x32x32", 1 / 5, "float32")],
}  # fmt: skip
# Grid, stepper, dt, dealiasing, frame speed: the cheapest found. docs/speed.md has the others.
PEERS = {
    ("paper_ri01", "Dedalus", 1e-3): ("96x32", "RK222", 1 / 23, 1, 0),
    ("paper_ri01", "Dedalus in our moving frame", 1e-3): ("80x32", "RK443", 1 / 5, 1.5, 2 / 3),
    ("oblique", "Dedalus", 1e-3): ("8x20x8", "CNAB2", 1 / 23, 1, 0),
    ("transition", "Dedalus", 1e-3): ("32x48x32", "SBDF3", 1 / 20, 1.5, 0),
    ("paper_ri01", "Dedalus", 1e-5): ("128x96", "RK443", 1 / 75, 1.5, 0),
}


def setup(case, grid, **keys):
    keys |= dict(zip(("nx", "ny", "nz"), map(int, grid.split("x")), strict=False))
    if case == "oblique":
        return (problem := beyond(case, **keys)), oblique_control(problem)
    if case == "transition":
        flow = {key: TRANSITION[key] for key in (*PHYSICS, "lz", "base_flow") if key in TRANSITION}
        problem = torchmix.Problem(**flow, horizon=TRANSITION["t_end"], **keys)
        return problem, oblique_control(problem, TRANSITION)
    problem = reference_problem(FORWARD[case], **keys)
    return problem, reference_control(FORWARD[case], problem)


def results(problem, control):
    flow = problem.advance(problem.start(control), problem.physics.horizon)
    return {"K": float(flow.kinetic_energy()), "mixnorm_sq": float(flow.sobolev(1))}


@cache
def truth(case):
    if case == "oblique":
        return {name: BEYOND[case]["rows"][-1][name] for name in ("K", "mixnorm_sq")}
    if case == "transition":
        return results(*setup(case, "48x48x48", dt=0.1))
    return {"mixnorm_sq": results(*setup(case, "256x128", dt=0.025))["mixnorm_sq"]}


def error(case, found):
    return max(abs(found[name] / value - 1) for name, value in truth(case).items())


def _ours(case, accuracy):
    for grid, dt, dtype in OURS[case]:
        problem, control = setup(case, grid, dt=dt, dtype=dtype)
        if error(case, results(problem, control)) <= accuracy:
            (seconds,) = fastest(partial(problem, control), rounds=40 if problem.steps < 60 else 3)
            yield seconds, f"{problem.grid}, dt = {dt:.3g}, {dtype}"


def _measure(options, case, accuracy, settings):
    if not options.dedalus:
        raise NotMeasured("give --dedalus")
    command, runs, ours = (
        (os.path.abspath(options.dedalus), HERE / "dedalus_peer.py", case, *settings),
        [],
        [],
    )
    while len(runs) < 3 and sum(run["seconds"] for run in runs) < 20:
        runs.append(json.loads(child(*command, OMP_NUM_THREADS="1")))
        ours += _ours(case, accuracy)
    if error(case, runs[0]) > accuracy or not ours:
        raise NotMeasured(f"{'Dedalus' if ours else 'torchmix'} does not reach that accuracy")
    slow, (fast, our_way), (grid, stepper, dt, *_) = (
        min(r["seconds"] for r in runs),
        min(ours),
        settings,
    )
    their_way = f"{grid.replace('x', ' x ')}, {stepper}, dt = {dt:.3g}"
    return f"**{slow / fast:.0f}**: {slow:.3g} s ({their_way}) over {fast:.3g} s ({our_way})"


def _rows(options, wanted):
    for (case, name, accuracy), settings in PEERS.items():
        if accuracy == wanted:
            what = f"{NAMES[case]} forward solve within {accuracy:.0e}"
            yield (
                f"{what}: {name} over torchmix",
                partial(_measure, options, case, accuracy, settings),
            )


def dedalus(options):
    yield from _rows(options, 1e-3)


def precise(options):
    yield from _rows(options, 1e-5)


SECTIONS = [dedalus, precise]
