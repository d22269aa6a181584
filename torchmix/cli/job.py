"""Running one Hydra job: working out its settings and folder, and reporting how it went."""

import logging
import shlex
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from torchmix import tasks
from torchmix.cli.arguments import key_of
from torchmix.cli.conf import CONF
from torchmix.cli.sweep import Sweep
from torchmix.physics import Numbers
from torchmix.plots import style
from torchmix.processes import team
from torchmix.solver import consistency
from torchmix.storage import checkpoint
from torchmix.storage.atomic import replacing, write_json, writing
from torchmix.storage.sweep import FAILURE, SUMMARY, ranking
from torchmix.support import figure_workers
from torchmix.support.errors import InputError, TorchmixError
from torchmix.tasks import folder as folders
from torchmix.tasks.run import Command, Job
from torchmix.tasks.settings import Settings, defaults, is_null

log = logging.getLogger(__name__)


class _Terminal(logging.Handler):
    """A logging handler that prints information and warnings above the progress bar.

    It skips errors, which `main` prints once when the command ends.
    """

    @team.on_rank_zero
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING:
            tqdm.write(f"Warning: {record.getMessage()}", file=sys.stderr)
        elif record.levelno == logging.INFO:
            tqdm.write(record.getMessage())
            sys.stdout.flush()


@contextmanager
def messages_shown() -> Iterator[None]:
    """Print torchmix's log messages and Python's warnings in this context, which may be nested."""
    log = logging.getLogger("torchmix")
    if any(isinstance(handler, _Terminal) for handler in log.handlers):
        yield
        return
    log.setLevel(logging.DEBUG)
    log.propagate, log.disabled = False, False
    with warnings.catch_warnings(), folders.handling(_Terminal()):
        warnings.filterwarnings("always", module="torchmix", category=UserWarning)
        warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
        yield


@dataclass
class _Place:
    """The folders of one job.

    Attributes:
        folder: where the job writes.
        source: the run folder that `resume=` names, if any.
        entered: whether the job has begun to write in `folder`.
    """

    folder: Path
    source: Path | None = None
    entered: bool = False  # whether the job has begun to write there


def execute(config: DictConfig, sweep: Sweep, from_file: list[str]) -> float:
    """Run one job of the command, and return its score for Hydra's sweeper.

    In a sweep, a failure is recorded in failure.json and not raised, so that the other jobs go on.

    Args:
        config: the job's keys, as Hydra composed them.
        sweep: the state that the command's jobs share.
        from_file: the keys that the user's `config=` file sets.
    """
    hydra = HydraConfig.get()
    own, here = Path(team.all_gather(hydra.runtime.output_dir)[0]), Path(hydra.runtime.cwd)
    place = _Place(own)
    if not is_null(config.resume):
        source = here / str(config.resume)
        place.source = source.parent if source.name == checkpoint.NAME else source
        if set(sweep.keys) <= {"resume"}:  # else several jobs resume it, each in its own folder
            place.folder = place.source
    with messages_shown():
        if hydra.mode != RunMode.MULTIRUN:
            try:
                with _standby(config):
                    return _dispatch(config, from_file, place, sweep)
            finally:
                if own != here and team.leads():
                    _remove_if_empty(own)
        with sweep.reserve(hydra.job.num, place.folder) as mark:
            try:
                score = _dispatch(config, from_file, place, sweep)
            except Exception as error:
                spare = (own / SUMMARY).exists() or (
                    (own / checkpoint.NAME).exists() and not place.entered
                )
                _record_failure(error, sweep.failure_folder(own) if spare else own)
                return sweep.worst
            mark.unlink(missing_ok=True)
            shutil.rmtree(sweep.failure_folder(own), ignore_errors=True)
            with suppress(OSError):
                (own / FAILURE).unlink()
            _remove_if_empty(own)
            return score


def _standby(config: DictConfig) -> AbstractContextManager[None]:
    """Return a context that warms up a figure-drawing process, if the task draws many figures.

    The values in `config` have not been checked yet.
    """
    spare = config.threads != 1 and team.size() == 1
    drawing = spare and config.figures is True and tasks.named(config.task).evolves
    return figure_workers.standing_by(style.rehearse) if drawing else nullcontext()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _record_failure(error: Exception, folder: Path) -> None:
    """Record a sweep job's failure in `folder`, in failure.json and the log, and warn of it."""
    expected = isinstance(error, TorchmixError)
    message = str(error) if expected else f"{type(error).__name__}: {error}"
    with suppress(OSError, TorchmixError):  # on a full disk the report lists the run as unfinished
        folder.mkdir(parents=True, exist_ok=True)
        write_json(folder / FAILURE, {"error": message})
    with folders.logging_to(folder):
        log.error("%s", message, exc_info=not expected)
    log.warning("%s failed: %s", folder.name, message)


