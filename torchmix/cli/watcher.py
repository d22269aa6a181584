"""The Hydra callback that checks a command and prepares its folders before any job starts."""

import logging
import math
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from torchmix import tasks
from torchmix.cli.arguments import quoted
from torchmix.cli.sweep import SWEEP, kind_of
from torchmix.processes import team
from torchmix.storage import checkpoint
from torchmix.support.errors import InputError
from torchmix.tasks.settings import is_null

log = logging.getLogger(__name__)
# A folder name that refers to any of these is already different for every job of a sweep.
_UNIQUE = {"hydra.job.num", "hydra.job.id", "hydra.overrides.task"}


class Watcher(Callback):
    """The Hydra callback that checks a run or a sweep before it starts, and makes its folder.

    Config files name it under `hydra.callbacks`. It refuses a command by `sys.exit`, because Hydra
    turns a callback's exceptions into warnings.
    """

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        """Prepare a single run: refuse a cluster's launcher, and make the run's folder.

        After a restart by torchrun, it also sets `resume` to the run that was interrupted.
        """
        hydra = config.hydra
        if (launcher := kind_of(hydra.launcher)) not in ("BasicLauncher", "JoblibLauncher"):
            sys.exit(
                f"Error: the launcher ({launcher}) only starts sweeps: add -m, even for one job, "
                "or leave the launcher out to run on this machine."
            )
        if launcher != "BasicLauncher" or kind_of(hydra.sweeper) != "BasicSweeper":
            log.warning("Without -m this is one run, which uses no launcher or sweeper.")
        if team.size() > 1 and is_null(config.resume):
            config.resume = _interrupted(Path(str(hydra.run.dir)).absolute())
        if not is_null(config.resume) or _names_its_folder(config) or not team.leads():
            hydra.run.dir = hydra.runtime.cwd  # the work is elsewhere: make no folder
        with _making("hydra.run.dir", hydra.run.dir):
            Path(str(hydra.run.dir)).mkdir(parents=True, exist_ok=True)

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        """Prepare a sweep: check its launcher and sweeper, and make its folder.

        It also records the folder, the swept keys and the number of jobs in `SWEEP`, the state that
        the jobs share.
        """
        hydra = config.hydra
        if team.size() > 1:
            sys.exit("Error: torchrun splits one run. For a sweep, use python -m torchmix -m.")
        if kind_of(hydra.launcher) == "SlurmLauncher" and not all(
            map(shutil.which, ("sbatch", "srun"))
        ):
            sys.exit(
                "Error: launcher=slurm needs Slurm's sbatch and srun, which are not on the PATH: "
                "run it on a cluster's login node, or use launcher=joblib on this machine."
            )
        if kind_of(hydra.sweeper) == "OptunaSweeper" and hydra.sweeper.storage:
            _check_study_storage()
        folder = Path(str(hydra.sweep.dir)).absolute()
        with _making("hydra.sweep.dir", folder):
            folder.mkdir(parents=True, exist_ok=True)
            SWEEP.lock_folder = Path(tempfile.mkdtemp(prefix=".jobs-", dir=folder))
        SWEEP.folder = folder
        sizes = _swept(hydra)
        SWEEP.keys = tuple(sizes)
        SWEEP.jobs = hydra.sweeper.get("n_jobs") or math.prod(size or 1 for size in sizes.values())
        if found := re.search("m(in|ax)imize", str(hydra.sweeper.get("direction"))):
            SWEEP.direction = found[0]
        _separate_folders(config, SWEEP.keys)
        SWEEP.figures = config.figures is not False


def _names_its_folder(config: DictConfig) -> bool:
    """Whether the task works in an existing folder that a key names, as `task=report` does."""
    try:
        key = tasks.named(config.task).folder_key
    except InputError:  # the job reports an unknown task
        return False
    return key is not None and not is_null(config[key])


def _check_study_storage() -> None:
    """Exit with advice if the installed Optuna cannot keep a study in a database.

    Optuna 2, which Hydra's sweeper needs, cannot create its tables through SQLAlchemy 2.
    """
    optuna, sqlalchemy = (metadata.version(name) for name in ("optuna", "sqlalchemy"))
    if optuna.startswith("2.") and not sqlalchemy.startswith("1."):
        sys.exit(
            f"Error: hydra.sweeper.storage needs SQLAlchemy 1 with Optuna {optuna}, but "
            f"{sqlalchemy} is installed: run pip install '.[optuna]' in the torchmix checkout."
        )


def _interrupted(folder: Path) -> str | None:
    """Return the folder to resume if torchrun has restarted this command, or else None.

    That is the folder of the command's first attempt, provided that it saved a checkpoint there.
    `folder` is the one that this attempt would use.
    """
    taken = (folder / checkpoint.NAME).exists()  # by another command, if this is the first attempt
    begun = team.from_first_launch(ascii(sys.argv), "taken" if taken else str(folder))
    saved = begun != "taken" and Path(begun, checkpoint.NAME).exists()
    return begun if team.all_gather(saved)[0] else None


@contextmanager
def _making(key: str, folder: Any) -> Iterator[None]:
    """Turn a failure to create `folder` into an exit whose message says to change `key`."""
    try:
        yield
    except OSError as error:
        sys.exit(
            f"Error: Cannot write {folder}: {error.strerror}. Give {key}=FOLDER, a folder that you "
            "can write to."
        )


def _swept(hydra: DictConfig) -> dict[str, int | None]:
    """Return the keys that a sweep varies, each with its number of values; None for an interval."""
    listed = [f"{key}={values}" for key, values in (hydra.sweeper.get("params") or {}).items()]
    parsed = OverridesParser.create().parse_overrides([*listed, *hydra.overrides.task])
    sizes = {
        key: len(list(o.sweep_string_iterator())) if o.is_discrete_sweep() else None
        for key, o in {o.key_or_group: o for o in parsed}.items()
        if o.is_sweep_override()
    }
    return {key: size for key, size in sizes.items() if size != 1}


def _separate_folders(config: DictConfig, swept: tuple[str, ...]) -> None:
    """Give each job of a sweep its own folder, whatever hydra.sweep.subdir a preset or user set.

    Any of the `swept` keys that this pattern for the folder's name leaves out are added to it.
    """
    raw: Any = OmegaConf.to_container(config)
    subdir = str(raw["hydra"]["sweep"]["subdir"])

    def references(text: Any) -> set[str]:
        """Find the keys that `text` refers to, as in ${key} or ${key[0]}."""
        return set(re.findall(r"\$\{([\w.]+)[}\[]", str(text)))

    named = references(subdir)
    named |= references([raw.get(key) for key in named])  # a preset's ri may be ${case[1]}
    if "hydra.job.override_dirname" in named:
        named |= set(swept) - set(config.hydra.job.config.override_dirname.exclude_keys)
    missing = [key for key in swept if not {key, key.split(".")[0], *_UNIQUE} & named]
    if missing:
        extra = f"${{torchmix_label:${{hydra.overrides.task}},{','.join(missing)}}}"
        subdir += extra if subdir.endswith("/") or not subdir else f",{extra}"
        # Each job is composed afresh, from these overrides.
        config.hydra.overrides.hydra.append(f"hydra.sweep.subdir={quoted(subdir)}")
