"""What the scripts behind docs/findings share. Run them in the folder that holds outputs/."""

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
    """The finished runs of a preset."""
    return [torchmix.load(path.parent) for path in sorted(Path(sweep).rglob("summary.json"))]


def finer(problem, factor):
    """With `factor` times the modes along each axis, and in float64 unless that is large."""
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
    """The JSON in `path`, computed the first time."""
    if not (path := Path(path)).exists():
        text = json.dumps(compute())
        with replacing(path) as temporary:
            temporary.write_text(text)
    return json.loads(path.read_text())


def refined(problem, control, factor=4 / 3):
    fine = finer(problem, factor)
    return fine, ladder.moved(control, problem, fine)


def confirmed(run):
    """`measure` of a run's control on a finer grid."""
    return remembered(
        run.folder / "finer.json", lambda: measure(*refined(run.problem, run.control))
    )


def table(header, rows):
    def shown(value):
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(shown, row)), "|")


def drift(found, names):
    """How far the finer grid moved each result at most, and which runs did not converge."""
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
    style.save(figure, FIGURES, name)
    (FIGURES / f"{name}.pdf").unlink()
    with Image.open(FIGURES / f"{name}.png") as image:
        image.quantize(dither=Image.Dither.NONE).save(FIGURES / f"{name}.png", optimize=True)
