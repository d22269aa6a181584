"""How tests/data/format_1/b6d47aa was written. It needs that commit's torchmix on the path.

Usage: python record.py NEW_FOLDER
"""

import inspect
import io
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import probes
import torch
import yaml

import torchmix
from torchmix.cli import main
from torchmix.dal.loop import Loop
from torchmix.io import checkpoint

BASE = "re=50 pe=50 lx=3 delta=0.3 horizon=0.4 t_end=0.5 nx=16 ny=24 dt=0.1 figures=false threads=1"
ONE_GRID, GRIDS = "nx=8 ny=12", "re=300 pe=300 lx=2 nx=16 ny=48 wavenumber=2"
GLOBAL = "re=300 pe=300 nx=12 ny=48 search=global"
ONLY = {"near": {1}, "global_adam": {1, 3}, "global_lbfgs": {2}}  # stages kept, if not all
SEARCHES = {
    "noise": GRIDS,
    "starts": f"{GRIDS} starts=2 optimiser=cg",
    "init": f"{GRIDS} init=staggered optimiser=cg",
    "near": f"{GRIDS} init=staggered optimiser=cg objective=energy",  # stays on the finest grid
    "global": f"{GLOBAL} optimiser=cg",
    "global_adam": f"{GLOBAL} optimiser=adam ny=12",  # slow enough to meet the stages' limits
    "global_lbfgs": f"{GLOBAL} ny=12",
    "halved": f"{ONE_GRID} dt=null k0=0.05",
    **{name: f"{ONE_GRID} wavenumber=2 optimiser={name}" for name in ("cg", "adam", "sgd")},
}
FINISHED = {
    "staggered": "scheme=staggered lx=2 nx=8 ny=16 wavenumber=2 tol=0.5",
    "simulate": "task=simulate init=staggered lx=2 nx=8 ny=12",
}


def command(words, folder):
    words = f"{BASE} {words} hydra.run.dir={folder}".split()
    with patch.object(sys, "argv", ["torchmix", *words]):
        main.main()
    return json.loads(Path(folder, "summary.json").read_text())


def search(name, words):
    """Keep the first checkpoint of each stage, with the iteration that came next, and the end."""
    saved, steps, plan = [], [], []
    save, run, audit = checkpoint.save, Loop.run, Loop._audit_step

    def keep(folder, **parts):
        save(folder, **parts)
        saved.append((folder / checkpoint.NAME).read_bytes())

    def watch(loop):
        plan.extend(stage.name for stage in loop._stages)
        for step in run(loop):
            steps.append({"stage": step.stage, "J": step.values["J"]})
            yield step

    def halve_once(loop, descent):
        if not loop.ladder.retries:
            loop._shorten_step(descent.level, torchmix.DivergenceError("Too long."))

    with (
        tempfile.TemporaryDirectory() as scratch,
        patch.object(checkpoint, "save", keep),
        patch.object(Loop, "run", watch),
        patch.object(Loop, "_audit_step", halve_once if name == "halved" else audit),
    ):
        end = command(words, scratch)
    assert end["converged"], name
    loops = [torch.load(io.BytesIO(data), weights_only=True)["loop"] for data in saved]
    stages, kept = [loop["stage"] for loop in loops], {}
    if name == "halved":
        chosen = [next(n for n, loop in enumerate(loops) if loop["retries"])]
    else:
        kinds = sorted(ONLY.get(name, set(stages)))
        chosen = [3] if ONE_GRID in words else map(stages.index, kinds)
    for n in chosen:
        label = f"{name}_{stages[n] + 1}"
        Path("checkpoints", f"{label}.pt").write_bytes(saved[n])
        kept[label] = {"plan": " ".join(plan), "stage": stages[n], "done": n}
        kept[label] |= {"next": steps[n] if n < len(steps) else None}
        kept[label] |= {"J": end["J"], "dt": end["settings"]["dt"], "left": len(steps) - n}
    return kept


def members(thing):
    """Its own public names, and the parameters of those that are methods."""
    if isinstance(thing, dict):
        return dict.fromkeys(thing)
    bases = [base for base in type(thing).__mro__ if not base.__module__.startswith("torchmix")]
    names = set(dir(thing)) - {name for base in bases for name in dir(base)}
    names |= {"step", "__call__"} & set(dir(thing))
    names -= {"sample", "start", "ends"}  # internal to classes that were never exported
    found = {n: getattr(thing, n, None) for n in sorted(names) if n[0] != "_" or n == "__call__"}
    return {n: probes.parameters(v) if inspect.ismethod(v) else None for n, v in found.items()}


def surface(root):
    public = {name: getattr(torchmix, name) for name in torchmix.__all__}
    public["Physics"] = probes.Physics
    config = yaml.safe_load((root / "conf/config.yaml").read_text())
    return {
        "all": torchmix.__all__,
        "calls": {n: probes.parameters(v) for n, v in public.items() if not n.endswith("Error")},
        "errors": {
            n: [base.__name__ for base in v.__mro__] for n, v in public.items() if "Error" in n
        },
        "members": {name: members(thing) for name, thing in probes.objects().items()},
        "keys": {k: v for k, v in config.items() if k not in ("defaults", "hydra")},
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    root = Path(torchmix.__file__).parents[1]
    Path(sys.argv[1], "checkpoints").mkdir(parents=True)
    os.chdir(sys.argv[1])
    shutil.copy(root / "docs/python.md", "python.txt")
    Path("surface.json").write_text(json.dumps(surface(root)) + "\n")
    values = {f"{n}/{k}": v for n in probes.PROBLEMS for k, v in probes.numbers(n).items()}
    for name, words in FINISHED.items():
        settings = command(words, name)["settings"]
        problem = torchmix.Problem(**{key: settings[key] for key in torchmix.Problem().describe()})
        values[f"loaded/{name}"] = problem(problem.load_control(name)).item()
        for path in [*Path(name).glob("events.*"), Path(name, "torchmix.log")]:
            path.unlink()  # they name the machine
        shutil.rmtree(Path(name, ".hydra"))
    np.savez_compressed("numbers.npz", **values)
    ends = {k: v for name, words in SEARCHES.items() for k, v in search(name, words).items()}
    Path("checkpoints.json").write_text(json.dumps(ends, indent=1) + "\n")
