"""The cost of one gradient."""

import sys
from functools import partial
from unittest import mock

import operations
import torch
import yaml
from helpers import gradient

import torchmix
from benchmarks.common import HERE, child, fastest, ratio
from torchmix.adjoint.monitor import Monitor
from torchmix.feedback.training import Feedback
from torchmix.support import machine
from torchmix.tasks.settings import Settings

COARSE = {"nx": 96, "ny": 32, "dtype": "float32"}
DEFAULT = {"nx": 192, "ny": 80, "horizon": 4}
FINE = {"nx": 384, "ny": 192, "horizon": 0.5}
DEEP = {"nx": 48, "ny": 32, "nz": 32, "lx": 3.14, "lz": 2, "horizon": 2, "dtype": "float32"}
DEEPER = DEEP | {"nx": 64, "ny": 64, "nz": 48, "horizon": 0.25, "dtype": "float64"}
# NumPy's BLAS is the faster on some processors, and Torch's on others.
_NUMPY_PRODUCT = """import numpy, timeit
matrix = numpy.random.rand(1024, 1024).astype("{dtype}")
print(min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=12)))"""


def named(grid):
    return " x ".join(str(grid[key]) for key in ("nx", "ny", "nz") if key in grid) + (
        f" {grid.get('dtype', 'float64')}"
    )


def solver(threads=1, adjoint=True, **keys):
    problem = torchmix.Problem(**{"ri": 0.2, **keys})
    control = problem.random_control().detach()

    def run():
        with machine.threads(threads):
            return gradient(problem, control) if adjoint else problem(control)

    return run


def compare(slow, fast, rounds=6, **shared):
    return ratio(*fastest(solver(**shared | slow), solver(**shared | fast), rounds=rounds))


def _share_of_peak(grid):
    """Counts the products in y without padding, and 5 n log2(n) for each complex FFT."""
    problem = torchmix.Problem(**grid)
    modes, half, rows = problem.lattice.size, grid["ny"] // 2, len(problem.scheme.y) // 2
    points = 3 * modes
    in_y = 8 * modes * half * (8 * rows + 2 * half)
    flops = in_y + 7 * rows * 5 * points * float(torch.tensor(points).log2())
    matrix = torch.randn(1024, 1024, dtype=problem.dtype)
    solve, product = fastest(solver(adjoint=False, **grid), lambda: matrix @ matrix, rounds=6)
    script = _NUMPY_PRODUCT.format(dtype=grid.get("dtype", "float64"))
    product = min(product, float(child(sys.executable, "-c", script, OMP_NUM_THREADS="1")))
    rate, peak = 4 * problem.steps * flops / solve / 1e9, 2 * 1024**3 / product / 1e9
    return f"**{rate / peak:.0%}**: {rate:.0f} of {peak:.0f} Gflop/s"


def _operations():
    return "**{:.0f}**, and {:.0f} views".format(*operations.totals(operations.in_a_step()))


def kernels(_):
    yield "Torch operations in a step of a 2D gradient, with `kernels=torch`", _operations
    for grid in (COARSE, DEFAULT, FINE):
        what = f"a step at {named(grid)}: share of the core's matrix-product peak"
        yield what, partial(_share_of_peak, grid)
    for grid in (COARSE, DEFAULT):
        what = f"a gradient at {named(grid)}: `kernels=torch` over `fused`"
        yield what, partial(compare, {"kernels": "torch"}, {}, 3, **grid)
    what = f"a gradient at {named(DEFAULT)}: one thread over two"
    yield what, partial(compare, {}, {"threads": 2}, 8, **DEFAULT)


def adjoint(_):
    def own_cost(flow):
        return flow.mean(flow.v * flow.rho)

    alone = {"adjoint": False}
    yield (
        f"J and its gradient over J alone, {named(DEFAULT)}",
        partial(compare, {}, alone, **DEFAULT),
    )
    yield (
        "the same, checkpointing in 50 MB",
        partial(compare, {"memory_gb": 0.05}, alone, **DEFAULT),
    )
    for name, objective in (
        ("`objective=energy`", "energy"),
        ("a running cost on the fields", torchmix.Objective(running=own_cost)),
    ):
        what = f"a gradient at {named(DEFAULT)}: {name} over `mixnorm`"
        yield what, partial(compare, {"objective": objective}, {}, 4, **DEFAULT)


