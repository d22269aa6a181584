"""The settings of one run of the command: every key, common or of one task, checked together."""

from dataclasses import Field, dataclass, fields
from types import SimpleNamespace
from typing import Any, cast, get_args

from torchmix import tasks
from torchmix.controls import CONTROLS
from torchmix.dal import certificate
from torchmix.dal.options import Options
from torchmix.importing.source import Source
from torchmix.physics import Numbers, Physics, flow_key_groups, set_by_ra_and_pr
from torchmix.problem import Problem, problem_keys
from torchmix.schemes import resolution
from torchmix.solver import consistency
from torchmix.solver.numerics import Goal, Numerics
from torchmix.support import checks
from torchmix.support.errors import InputError, UnknownKeyError
from torchmix.support.keys import Keys, Scope, checked, key, naming_causes

# Built-in choices that replace a user's `_target_`, not yet imported, while the keys are checked.
_STAND_INS = {"objective": "mixnorm", "density": "erf", "base_flow": "couette"}


def _check_follow(name: str, value: Any) -> str:
    """Check `follow`, the parameter that a continuation varies, and return its name.

    It must be a numeric key of the flow, or the mix-norm's `index`.
    """
    declared = (entry for group in flow_key_groups() for entry in fields(group))
    numbers = [
        entry.name for entry in declared if {int, float} & {entry.type, *get_args(entry.type)}
    ]
    return checks.choice(name, value, [*numbers, "index"])


def _check_through(name: str, values: Any) -> list[float]:
    """Check `through`, a continuation's two or more values; return them sorted, without repeats."""
    listed = values if isinstance(values, list | tuple) else []
    if len(distinct := sorted({checks.number(name, v, signed=True) for v in listed})) < 2:
        raise InputError(f"{name}={values} is not valid: give two values or more, as in [0,0.1].")
    return distinct


@dataclass(frozen=True, kw_only=True, eq=False)
class General(Keys):
    """What to do.

    This is the group of keys that choose the task, and what it writes.
    """

    task: str = key("optimise", checks.one_of(tasks.TASKS), f"one of {', '.join(tasks.TASKS)}")
    follow: str | None = key(
        None, _check_follow, "the key that task=continuation varies, such as ri or k0"
    )
    through: list[float] | None = key(
        None, _check_through, "the values that task=continuation goes through, as in [0,0.1,0.2]"
    )
    t_end: float = key(
        30.0,
        checks.number,
        "the time up to which the resulting flow is simulated and measured",
        "adjustable",
    )
    resume: str | None = key(
        None,
        checks.path,
        "the folder of a stopped or finished run, to carry on in that folder",
        "machine",
    )
    figures: bool = key(True, checks.flag, "draw the run's figures", "adjustable")
    movie: bool = key(
        True,
        checks.flag,
        "with the figures, make a movie: GIF, and MP4 if ffmpeg is found",
        "adjustable",
    )
    netcdf: bool = key(
        False, checks.flag, "save the fields over time as fields.nc (netcdf extra)", "adjustable"
    )
    threads: int | None = key(
        None,
        checks.whole(1, 1024),
        "CPU threads; null: the free cores, shared among a sweep's workers",
        "machine",
    )


def groups() -> list[type[Keys]]:
    """List every group of keys: first those common to all tasks, then each task's own."""
    own = (group for task in tasks.every().values() for group in task.keys)
    common = General, Goal, *flow_key_groups(), Numerics, Options, Source
    return list(dict.fromkeys((*common, *own)))


def declarations() -> dict[str, Field[Any]]:
    """Return each key's dataclass field, by name, with its default, check, help and scope."""
    return {entry.name: entry for group in groups() for entry in fields(group)}


def defaults() -> dict[str, Any]:
    """Return the default value of every key, by name.

    `defaults() | saved` completes settings that were saved by a release with fewer keys.
    """
    return {name: entry.default for name, entry in declarations().items()}


def is_null(value: Any) -> bool:
    """Whether a setting is empty: None, "", or "none" or "null" in any case."""
    return str(value).strip().lower() in ("", "none", "null")


def _derived(settings: dict[str, Any]) -> set[str]:
    """Return the names, among ri, re and pe, whose values are computed from the keys ra and pr.

    If a continuation varies ra or pr, that key counts as given.
    """
    return set_by_ra_and_pr(settings | {str(settings["follow"]): True})