def _dispatch(config: DictConfig, from_file: list[str], place: _Place, sweep: Sweep) -> float:
    """Work out a job's settings, run its task, and return its score for Hydra's sweeper.

    If the job's folder already holds a run that `resume=` did not name, a single run is refused.
    A job of a sweep resumes that run instead, or skips it if it is finished.
    """
    hydra = HydraConfig.get()
    in_sweep, here = hydra.mode == RunMode.MULTIRUN, Path(hydra.runtime.cwd)
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    given = _Given.of_job(values, from_file)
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
    """Build the user's own object for `key` from `node`, a dict of a `_target_` and arguments."""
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
    """Write a run's settings and command-line arguments to its .hydra/ folder.

    Passing the config.yaml there to `config=` repeats the run.
    """
    with writing(folder):
        (folder / ".hydra").mkdir(exist_ok=True)
    records = {"config": vars(settings) | {"resume": None}}
    for name, content in {**records, "overrides": HydraConfig.get().overrides.task}.items():
        with replacing(folder / ".hydra" / f"{name}.yaml") as temporary:
            temporary.write_text(OmegaConf.to_yaml(content), encoding="utf-8")


def _preset_keys() -> set[str]:
    """Return the keys that the job's preset sets, looking along Hydra's whole search path."""
    runtime = HydraConfig.get().runtime
    searched = [Path(source.path) for source in runtime.config_sources if source.schema == "file"]
    for folder in (*searched, CONF):
        if (file := folder / "preset" / f"{runtime.choices.get('preset')}.yaml").is_file():
            return set(yaml.safe_load(file.read_bytes()) or ()) & set(Settings.keys())
    return set()


@dataclass(frozen=True)
class _Given:
    """A job's keys, sorted by who set them: the user, a preset or neither.

    Attributes:
        values: the value of every key, as Hydra composed it.
        by_user: the keys on the command line or in the user's file.
        listed: the keys of `by_user` that merely have their default values in a file that lists
            every key, such as a run's .hydra/config.yaml.
        by_preset: the keys that the preset sets and the user does not.
    """

    values: dict[str, Any]
    by_user: set[str]
    listed: set[str]
    by_preset: set[str]

    @classmethod
    def of_job(cls, config: dict[str, Any], from_file: list[str]) -> "_Given":
        """Classify the running job's keys by who set them: the user, a preset or neither.

        `from_file` are the keys that the user's `config=` file sets.
        """
        values = {key: config[key] for key in Settings.keys()}
        typed = {key_of(word).split(".")[0] for word in HydraConfig.get().overrides.task}
        by_user, listed = {*from_file, *typed} & values.keys(), set()
        if "resume" in from_file:  # every release's list of all the keys has this one
            listed = {key for key in by_user - typed if _is_default(key, values[key])}
        return cls(values, by_user, listed, _preset_keys() - by_user)

    @property
    def chosen(self) -> set[str]:
        """The keys that the user set on purpose, unlike defaults in a file that lists every key."""
        return self.by_user - self.listed

    def settings(self) -> Settings:
        """Return the checked settings of a new run.

        Any of ri, re and pe that nobody chose is left out, so that ra and pr can set it.
        """
        omitted = {key for key in Numbers._fields if _is_default(key, self.values[key])}
        omitted -= self.chosen | self.by_preset
        settings = Settings(**self.values | dict.fromkeys(omitted))
        listed = {key: self.values[key] for key in Numbers._fields if key in self.listed}
        causes = {key: "ra or pr" for key in listed if getattr(settings, key) is None}
        consistency.warn_of_unused(listed, causes)
        return settings

    def changes(self) -> dict[str, Any]:
        """Return the keys that the user gave, with their values, to apply to a resumed run."""
        omitted = self.listed & set(Numbers._fields)
        return {key: None if key in omitted else self.values[key] for key in self.by_user}

    def warn_if_preset_ignored(self, resumed: Settings) -> None:
        """Warn of the preset's values that differ from those that the `resumed` run keeps."""
        values = {key: self.values[key] for key in sorted(self.by_preset)}
        if ignored := [k for k, v in values.items() if not _equal(v, getattr(resumed, k))]:
            warnings.warn(
                f"A resumed run keeps its own {', '.join(ignored)}, not the preset's.", stacklevel=2
            )


def _equal(first: Any, second: Any) -> bool:
    """Compare a value from Hydra with a setting, which has a tuple where Hydra has a list."""
    return first == (list(second) if isinstance(second, tuple) else second)


def _is_default(key: str, value: Any) -> bool:
    return _equal(value, defaults()[key])
