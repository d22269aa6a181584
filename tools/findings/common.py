"""Helpers of the scripts behind docs/findings, which run in the folder that holds outputs/."""

import json
import math
from pathlib import Path

import torch
from PIL import Image

import torchmix
from torchmix.dal import ladder
from torchmix.plots import style
from torchmix.storage.atomic import replacing

FIGURES = Path(__file__).parents[2] / "docs/figures"


def runs(sweep):
    """Load every finished run under the folder `sweep`."""
    return [torchmix.load(path.parent) for path in sorted(Path(sweep).rglob("summary.json"))]


def finer(problem, factor):
    """The problem with `factor` times the modes along each axis, in float64 unless it is large."""
    fine = ladder.finer(problem, factor)
    large = math.prod(fine.grid.sizes.values()) / math.prod(problem.cell) > 1.5e5
    return fine.replace(dtype="float32" if large else "float64")


@torch.no_grad()
def measure(problem, control, t_end=30.0):
    """J, the results of `simulate`, and the gain of P_B over diffusion by `t_end`."""
    flow = torchmix.simulate(problem, control, t_end, check_step=False)
    gain = flow.series["P_B"][-1] - flow.series["P_d"][-1]
    return {"J": float(problem(control)), "gain": float(gain), **flow.summary}


def remembered(path, compute):
    """The result of `compute()`, cached as JSON in the file `path`."""
    if not (path := Path(path)).exists():
        text = json.dumps(compute())
        with replacing(path) as temporary:
            temporary.write_text(text)
    return json.loads(path.read_text())


def refined(problem, control, factor=4 / 3):
    """The problem on a grid with `factor` times the modes, and the control moved to that grid."""
    fine = finer(problem, factor)
    return fine, ladder.moved(control, problem, fine)


def confirmed(run):
    """The results of `measure` for a run's control on a finer grid, cached in the run's folder."""
    return remembered(
        run.folder / "finer.json", lambda: measure(*refined(run.problem, run.control))
    )


def table(header, rows):
    """Print a Markdown table, with four digits for each float."""

    def shown(value):
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(shown, row)), "|")


def drift(found, names):
    """Print how far a finer grid moved each named result, and which runs did not converge."""
    for name in names:
        moves = {
            run.folder.name: abs(confirmed(run)[name] - run.summary[name])
            / (abs(run.summary[name]) if name == "J" else 1)
            for run in found
            if run.summary[name] is not None
        }
        worst = sorted(moves, key=moves.get)[::-1][:3]
        print(name, "moved by", ", ".join(f"{moves[key]:.1e} ({key})" for key in worst))
    print("Not converged:", [run.folder.name for run in found if not run.summary["converged"]])


def publish(figure, name):
    """Save a figure as docs/figures/NAME.png, in 256 colours to keep the file small."""
    style.save(figure, FIGURES, name)
    (FIGURES / f"{name}.pdf").unlink()
    with Image.open(FIGURES / f"{name}.png") as image:
        image.quantize(dither=Image.Dither.NONE).save(FIGURES / f"{name}.png", optimize=True)