def as_given(saved: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's settings in the form that a user would give them, with every key.

    Missing keys get their defaults. Any of ri, re and pe that is computed from ra or pr is None:
    checkpoints of earlier releases hold its default value instead.
    """
    derived = _derived(settings := defaults() | saved)
    if any(settings[name] is None for name in derived):
        return settings
    return settings | {name: None for name in derived if settings[name] == getattr(Physics, name)}


class Settings(SimpleNamespace):
    """The checked value of every key of a run, each as an attribute.

    Making one raises `InputError` if a value, or the problem that they state, is not valid. To take
    out one group of keys, write for example `Options.among(vars(settings))`.

    The values are plain data: a user's function is still the dict that names its `_target_`. Those
    of ri, re and pe that were not given, and that ra and pr will set, are None.
    """

    def __init__(self, **given: Any) -> None:
        declared = declarations()
        UnknownKeyError.check("Settings", given, declared)
        given = {name: None if is_null(value) else value for name, value in given.items()}
        omitted = {name for name in Numbers._fields if given.get(name) is None}
        values = defaults() | {name: given[name] for name in given.keys() - omitted}
        values = {name: checked(declared[name], value) for name, value in values.items()}
        super().__init__(**values | dict.fromkeys(omitted & _derived(values)))
        self._check_needs()
        self.control = checks.choice("control", values["control"], CONTROLS)
        for group in self.descriptor.keys:
            group.among(vars(self))
        self._check_problems()

    @staticmethod
    def keys(*scopes: Scope) -> list[str]:
        """List the names of all keys or, given `scopes`, only of the keys with one of those.

        A key's scope ("result", "adjustable" or "machine") says if a resumed run may change it.
        """
        return [name for group in groups() for name in group.keys(*scopes)]

    @property
    def descriptor(self) -> tasks.Task:
        """The `Task` that describes the task which these settings ask for."""
        return tasks.named(self.task)

    def replace(self, **changes: Any) -> "Settings":
        """Return a copy of the settings with `changes`, checked afresh."""
        return Settings(**vars(self) | changes)

    def changed(self) -> dict[str, Any]:
        """Return the keys that differ from their defaults, with their values."""
        usual = defaults()
        return {name: value for name, value in vars(self).items() if value != usual[name]}

    def targets(self) -> dict[str, dict[str, Any]]:
        """Return the problem's keys that name a user's own object, with their `_target_` dicts."""
        return {
            name: value for name in problem_keys() if isinstance(value := getattr(self, name), dict)
        }

    def problem(self, **changes: Any) -> Problem:
        """Build the `Problem` of these settings, with `changes` to its arguments.

        The `base_state` is left out, so that no file is read, unless it is among the `changes`.
        """
        return self._posed(vars(self), **changes)

    def differences(self, other: "Settings") -> str:
        """Describe the keys in which `other` would give a different result, for an error message.

        The text is like "ri=0.2 (the run has 0.1)". It is empty if there are no such keys.
        """
        mine, theirs = vars(self), vars(other)
        return ", ".join(
            f"{name}={theirs[name]} (the run has {mine[name]})"
            for name in self.keys("result")
            if theirs[name] != mine[name]
        )

    def _posed(self, values: dict[str, Any], **changes: Any) -> Problem:
        """Build the task's `Problem` from the dict `values`, with `changes` to its arguments."""
        keys = {
            k: values[k] for k in problem_keys() if values.get(k) is not None and k != "base_state"
        }
        return self.descriptor.pose(defaults() | values, keys | changes)

    def _check_needs(self) -> None:
        """Raise `InputError` if a key that the task requires is missing, or another task's is set.

        An example is `target`, which `task=threshold` requires and all other tasks refuse.
        """
        own = self.descriptor.needs
        for name, task in {self.task: self.descriptor, **tasks.every()}.items():
            if any((getattr(self, key) is None) == (key in own) for key in task.needs):
                *first, last = f"task={name}", *task.needs
                example = " ".join(f"{key}={value}" for key, value in task.needs.items())
                raise InputError(
                    f"{', '.join(first)} and {last} go together, as in task={name} {example}"
                )

    def _check_problems(self) -> None:
        """Refuse settings whose problem is not valid. A continuation is checked at every value."""
        unused = consistency.unused(cast(Physics, self), self.objective)
        if cause := unused.get(str(self.follow)):
            raise InputError(f"follow={self.follow} has no effect with {cause}.")
        if self.base_state and self.follow in ("lx", "lz"):
            raise InputError(f"follow={self.follow} changes the box, which base_state fixes.")
        derived = _derived(vars(self))
        given = {k: v for k, v in vars(self).items() if k in derived} | self.changed()
        given |= {name: _STAND_INS[name] for name in self.targets()}
        if not self.through:
            with naming_causes(given, self._check_problem):
                self._check_problem(given)
        for value in self.through or ():
            try:
                self._check_problem(given | {self.follow: value})
            except InputError as error:
                raise InputError(f"At {self.follow}={value:g} in through: {error}") from None

    def _check_problem(self, given: dict[str, Any]) -> None:
        """Build the problem of the `given` keys and defaults, to raise if it is not valid."""
        problem = self._posed(given, device="cpu")
        if given.get("certify"):
            certificate.check(problem)
        resolution.check_steps("t_end", given.get("t_end", General.t_end), problem.grid.dt)
