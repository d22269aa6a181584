"""One Hydra job: from its config to a task in a folder."""

import logging
import shlex
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from torchmix.cli import console
from torchmix.cli.given import Given
from torchmix.cli.sweep import Sweep
from torchmix.controls.forcing import Forcing
from torchmix.dal.options import Options
from torchmix.feedback.training import Feedback
from torchmix.plots import style
from torchmix.processes import team
from torchmix.solver import consistency
from torchmix.storage import arrays, checkpoint
from torchmix.storage.atomic import replacing, write_json, writing
from torchmix.storage.sweep import FAILURE, SUMMARY
from torchmix.support import collector, crew, machine
from torchmix.support.errors import InputError, TorchmixError
from torchmix.tasks import (
    continuation,
    estimate,
    feedback,
    gradcheck,
    preparation,
    report,
    run,
    stability,
    threshold,
)
from torchmix.tasks import folder as folders
from torchmix.tasks.settings import Settings, is_null
from torchmix.tasks.threads import Threads

log = logging.getLogger(__name__)
_UNSAVED = ("estimate", "gradcheck")
_CAPPED = ("optimise", "estimate")
_SPLIT = ("optimise", "simulate", "estimate", "gradcheck")
_SOLVED = ("optimise", "simulate", "threshold")  # they end by writing their control
_SCORED = ("optimise", "simulate", "feedback")
_TASKS: dict[str, Callable[[run.Job], float | None]] = {
    "optimise": run.run,
    "simulate": run.run,
    "stability": stability.run,
    "gradcheck": gradcheck.run,
    "threshold": threshold.run,
}


@dataclass
class _Place:
    """Where a job works. `source` is the run that `resume=` names, if any."""

    folder: Path
    source: Path | None = None
    entered: bool = False  # whether the job has begun to write there


def execute(config: DictConfig, sweep: Sweep, from_file: list[str]) -> float:
    """Returns the job's score. In a sweep a failure is recorded, so that the other jobs go on."""
    collector.spare_the_libraries()  # in a sweep's worker too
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
                with crew.standing_by(style.rehearse) if _will_draw(config) else nullcontext():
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
    return spare and config.figures is True and _TASKS.get(str(config.task)) is run.run


