"""Measure every speed and memory figure of docs/speed.md in one run, on an idle machine.

    python tools/benchmark.py --dedalus PATH/TO/ITS/PYTHON [SECTION ...]

It prints a Markdown table and writes it, with the work-precision plot, to outputs/benchmark.
Without --dedalus the rows that need the peer are left out. Rivals are timed in turn, several times
over, and the fastest time of each counts, so that a noisy machine affects both alike.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

import torchmix
from torchmix.plots import style
from torchmix.support import machine

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from helpers import FORWARD, gradient, reference_control, reference_problem, relative  # noqa: E402

CASE, OUT = FORWARD["paper_ri01"], ROOT / "outputs/benchmark"
Row = tuple[str, str, str]  # what, measured, target
OURS = [  # nx, ny, dt, dtype
    (48, 24, 1 / 4, "float32"), (72, 20, 1 / 4, "float32"), (84, 24, 1 / 5, "float32"),
    (96, 32, 1 / 7, "float32"), (128, 40, 1 / 8, "float64"), (128, 48, 1 / 10, "float64"),
    (192, 80, 1 / 16, "float64"),
]  # fmt: skip
PEER = {  # nx, ny, stepper, dt, dealiasing, frame speed; docs/speed.md says what else was tried
    "Dedalus": [
        (96, 32, "RK222", 1 / 20, 1.5, 0), (96, 32, "RK222", 1 / 23, 1, 0),
        (96, 32, "CNAB2", 1 / 60, 1, 0), (128, 96, "RK443", 1 / 60, 1.5, 0),
        (128, 96, "RK443", 1 / 75, 1.5, 0),
    ],
    "Dedalus in our moving frame": [(80, 32, "RK443", 1 / 5, 1.5, 2 / 3)],
}  # fmt: skip


def fastest(*rivals: Callable[[], Any], rounds: int) -> list[float]:
    best = [float("inf")] * len(rivals)
    for _ in range(rounds):
        for n, rival in enumerate(rivals):
            start = time.perf_counter()
            rival()
            best[n] = min(best[n], time.perf_counter() - start)
    return best


def setup(**options: Any) -> tuple[torchmix.Problem, torch.Tensor]:
    problem = reference_problem(CASE, **options)
    return problem, reference_control(CASE, problem)


def child(*command: Any, **env: str) -> str:
    words = [str(word) for word in command]
    return subprocess.run(
        words, env=os.environ | env, check=True, capture_output=True, text=True
    ).stdout


@cache
def work_precision(dedalus: str | None) -> dict[str, list[tuple[float, float, str]]]:
    """(seconds, error, settings) for each code. The truth is ours at 256 x 128."""
    problem, control = setup(nx=256, ny=128, dt=0.025)
    truth = 2 * float(problem(control))
    points: dict[str, list[tuple[float, float, str]]] = {"torchmix": []}
    for nx, ny, dt, dtype in OURS:
        problem, control = setup(nx=nx, ny=ny, dt=dt, dtype=dtype)
        error = abs(2 * float(problem(control)) / truth - 1)
        (seconds,) = fastest(lambda p=problem, c=control: p(c), rounds=3)
        points["torchmix"].append((seconds, error, f"{nx} x {ny}, dt = {dt:.3g}, {dtype}"))
    for name, settings in PEER.items() if dedalus else ():
        for nx, ny, stepper, dt, *rest in settings:
            command = (
                dedalus,
                ROOT / "tools/dedalus_peer.py",
                "paper_ri01",
                nx,
                ny,
                stepper,
                dt,
                *rest,
            )
            runs = [
                json.loads(child(*command, OMP_NUM_THREADS="1")) for _ in range(2 if ny < 64 else 1)
            ]
            seconds, error = (
                min(run["seconds"] for run in runs),
                abs(runs[0]["mixnorm_sq"] / truth - 1),
            )
            points.setdefault(name, []).append(
                (seconds, error, f"{nx} x {ny}, {stepper}, dt = {dt:.3g}")
            )
    return points


def cheapest(points: list[tuple[float, float, str]], error: float) -> tuple[float, float, str]:
    return min(point for point in points if point[1] <= error)


def forward(dedalus: str | None) -> Iterator[Row]:
    points = work_precision(dedalus)
    figure, ((axes,),) = style.panels(1, 1, 6, 4)
    for (name, line), colour in zip(points.items(), style.COLOURS, strict=False):
        axes.loglog(
            *zip(*(point[:2] for point in sorted(line)), strict=True),
            "o-",
            color=colour,
            label=name,
        )
    axes.set(xlabel="seconds on one core", ylabel="relative error of mixnorm_sq at $t=10$")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small")
    style.save(figure, OUT, "work_precision")
    (OUT / "work_precision.json").write_text(json.dumps(points, indent=1))
    for error in (1e-3, 1e-5):
        ours, _, how = cheapest(points["torchmix"], error)
        for name in list(points)[1:]:
            if min(point[1] for point in points[name]) > error:
                continue
            theirs, _, their_way = cheapest(points[name], error)
            detail = f"{theirs:.1f} s ({their_way}) over {ours:.3f} s ({how})"
            target = ">= 50" if name == "Dedalus" else ""
            yield (
                f"forward solve within {error:.0e}: {name} over torchmix",
                f"**{theirs / ours:.0f}**: {detail}",
                target,
            )


def adjoint(_: str | None) -> Iterator[Row]:
    problem, control = setup(nx=128, ny=64, dt=0.1)
    lean = problem.replace(memory_gb=0.03)
    rivals = (
        lambda: problem(control),
        lambda: gradient(problem, control),
        lambda: gradient(lean, control),
    )
    alone, stored, checkpointed = fastest(*rivals, rounds=6)
    yield "J and its gradient over J alone, 128 x 64", f"**{stored / alone:.2f}**", "<= 2.3"
    yield "the same, checkpointing in 30 MB", f"**{checkpointed / alone:.2f}**", "<= 3.3"


class Recorder(TorchFunctionMode):
    """Notes each FFT and matrix product with its operands, so that they can be replayed alone."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Callable[[], Any]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if any(word in func.__name__ for word in ("fft", "bmm", "matmul")):
            self.calls.append(lambda: func(*args, **(kwargs or {})))
        return func(*args, **(kwargs or {}))


