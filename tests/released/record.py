"""How a release's folder in tests/data/format_1 was written. It needs that torchmix on the path.

Usage: python record.py RELEASE NEW_FOLDER

Some probes open the release's own samples, so a new release is written straight to its place.
"""

import inspect
import io
import json
import os
import re
import shutil
import socket
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import probes
import torch
import yaml

import torchmix
from torchmix.cli import main
from torchmix.dal.loop import Loop

try:
    from torchmix.storage import checkpoint
except ImportError:  # where the first two releases have it
    from torchmix.io import checkpoint

COMMON = "lx=3 horizon=0.4 t_end=0.5 nx=16 ny=24 dt=0.1 figures=false threads=1"
BASE = f"re=50 pe=50 delta=0.3 {COMMON}"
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
TINY = f"{BASE} nx=6 ny=12 kernels=torch tol=1e-6"
FORCED = f"{TINY} nx=8 forcing_modes=2 forcing_k=2.5"
LEAST = f"{COMMON} nx=4 ny=12 kernels=torch"
BENARD = f"preset=benard ra=5e3 pr=2 {LEAST}"
CHANNEL = f"re=50 pr=2 delta=0.3 {LEAST}"  # so the stored settings have pr, and the default pe
WAVES = "forcing_modes=2 forcing_k=2.5"
STOPPED = {  # by release; each is kept both finished and half way
    "0eb60a1": {
        "three": f"{TINY} lz=2 nx=4 nz=4",
        "wall": f"{FORCED} control=wall",
        "force": f"{FORCED} control=force forcing_rms=0.2",
        "capped": f"{FORCED} control=wall max_power=0.004",
        "continuation": f"{TINY} task=continuation follow=ri through=[0.1,0.4]",
    },
    "f4d323b": {
        "convection": BENARD,
        "state": f"{BENARD} task=optimise control=state objective=gain tol=1e-6",
        "heating": f"{BENARD} task=optimise control=heating {WAVES} sense=min tol=1e-6 "
        "base_state=convection",
        "certified": f"{CHANNEL} certify=true tol=0.1",
        "threshold": f"{CHANNEL} task=threshold target=0.036 tol=1e-6",
        "policy": f"{CHANNEL} task=feedback control=wall objective=energy {WAVES} dt=0.05 "
        "horizon=0.6 action_interval=0.25 sensors=3 actuators=3 policy_width=4 "
        "updates=6 window=2 batch=1 test_starts=1",
    },
}
RESULTS = ("J", "V_end", "Nu", "density_share", "threshold", "curvature", "J_uncontrolled")
PAGES = {
    "b6d47aa": ["python"],
    "0eb60a1": ["python", "forcing", "stability"],
    "f4d323b": ["python", "forcing", "stability", "feedback", "training"],
}


def torchmix_command(*words):
    with patch.object(sys, "argv", ["torchmix", *words]):
        main.main()


def command(words, folder):
    torchmix_command(*f"{words} hydra.run.dir={folder}".split())
    return list(summaries(folder).values())[-1]


def summaries(folder):
    paths = sorted(Path(folder).rglob("summary.json"))
    return {path.parent.relative_to(folder): json.loads(path.read_text()) for path in paths}


def tidy(folder, *unwanted):
    """Remove what names the machine, and files that match `unwanted`."""
    for pattern in ("events.*", "torchmix.log", ".hydra", *unwanted):
        for path in list(Path(folder).rglob(pattern)):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    here = f"{Path.cwd()}/"
    for path in Path(folder).rglob("summary.json"):
        path.write_text(path.read_text().replace(here, ""))
    for path in Path(folder).rglob(checkpoint.NAME):
        saved = torch.load(path, weights_only=True)
        if here in (init := saved["settings"]["init"] or ""):
            saved["settings"]["init"] = init.replace(here, "")
            torch.save(saved, path)


def check_anonymous(folder):
    """No file may name this machine or its folders, even inside an archive."""
    places = Path.cwd(), Path.home(), Path(torchmix.__file__).parent, sys.prefix
    names = [str(name).encode() for name in (*places, tempfile.gettempdir(), socket.gethostname())]
    names = [name for name in names if len(name) > 3]  # a shorter one is in any array, by chance
    for path in filter(Path.is_file, Path(folder).rglob("*")):
        parts = [path.read_bytes()]
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                parts += map(archive.read, archive.namelist())
        assert not [name for name in names for part in parts if name in part], path


def is_under_way(settings, loop):
    """Whether a checkpoint holds what is particular to its kind of run."""
    if settings["task"] == "simulate":  # which saves only as it begins
        return True
    if settings.get("certify"):
        return loop["certificate"]["curvature"] is not None and not loop["certificate"]["settled"]
    return bool(loop and loop["history"])


