"""The settings of one run: every key, checked."""

from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import Any, get_args

from torchmix.controls import CONTROLS
from torchmix.dal import certificate
from torchmix.dal.options import Options
from torchmix.feedback.devices import Actuators, Sensors
from torchmix.feedback.starts import Starts
from torchmix.feedback.training import Lessons
from torchmix.importing.source import Source
from torchmix.physics import Numbers, Physics, set_by_ra_and_pr
from torchmix.problem import KEYS, Problem
from torchmix.schemes import resolution
from torchmix.solver import consistency
from torchmix.solver.numerics import Goal, Numerics
from torchmix.support import checks
from torchmix.support.errors import InputError
from torchmix.support.keys import Keys, key, naming_causes

TASKS = (
    "optimise",
    "simulate",
    "stability",
    "continuation",
    "threshold",
    "feedback",
    "estimate",
    "gradcheck",
    "report",
)
FOLLOWED = (  # every number of the flow, and the index of the mix-norm
    *(f.name for f in fields(Physics) if {int, float} & {f.type, *get_args(f.type)}),
    "index",
)
_STAND_INS = {"objective": "mixnorm", "density": "erf", "base_flow": "couette"}  # for a _target_


def _values(name: str, values: Any) -> list[float]:
    listed = values if isinstance(values, list | tuple) else []
    if len(distinct := sorted({checks.number(name, v, signed=True) for v in listed})) < 2:
        raise InputError(f"{name}={values} is not valid: give two values or more, as in [0,0.1].")
    return distinct


@dataclass(frozen=True, kw_only=True, eq=False)
class Task(Keys):
    """What to do."""

    task: str = key(
        "optimise",
        checks.one_of(TASKS),
        f"{', '.join(TASKS[:-1])}, or {TASKS[-1]}",
    )
    follow: str | None = key(
        None, checks.one_of(FOLLOWED), "the key that task=continuation varies, such as ri or k0"
    )
    through: list[float] | None = key(None, _values, "its values, as in [0,0.1,0.2]")
    target: float | None = key(
        None,
        partial(checks.number, signed=True),
        "task=threshold finds the least k0, or forcing_rms, at which J reaches this",
    )
    t_end: float = key(30.0, checks.number, "the time that diagnostics run to", "adjustable")
    resume: str | None = key(None, checks.text, "a run folder to carry on, in place", "machine")
    sweep: str | None = key(None, checks.text, "the folder that task=report reads", "machine")
    figures: bool = key(True, checks.flag, "draw the run's figures", "adjustable")
    movie: bool = key(
        True, checks.flag, "and its movie: GIF, and MP4 where ffmpeg is found", "adjustable"
    )
    netcdf: bool = key(
        False, checks.flag, "save the fields over time as fields.nc (netcdf extra)", "adjustable"
    )
    threads: int | None = key(
        None,
        checks.whole(1, 1024),
        "null: the free cores, shared among a sweep's workers",
        "machine",
    )


def is_null(value: Any) -> bool:
    return str(value).strip().lower() in ("", "none", "null")


def with_defaults(saved: dict[str, Any]) -> dict[str, Any]:
    """The settings in a file, with the default of each key that its release did not have."""
    return {name: getattr(Settings, name) for name in Settings.keys()} | saved


def _derived(settings: dict[str, Any]) -> set[str]:
    """Which of ri, re and pe follow from ra and pr, one of which a continuation may vary."""
    return set_by_ra_and_pr(settings | {str(settings["follow"]): True})


def _problem(settings: dict[str, Any], **changes: Any) -> Problem:
    keys = {k: settings[k] for k in KEYS if settings.get(k) is not None and k != "base_state"}
    if settings.get("task") == "feedback":
        keys = Actuators.among(settings).suited(keys)
    return Problem.quiet(**keys | changes)


def _check_problem(given: dict[str, Any]) -> None:
    """Refuse the problem of these keys, with defaults for the others, if it cannot be solved."""
    problem = _problem(given, device="cpu")
    if given.get("certify"):
        certificate.check(problem)
    if given.get("task") == "feedback":
        Actuators.among(given).shape(problem)
    else:
        resolution.check_steps("t_end", given.get("t_end", Task.t_end), problem.grid.dt)


def as_given(saved: dict[str, Any]) -> dict[str, Any]:
    """The settings in a checkpoint, with None for those of ri, re and pe that ra and pr set.

    Earlier releases stored the defaults of those, and never None.
    """
    derived = _derived(settings := with_defaults(saved))
    if any(settings[name] is None for name in derived):
        return settings
    return settings | {name: None for name in derived if settings[name] == getattr(Physics, name)}


@dataclass(frozen=True, kw_only=True)
class Settings(Lessons, Starts, Actuators, Sensors, Source, Options, Numerics, Physics, Goal, Task):
    """Plain values only: a user's function is still the dict that names its `_target_`.

    Those of ri, re and pe that were not given, and that ra and pr will set, are None.
    """

    def __post_init__(self) -> None:
        vars(self).update({name: None for name, value in vars(self).items() if is_null(value)})
        given = vars(self).pop("_given")  # None stands for it from here on, in checkpoints too
        omitted = {k for k in Numbers._fields if k not in given or getattr(self, k) is None}
        vars(self).update({name: getattr(Physics, name) for name in omitted})
        self._check_each()
        vars(self).update(dict.fromkeys(omitted & _derived(vars(self))))
        self._check_together()

    def _check_together(self) -> None:
        if [bool(self.follow), bool(self.through)] != [self.task == "continuation"] * 2:
            raise InputError(
                "task=continuation, follow and through go together, as in "
                "task=continuation follow=ri through=[0,0.1,0.2]"
            )
        if (self.target is None) == (self.task == "threshold"):
            raise InputError(
                "task=threshold and target go together, as in task=threshold target=0.02"
            )
        if self.task == "threshold" and self.max_power:
            raise InputError("task=threshold varies the one budget of a control: drop max_power.")
        vars(self)["control"] = checks.choice("control", self.control, CONTROLS)
        if cause := consistency.unused(self, self.objective).get(str(self.follow)):
            raise InputError(f"follow={self.follow} has no effect with {cause}.")
        if self.base_state and self.follow in ("lx", "lz"):
            raise InputError(f"follow={self.follow} changes the box, which base_state fixes.")
        derived = _derived(vars(self))
        given = {k: v for k, v in vars(self).items() if k in derived or v != getattr(Settings, k)}
        given |= {name: _STAND_INS[name] for name in self.targets()}
        if not self.follow:
            with naming_causes(given, _check_problem):
                _check_problem(given)
        for value in self.through or ():
            try:
                _check_problem(given | {str(self.follow): value})
            except InputError as error:
                raise InputError(f"At {self.follow}={value:g} in through: {error}") from None

    def targets(self) -> dict[str, dict[str, Any]]:
        """Those of the problem."""
        return {name: value for name in KEYS if isinstance(value := getattr(self, name), dict)}

    def problem(self, **changes: Any) -> Problem:
        """Without its `base_state`, unless that is among the `changes`."""
        return _problem(vars(self), **changes)

    def differences(self, other: "Settings") -> str:
        """In words, where `other` asks for another result; '' if it does not."""
        mine, theirs = asdict(self), asdict(other)
        return ", ".join(
            f"{name}={theirs[name]} (the run has {mine[name]})"
            for name in self.keys("result")
            if theirs[name] != mine[name]
        )