def kernel(_: str | None) -> Iterator[Row]:
    problem, control = setup(nx=192, ny=96)
    state = problem.initial_state(control[None])
    equations = problem.scheme.stepper(problem.physics.numbers, problem.dt, 1).equations
    with Recorder() as recorder:
        equations.tendency(state)

    def bare() -> None:
        for call in recorder.calls:
            call()

    whole, least = fastest(lambda: equations.tendency(state), bare, rounds=300)
    what = f"a right-hand side at 192 x 96 over its {len(recorder.calls)} FFTs and matrix products"
    yield what, f"**{whole / least:.2f}**: {1e3 * whole:.2f} ms", "<= 1.4"


def threads(_: str | None) -> Iterator[Row]:
    for nx, horizon in ((192, 1), (384, 0.125)):
        problem, control = setup(nx=nx, ny=nx // 2)
        problem = problem.replace(horizon=horizon)

        def using(count: int, problem: Any = problem, control: Any = control) -> None:
            with machine.threads(count):
                gradient(problem, control)

        one, two = fastest(lambda: using(1), lambda: using(2), rounds=8)
        yield (
            f"two threads over one, a gradient at {nx} x {nx // 2}",
            f"**{one / two:.2f}**",
            ">= 1.5",
        )


def batch(_: str | None) -> Iterator[Row]:
    for dtype in ("float32", "float64"):
        problem = torchmix.Problem(wavenumber=7, nx=140, ny=48, horizon=2, dtype=dtype)
        single = problem.replace()
        starts = torch.stack([problem.random_control(seed).detach() for seed in range(8)])
        together, apart = fastest(
            lambda p=problem, s=starts: gradient(p, s),
            lambda p=single, s=starts: [gradient(p, start) for start in s],
            rounds=6,
        )
        yield (
            f"eight 20 x 48 gradients batched over one after another, {dtype}",
            f"**{apart / together:.2f}**",
            ">= 3",
        )


def command(dedalus: str | None) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        words = "objective=mixnorm", "ri=0.2", f"hydra.run.dir={folder}"
        (seconds,) = fastest(lambda: child(sys.executable, "-m", "torchmix", *words), rounds=1)
        found = json.loads(Path(folder, "summary.json").read_text())
    detail = "{:.0f} s, J = {J:.4e}, r = {residual:.1e}, {gradients} gradients".format(
        seconds, **found
    )
    if dedalus:
        detail = (
            f"**{seconds / cheapest(work_precision(dedalus)['Dedalus'], 1e-3)[0]:.0f}**: {detail}"
        )
    yield "`objective=mixnorm ri=0.2` on two cores, in Dedalus forward solves", detail, "<= 25"


def memory(_: str | None) -> Iterator[Row]:
    def probe(**options: Any) -> dict[str, float]:
        return json.loads(
            child(sys.executable, ROOT / "tools/memory_probe.py", json.dumps(options))
        )

    # The budget grows with the horizon, so that both runs recompute the same share of steps.
    short = probe(nx=128, ny=48, horizon=10, memory_gb=0.02, repeats=7)
    long = probe(nx=128, ny=48, horizon=100, memory_gb=0.2, repeats=3)
    yield (
        "ten times the horizon, checkpointing: time",
        f"**{long['seconds'] / short['seconds']:.1f}**",
        "<= 11",
    )
    yield "the same: peak memory over the 200 MB budget", f"**{long['peak_gb'] / 0.2:.2f}**", "<= 1"
    steady = probe(nx=96, ny=32, horizon=2, repeats=110)
    yield (
        "growth in memory from gradient 10 to gradient 110",
        f"**{1e3 * steady['growth_gb']:.1f} MB**",
        "none",
    )
    large = probe(nx=384, ny=192, horizon=30, dt=1 / 32, repeats=1, threads=2)
    yield (
        "peak memory of the process, T = 30 at 384 x 192",
        f"**{large['total_gb']:.2f} GB**",
        "<= 4 GB",
    )


def schemes(_: str | None) -> Iterator[Row]:
    truth, control = setup(nx=256, ny=96, dt=0.04)
    exact = gradient(truth, control)
    for scheme in ("spectral", "staggered"):
        problem, control = setup(scheme=scheme)
        problem.check_budget()  # set-up is not timed
        start = time.perf_counter()
        found = gradient(problem, control)
        seconds = time.perf_counter() - start
        error = relative(truth.space.transfer(found[None], problem.space)[0], exact)
        what = (
            f"a gradient by `scheme={scheme}` at its default {problem.grid.nx} x {problem.grid.ny}"
        )
        yield what, f"**{seconds:.1f} s**, relative error {error:.1e}", ""


def sweep(_: str | None) -> Iterator[Row]:
    def run(*words: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            jobs = "wavenumber=7", "ri=0.1,0.2", "figures=false", f"hydra.sweep.dir={folder}"
            child(sys.executable, "-m", "torchmix", "-m", *jobs, *words)

    serial, parallel = fastest(run, lambda: run("launcher=joblib"), rounds=1)
    yield (
        "two `wavenumber=7` jobs with joblib over one after the other",
        f"**{serial / parallel:.2f}**",
        "> 1",
    )


def optimisers(_: str | None) -> Iterator[Row]:
    problem = torchmix.Problem(wavenumber=7, nx=96, ny=32, dtype="float32")
    for name in ("lbfgs", "cg", "adam"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The run is under-resolved")
            results = [
                torchmix.optimise(problem, optimiser=name, seed=n, max_iters=400) for n in range(3)
            ]
        counts = ", ".join(
            f"{r.gradients}{'' if r.converged else ' (unconverged)'}" for r in results
        )
        yield (
            f"gradients to r <= 1e-4 with `{name}`, m = 7 at 96 x 32, three seeds",
            f"**{counts}**",
            "",
        )


SECTIONS = {
    section.__name__: section
    for section in (
        forward,
        adjoint,
        kernel,
        threads,
        batch,
        command,
        memory,
        schemes,
        sweep,
        optimisers,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--dedalus", help="the Python of an environment that has Dedalus 3")
    parser.add_argument("sections", nargs="*", help=f"any of: {' '.join(SECTIONS)} (default: all)")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    OUT.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    lines = ["| what | measured | target |", "| --- | --- | --- |"]
    print(*lines, sep="\n")
    for name in arguments.sections or SECTIONS:
        for row in SECTIONS[name](arguments.dedalus):
            lines.append(f"| {' | '.join(row)} |")
            print(lines[-1], flush=True)
    (OUT / "table.md").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
