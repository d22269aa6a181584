"""One Hydra job: from its config to a task in a folder."""

import logging
import math
import shlex
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from torchmix import machine
from torchmix.cli import console
from torchmix.cli.arguments import key_of
from torchmix.cli.sweep import Sweep
from torchmix.errors import InputError, TorchmixError
from torchmix.io import checkpoint
from torchmix.io.atomic import replacing, write_json, writing
from torchmix.io.sweep import FAILURE
from torchmix.settings import Settings
from torchmix.tasks import folder as folders
from torchmix.tasks import gradcheck, preparation, report, run
from torchmix.tasks.threads import Threads

log = logging.getLogger(__name__)


def execute(config: DictConfig, sweep: Sweep, from_file: list[str]) -> float:
    """Returns J. In a sweep a failure is recorded and gives NaN, so that the other jobs go on."""
    hydra = HydraConfig.get()
    own = Path(hydra.runtime.output_dir)
    given = {*from_file, *(key_of(word).split(".")[0] for word in hydra.overrides.task)}
    with console.attached():
        try:
            values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
            values = {key: values[key] for key in Settings.keys()}
            cost = _dispatch(values, given, own, sweep)
            (own / FAILURE).unlink(missing_ok=True)
            return cost
        except Exception as error:
            if hydra.mode != RunMode.MULTIRUN:
                raise
            expected = isinstance(error, TorchmixError)
            message = str(error) if expected else f"{type(error).__name__}: {error}"
            with console.logging_to(own):
                log.error("%s", message, exc_info=not expected)
            log.warning("%s failed: %s", own.name, message)
            with suppress(TorchmixError):  # on a full disk the report lists the run as unfinished
                write_json(own / FAILURE, {"error": message})
            return math.nan
        finally:
            with suppress(OSError):
                own.rmdir()  # only if nothing was written


def _dispatch(values: dict[str, Any], given: set[str], own: Path, sweep: Sweep) -> float:
    hydra = HydraConfig.get()
    in_sweep, here = hydra.mode == RunMode.MULTIRUN, Path(hydra.runtime.cwd)
    folder, saved = own, None
    if str(values["resume"]).lower() not in ("none", "null", ""):
        folder = here / str(values["resume"])
        folder = folder.parent if folder.name == checkpoint.NAME else folder
        saved = checkpoint.load(folder)
        settings = folders.carry_on(
            folder, saved, {key: values[key] for key in given & values.keys()}
        )
    else:
        settings = Settings(**values)
    if settings.task == "report":
        if settings.sweep is None and not report.has_runs(own):
            raise InputError("task=report needs sweep=FOLDER, the folder of a sweep.")
        report.run(
            own if settings.sweep is None else here / settings.sweep, figures=settings.figures
        )
        return math.nan
    if saved is None and settings.task != "gradcheck" and folders.holds_work(folder):
        if not in_sweep:
            raise InputError(
                f"hydra.run.dir={folder} already holds a run: choose another folder, or carry that "
                f"run on with resume={shlex.quote(str(folder))}"
            )
        saved = checkpoint.load(folder)
        settings = folders.carry_on(folder, saved, asdict(settings))
        if (cost := folders.finished_cost(folder, settings)) is not None:
            log.info("Skipping %s: it is finished.", folder.name)
            return cost

    workers = sweep.workers(hydra.launcher) if in_sweep else 1
    threads = Threads(settings.threads, workers)
    custom = {key: _instantiate(key, v) for key, v in vars(settings).items() if isinstance(v, dict)}
    problem = preparation.problem_for(settings, custom, workers)
    with machine.threads(threads.choose(problem)), ExitStack() as stack:
        with console.remembering() as said:
            problem, init = preparation.starting_point(settings, problem, saved, here)
        stack.enter_context(folders.locked(folder))
        stack.enter_context(console.logging_to(folder, said))
        job = run.Job(settings, problem, init, folder, saved, threads, show_bar=workers == 1)
        try:
            if settings.task == "gradcheck":
                return gradcheck.run(job)
            _save_config(folder, settings)
            cost = run.run(job)
            (folder / FAILURE).unlink(missing_ok=True)
            return cost
        except TorchmixError as error:
            if not in_sweep:
                log.error("%s", error)
            raise
        except KeyboardInterrupt:
            if not in_sweep and (folder / checkpoint.NAME).exists():
                log.info("To carry on: python -m torchmix resume=%s", shlex.quote(str(folder)))
            raise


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
    records = {"config": asdict(settings) | {"resume": None}}
    for name, content in {**records, "overrides": HydraConfig.get().overrides.task}.items():
        with replacing(folder / ".hydra" / f"{name}.yaml") as temporary:
            temporary.write_text(OmegaConf.to_yaml(content), encoding="utf-8")
