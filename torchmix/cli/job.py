"""One Hydra job: from its config to a task in a folder."""

import logging
import shlex
import shutil
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from torchmix import tasks
from torchmix.cli import console
from torchmix.cli.given import Given
from torchmix.cli.sweep import Sweep
from torchmix.plots import style
from torchmix.processes import team
from torchmix.storage import checkpoint
from torchmix.storage.atomic import replacing, write_json, writing
from torchmix.storage.sweep import FAILURE, SUMMARY, ranking
from torchmix.support import figure_workers
from torchmix.support.errors import InputError, TorchmixError
from torchmix.tasks import folder as folders
from torchmix.tasks.run import Command, Job
from torchmix.tasks.settings import Settings, is_null

log = logging.getLogger(__name__)


@dataclass
class _Place:
    """Where a job works. `source` is the run that `resume=` names, if any."""

    folder: Path
    source: Path | None = None
    entered: bool = False  # whether the job has begun to write there


def execute(config: DictConfig, sweep: Sweep, from_file: list[str]) -> float:
    """Returns the job's score. In a sweep a failure is recorded, so that the other jobs go on."""
    hydra = HydraConfig.get()
    own, here = Path(team.everyones(hydra.runtime.output_dir)[0]), Path(hydra.runtime.cwd)
    place = _Place(own)
    if not is_null(config.resume):
        source = here / str(config.resume)
        place.source = source.parent if source.name == checkpoint.NAME else source
        if set(sweep.keys) <= {"resume"}:  # otherwise several jobs carry it on, each in its folder
            place.folder = place.source
    with console.attached():
        if hydra.mode != RunMode.MULTIRUN:
            try:
                with (
                    figure_workers.standing_by(style.rehearse)
                    if _will_draw(config)
                    else nullcontext()
                ):
                    return _dispatch(config, from_file, place, sweep)
            finally:
                if own != here and team.leads():
                    _tidy(own)
        with sweep.turn(hydra.job.num, place.folder) as mark:
            try:
                score = _dispatch(config, from_file, place, sweep)
            except Exception as error:
                spare = (own / SUMMARY).exists() or (
                    (own / checkpoint.NAME).exists() and not place.entered
                )
                _record(error, sweep.aside(own) if spare else own)
                return sweep.worst
            mark.unlink(missing_ok=True)
            shutil.rmtree(sweep.aside(own), ignore_errors=True)
            with suppress(OSError):
                (own / FAILURE).unlink()
            _tidy(own)
            return score


def _will_draw(config: DictConfig) -> bool:
    """Whether to get ready for figures on a second core. The keys have yet to be checked."""
    spare = config.threads != 1 and team.size() == 1
    return spare and config.figures is True and tasks.named(config.task).evolves


def _tidy(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()  # only if nothing was written


def _record(error: Exception, folder: Path) -> None:
    expected = isinstance(error, TorchmixError)
    message = str(error) if expected else f"{type(error).__name__}: {error}"
    with suppress(OSError, TorchmixError):  # on a full disk the report lists the run as unfinished
        folder.mkdir(parents=True, exist_ok=True)
        write_json(folder / FAILURE, {"error": message})
    with folders.logging_to(folder):
        log.error("%s", message, exc_info=not expected)
    log.warning("%s failed: %s", folder.name, message)


def _dispatch(config: DictConfig, from_file: list[str], place: _Place, sweep: Sweep) -> float:
    hydra = HydraConfig.get()
    in_sweep, here = hydra.mode == RunMode.MULTIRUN, Path(hydra.runtime.cwd)
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    given = Given.of_job(values, from_file)
    folder, saved = place.folder, None
    if place.source:
        saved = checkpoint.load(place.source)
        settings = folders.carry_on(place.source, saved, given.changes())
        given.warn_if_preset_ignored(settings)
    else:
        settings = given.settings()
    task = settings.descriptor
    if team.size() > 1 and (not task.divisible or settings.init == "mode"):
        divisible = (name for name, other in tasks.every().items() if other.divisible)
        raise InputError(
            f"torchrun splits only task={', '.join(divisible)}, and not init=mode. Use python -m "
            "torchmix; the folder of task=stability then serves as init=."
        )
    if folder != place.source and task.resumes and folders.holds_work(folder):
        if not in_sweep:
            raise InputError(
                f"hydra.run.dir={folder} already holds a run: choose another folder, or carry that "
                f"run on with resume={shlex.quote(str(folder))}"
            )
        saved = checkpoint.load(folder)
        settings = folders.carry_on(folder, saved, vars(settings), "hydra.sweep.dir")
        if summary := folders.finished(folder, settings):
            log.info("Skipping %s: it is finished.", folder.name)
            return sweep.score(*ranking(summary, task.result))
    workers = sweep.workers(hydra.launcher) if in_sweep else team.neighbours()
    command = Command(here, given.chosen, workers, _instantiate, _save_config)
    with Job(settings, folder, saved, command) as job:
        try:
            return sweep.score(*ranking(task.run(job), task.result))
        except TorchmixError as error:
            if not in_sweep:
                log.error("%s", error)
            raise
        except KeyboardInterrupt:
            if not in_sweep and job.entered and (folder / checkpoint.NAME).exists():
                log.info("To carry on: python -m torchmix resume=%s", shlex.quote(str(folder)))
            raise
        finally:
            place.entered = job.entered


def _instantiate(key: str, node: dict[str, Any]) -> Any:
    if "_target_" not in node:
        raise InputError(f"{key}={node} is not valid: give a plain value, or a _target_.")
    try:
        return instantiate(node, _convert_="all")
    except HydraException as error:
        reason = " ".join(str(error).split("set env var")[0].split())
        raise InputError(
            f"{key}: {reason} Is its module importable, and are its arguments right?"
        ) from None


def _save_config(folder: Path, settings: Settings) -> None:
    """Hydra's record of the job. config.yaml can be given to `config=` to repeat the run."""
    with writing(folder):
        (folder / ".hydra").mkdir(exist_ok=True)
    records = {"config": vars(settings) | {"resume": None}}
    for name, content in {**records, "overrides": HydraConfig.get().overrides.task}.items():
        with replacing(folder / ".hydra" / f"{name}.yaml") as temporary:
            temporary.write_text(OmegaConf.to_yaml(content), encoding="utf-8")