def _tidy(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()  # only if nothing was written


def _record(error: Exception, folder: Path) -> None:
    expected = isinstance(error, TorchmixError)
    message = str(error) if expected else f"{type(error).__name__}: {error}"
    with suppress(OSError, TorchmixError):  # on a full disk the report lists the run as unfinished
        folder.mkdir(parents=True, exist_ok=True)
        write_json(folder / FAILURE, {"error": message})
    with console.logging_to(folder):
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
    if team.size() > 1 and (settings.task not in _SPLIT or settings.init == "mode"):
        raise InputError(
            f"torchrun splits only task={', '.join(_SPLIT)}, and not init=mode. Use python -m "
            "torchmix; the folder of task=stability then serves as init=."
        )
    if settings.task == "report":
        if settings.sweep is None and not report.has_runs(folder):
            raise InputError("task=report needs sweep=FOLDER, the folder of a sweep.")
        report.run(
            folder if settings.sweep is None else here / settings.sweep, figures=settings.figures
        )
        return sweep.worst
    if folder != place.source and settings.task not in _UNSAVED and folders.holds_work(folder):
        if not in_sweep:
            raise InputError(
                f"hydra.run.dir={folder} already holds a run: choose another folder, or carry that "
                f"run on with resume={shlex.quote(str(folder))}"
            )
        saved = checkpoint.load(folder)
        settings = folders.carry_on(folder, saved, asdict(settings), "hydra.sweep.dir")
        if summary := folders.finished(folder, settings):
            log.info("Skipping %s: it is finished.", folder.name)
            if settings.task == "threshold":
                return sweep.score(summary["threshold"], False)
            return sweep.score(
                summary.get("J", summary.get("growth_rate")), summary.get("maximised")
            )

    @contextmanager
    def entered(earlier: Iterable[logging.LogRecord] = ()) -> Iterator[None]:
        with _inside(folder, earlier):
            place.entered = True
            try:
                yield
            except TorchmixError as error:
                if not in_sweep:
                    log.error("%s", error)
                raise
            except KeyboardInterrupt:
                if not in_sweep and (folder / checkpoint.NAME).exists():
                    log.info("To carry on: python -m torchmix resume=%s", shlex.quote(str(folder)))
                raise

    workers = sweep.workers(hydra.launcher) if in_sweep else team.neighbours()
    if settings.task != "continuation":
        return sweep.score(*_perform(settings, given.chosen, folder, saved, workers, entered))

    def leg(settings: Settings, own: Path, saved: Any, behind: continuation.Behind | None) -> None:
        _perform(settings, given.chosen, own, saved, workers, partial(_inside, own), behind)

    with entered():
        if not saved and (key := str(settings.follow)) in given.chosen:
            consistency.warn_of_unused({key: getattr(settings, key)}, {key: f"follow={key}"})
        last = continuation.run(settings, folder, leg)
    return sweep.score(last["J"], last["maximised"])


@contextmanager
def _inside(folder: Path, earlier: Iterable[logging.LogRecord]) -> Iterator[None]:
    with folders.locked(folder), console.logging_to(folder, earlier):
        yield


def _perform(
    settings: Settings,
    typed: set[str],
    folder: Path,
    saved: dict[str, Any] | None,
    workers: int,
    enter: Any,
    behind: continuation.Behind | None = None,
) -> tuple[float | None, bool]:
    """One task's result, and whether it is maximised. It writes only inside `enter(messages)`.

    `typed` has the keys whose values the user chose.
    """
    hydra, threads = HydraConfig.get(), Threads(settings.threads, workers)
    custom = {key: _instantiate(key, v) for key, v in settings.targets().items()}
    here = Path(hydra.runtime.cwd)
    earlier = saved["folder"] if saved else behind and behind.last
    with console.remembering() as first:
        problem = preparation.problem_for(settings, custom, workers, here, earlier)
    with machine.threads(threads.choose(problem)):
        with console.remembering() as said:
            near, init, changes = bool(saved and saved.get("near")), None, dict[str, Any]()
            if behind and not saved:
                init, near = continuation.predicted(problem, behind), True
            else:
                problem, init, changes = preparation.starting_point(settings, problem, saved, here)
            given = {
                k: v for k, v in vars(settings).items() if k in typed or v != getattr(Settings, k)
            }
            task = _TASKS.get(settings.task)
            if settings.task == "feedback":
                given.pop("k0", None)  # it is that of the starts
                idle = {*Options.keys(), "t_end", "netcdf", "forcing_modes"} - {"seed"}
                torch.manual_seed(settings.seed)
                own = _instantiate("policy", p) if isinstance(p := settings.policy, dict) else None
                task = partial(feedback.run, feedback.prepared(settings, problem, own, saved, here))
            else:
                idle = set(Feedback.keys())
            if settings.task == "gradcheck" and settings.dtype != "float64":
                idle.add("dtype")
            problem.warn(given, sines=settings.task != "feedback")
            consistency.warn_of_unused(given, dict.fromkeys(idle & typed, f"task={settings.task}"))
            if settings.init and not saved and "control" in typed:
                _warn_if_control_replaced(settings, problem.physics.control)
            if settings.task in _SOLVED and isinstance(space := problem.space, Forcing):
                space.check_file_fits()
            if settings.task not in _CAPPED and problem.space.end:
                consistency.warn_of_unused(given, {"max_power": f"task={settings.task}"})
        if task is None:  # an estimate
            with machine.threads(threads.settled(problem)):
                log.info("%s", estimate.line(problem))
            return None, False
        show_bar = team.leads() and workers == team.neighbours()
        job = run.Job(settings, problem, init, changes, folder, saved, threads, show_bar, near)
        with enter([*first, *said]), console.each_warning_once():
            if base := problem.physics.base_state:
                arrays.write_velocity(folder / arrays.BASE_STATE, base.samples)
            if settings.task not in _UNSAVED:
                _save_config(folder, settings)
            result = task(job)
            (folder / FAILURE).unlink(missing_ok=True)
    return result, problem.objective.maximise and settings.task in _SCORED


def _warn_if_control_replaced(settings: Settings, control: str) -> None:
    if control != settings.control:
        log.warning(
            "init=%s holds a field of control=%s, which takes the place of control=%s.",
            *(settings.init, control, settings.control),
        )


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


@team.leading
def _save_config(folder: Path, settings: Settings) -> None:
    """Hydra's record of the job. config.yaml can be given to `config=` to repeat the run."""
    with writing(folder):
        (folder / ".hydra").mkdir(exist_ok=True)
    records = {"config": asdict(settings) | {"resume": None}}
    for name, content in {**records, "overrides": HydraConfig.get().overrides.task}.items():
        with replacing(folder / ".hydra" / f"{name}.yaml") as temporary:
            temporary.write_text(OmegaConf.to_yaml(content), encoding="utf-8")
