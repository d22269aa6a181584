"""The settings of one run: every key, checked."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from torchmix.controls import CONTROLS
from torchmix.dal import certificate
from torchmix.dal.options import Options
from torchmix.feedback.devices import Actuators, Sensors
from torchmix.feedback.starts import Starts
from torchmix.feedback.training import Lessons
from torchmix.importing.source import Source
from torchmix.physics import Physics
from torchmix.problem import KEYS, Problem
from torchmix.solver import consistency
from torchmix.solver.numerics import Goal, Numerics
from torchmix.support import checks
from torchmix.support.errors import InputError
from torchmix.support.keys import Keys, key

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
FOLLOWED = (
    "ri",
    "re",
    "pe",
    "ra",
    "pr",
    "k0",
    "horizon",
    "forcing_rms",
    "max_power",
    "delta",
    "shear_width",
    "interface",
    "index",
)
_STAND_INS = {"objective": "mixnorm", "density": "erf", "base_flow": "rest"}  # for a _target_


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


@dataclass(frozen=True, kw_only=True)
class Settings(Lessons, Starts, Actuators, Sensors, Source, Options, Numerics, Physics, Goal, Task):
    """Plain values only: a user's function is still the dict that names its `_target_`."""

    def __post_init__(self) -> None:
        vars(self).update({name: None for name, value in vars(self).items() if is_null(value)})
        super().__post_init__()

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
        problem = self.problem(**{name: _STAND_INS[name] for name in self.targets()}, device="cpu")
        if self.certify:
            certificate.check(problem)
        if self.task == "feedback":
            Actuators.shape(self, problem)

    def targets(self) -> dict[str, dict[str, Any]]:
        """Those of the problem."""
        return {name: value for name in KEYS if isinstance(value := getattr(self, name), dict)}

    def problem(self, **changes: Any) -> Problem:
        """Without its `base_state`, unless that is among the `changes`."""
        keys = {name: getattr(self, name) for name in KEYS} | {"base_state": None}
        return Problem.quiet(**(self.suited(keys) if self.task == "feedback" else keys) | changes)

    def differences(self, other: "Settings") -> str:
        """In words, where `other` asks for another result; '' if it does not."""
        mine, theirs = asdict(self), asdict(other)
        return ", ".join(
            f"{name}={theirs[name]} (the run has {mine[name]})"
            for name in self.keys("result")
            if theirs[name] != mine[name]
        )