def _monitored_over_not(grid):
    monitored = solver(**grid)
    unmonitored = mock.patch.object(Monitor, "keep", lambda *_: None)(monitored)
    return ratio(*fastest(monitored, unmonitored, rounds=60 if grid is COARSE else 15))


def monitor(_):
    for grid in (COARSE, DEFAULT, DEEP):
        what = f"a gradient at {named(grid)}: with the check of accuracy over without"
        yield what, partial(_monitored_over_not, grid)


def three(_):
    for what, slow, fast, grid in (
        ("over J alone", {}, {"adjoint": False}, DEEP),
        ("`kernels=torch` over `fused`", {"kernels": "torch"}, {}, DEEP),
        ("one thread over two", {}, {"threads": 2}, DEEP),
        ("one thread over two", {}, {"threads": 2}, DEEPER),
    ):
        yield f"a gradient at {named(grid)}: {what}", partial(compare, slow, fast, 5, **grid)


def forcing(_):
    for grid in (DEFAULT | {"dt": 1 / 32, "horizon": 2}, DEEP | {"dt": 1 / 32, "horizon": 1}):
        for control in ("wall", "force"):
            what = f"a gradient at {named(grid)}: `control={control}` over `initial`"
            yield what, partial(compare, {"control": control, "forcing_rms": 0.02}, {}, **grid)


def walls(_):
    fixed = {"wall_density": "fixed"}
    for grid in (DEFAULT | {"dt": 1 / 32, "horizon": 2}, DEEP | {"dt": 1 / 32, "horizon": 1}):
        for name, keys in (
            ("`walls=free_slip`", {"walls": "free_slip"}),
            ("`wall_density=fixed`", fixed),
            ("`control=heating`", fixed | {"control": "heating"}),
        ):
            what = f"a gradient at {named(grid)}: {name} over the default walls and control"
            yield what, partial(compare, keys, {}, **grid)


def _product_over_gradient(grid, kept):
    problem = torchmix.Problem(ri=0.2, **grid)
    u, a = problem.random_control(0), problem.random_control(1).detach()
    if kept:
        (slope,) = torch.autograd.grad(problem(u), u, create_graph=True)
        product = partial(torch.autograd.grad, slope, u, a, retain_graph=True)
    else:
        product = partial(torch.autograd.functional.vhp, problem, u.detach(), a)
    return ratio(*fastest(product, solver(**grid), rounds=6))


def second(_):
    for grid in (COARSE, DEFAULT, DEEP):
        what = f"a Hessian product (`vhp`) over a gradient, {named(grid)}"
        yield what, partial(_product_over_gradient, grid, False)
    yield f"each further product, {named(COARSE)}", partial(_product_over_gradient, COARSE, True)


def _advances_over_solve(adjoint):
    keys = {"control": "heating", "wall_density": "fixed", "dt": 0.05, **COARSE}
    problem, action = torchmix.Problem(**keys), torch.rand(1, 2, 16) / 10

    def advances(action):
        flow = problem.start()
        for _ in range(20):
            flow = problem.advance(flow, 0.5, action)
        return flow.sobolev(1)

    short = partial(gradient, advances, action) if adjoint else partial(advances, action)
    return ratio(*fastest(short, solver(adjoint=adjoint, **keys), rounds=20))


def _actions_a_second():
    keys = yaml.safe_load((HERE.parents[1] / "conf/preset/convection.yaml").read_text())
    settings = Settings(**keys)
    feedback = Feedback.among(vars(settings))
    episodes = feedback.episodes(settings.problem())
    start = feedback.draw(episodes.problem, [0])

    def opposed(readings):  # the default network costs its time, but does nothing until trained
        return untrained(readings) - 20 * readings[:, 4:5]

    untrained = feedback.new_policy(episodes, 0)
    (seconds,) = fastest(partial(episodes.run, opposed, start), rounds=3)
    return f"**{episodes.length / seconds:.0f}**, at {episodes.problem.grid} on one thread"


def advance(_):
    what = f"20 advances of ten steps over one solve, with heating, {named(COARSE)}"
    yield what, partial(_advances_over_solve, False)
    yield "the same, with the gradient", partial(_advances_over_solve, True)
    yield "actions a second in `preset=convection`, without gradients", _actions_a_second


SECTIONS = [kernels, adjoint, monitor, three, forcing, walls, second, advance]