def stopped(name, words, unwanted):
    """Keep a run, and its folder as it stood half way. Returns how the release went on from it."""
    copies, save = [], checkpoint.save

    def keep(folder, **parts):
        save(folder, **parts)
        if is_under_way(parts["settings"], parts["loop"]):
            copies.append(shutil.copytree(name, f"{scratch}/{len(copies)}"))

    with tempfile.TemporaryDirectory() as scratch:
        with patch.object(checkpoint, "save", keep), patch("torchmix.tasks.run._SAVING", 1e9):
            command(words, name)
        legs = len(summaries(name))  # a continuation stops in its middle run
        copies = [c for c in copies if len(summaries(c)) == legs // 2]
        shutil.copytree(copies[len(copies) // 2], f"{name}_half")
        for folder in (name, f"{name}_half"):
            tidy(folder, "report", ".lock", *unwanted)
        again = shutil.copytree(f"{name}_half", f"{scratch}/again")
        torchmix_command(f"resume={again}")
        ends = summaries(again)
    assert all(end.get("converged") is not False for end in ends.values()), name
    return {
        str(run): {key: end[key] for key in RESULTS if end.get(key) is not None}
        for run, end in ends.items()
    }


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
        end = command(f"{BASE} {words}", scratch)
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
    if type(thing).__name__ not in torchmix.__all__:
        names -= {"sample", "start", "ends", "rms"}  # internal to classes that were never exported
    found = {n: getattr(thing, n, None) for n in sorted(names) if n[0] != "_" or n == "__call__"}
    return {n: probes.parameters(v) if inspect.ismethod(v) else None for n, v in found.items()}


def surface(release, root):
    public = {name: getattr(torchmix, name) for name in torchmix.__all__}
    public["Physics"] = probes.Physics
    config = yaml.safe_load((root / "conf/config.yaml").read_text())
    return {
        "all": torchmix.__all__,
        "calls": {n: probes.parameters(v) for n, v in public.items() if not n.endswith("Error")},
        "errors": {
            n: [base.__name__ for base in v.__mro__] for n, v in public.items() if "Error" in n
        },
        "members": {name: members(thing) for name, thing in probes.objects(release).items()},
        "keys": {k: v for k, v in config.items() if k not in ("defaults", "hydra")},
    }


def searches():
    """The folders of b6d47aa. Returns J of each finished field, as read from its file."""
    Path("checkpoints").mkdir()
    values = {}
    for name, words in FINISHED.items():
        settings = command(f"{BASE} {words}", name)["settings"]
        problem = torchmix.Problem(**{key: settings[key] for key in torchmix.Problem().describe()})
        values[f"loaded/{name}"] = problem(problem.load_control(name)).item()
        tidy(name)
    ends = {k: v for name, words in SEARCHES.items() for k, v in search(name, words).items()}
    Path("checkpoints.json").write_text(json.dumps(ends, indent=1) + "\n")
    return values


def factorise(path):
    """Replace a body force's 4 MB by its two sines in time and their fields."""
    with np.load(path) as file:
        arrays = dict(file)
    fields = np.stack([arrays.pop("fx"), arrays.pop("fy")], 1)
    sines = np.linalg.svd(fields.reshape(len(fields), -1), full_matrices=False)[0][:, :2]
    np.savez(
        path.with_name("factors.npz"),
        sines=sines,
        fields=np.tensordot(sines.T, fields, 1),
        **arrays,
    )
    path.unlink()


def thin(path):
    """Keep every eighth row and column of the snapshots, without which no report is made."""
    with np.load(path) as file:
        arrays = dict(file)
    arrays |= {axis: arrays[axis][::8] for axis in "xy"}
    arrays |= {name: array[..., ::8, ::8] for name, array in arrays.items() if array.ndim > 1}
    np.savez_compressed(path, **arrays)


def runs(release):
    """The folders of a later release."""
    unwanted = ["snapshots.npz"] if release == "0eb60a1" else []
    ends = {name: stopped(name, words, unwanted) for name, words in STOPPED[release].items()}
    for path in Path().glob("*/snapshots.npz"):
        thin(path)
    if "force" in ends:
        factorise(Path("force/forcing.npz"))
    Path("resumed.json").write_text(json.dumps(ends, indent=1) + "\n")
    return {}


def flows():
    """One `Flow`, in both of the ways that it can be stored."""
    flow = probes.acted("heating")[1]
    flow.save("flow.npz")
    torch.save(flow, "flow.pt")


if __name__ == "__main__":
    torch.set_num_threads(1)
    root, (release, destination) = Path(torchmix.__file__).parents[1], sys.argv[1:]
    Path(destination).mkdir(parents=True)
    os.chdir(destination)
    text = "".join((root / f"docs/{page}.md").read_text() for page in PAGES[release])
    Path("python.txt").write_text("\n".join(re.findall(r"```python\n.*?```\n", text, re.S)))
    values = runs(release) if release in STOPPED else searches()
    if "saved_flow" in probes.PROBES[release]:
        flows()
    Path("surface.json").write_text(json.dumps(surface(release, root)) + "\n")
    for name in probes.PROBES[release]:
        values |= {f"{name}/{key}": found for key, found in probes.numbers(release, name).items()}
    np.savez_compressed("numbers.npz", **values)
    check_anonymous(".")
