"""The settings of one run, checked. conf/config.yaml has their defaults and meanings."""

from dataclasses import asdict, dataclass, fields
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from torchmix import checks
from torchmix.dal.options import Options
from torchmix.errors import InputError
from torchmix.physics import Physics
from torchmix.problem import Problem

_PACKAGE = Path(__file__).parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
TASKS = ("optimise", "simulate", "gradcheck", "report")
_NUMERICS = ("objective", "index", "scheme", "nx", "ny", "dt", "dtype", "wavenumber", "device")
_STAND_INS = {"objective": "mixnorm", "density": "erf", "base_flow": "rest"}  # for a _target_
MACHINE = ("resume", "sweep", "device", "threads", "memory_gb")  # these never change a result
ADJUSTABLE = (*MACHINE, "max_iters", "tol", "t_end", "figures", "movie", "netcdf")  # on resuming


def is_null(value: Any) -> bool:
    return str(value).strip().lower() in ("", "none", "null")


def with_defaults(saved: dict[str, Any]) -> dict[str, Any]:
    """The settings in a file, with the default of each key that its release did not have."""
    return {key: _defaults()[key] for key in Settings.keys()} | saved


@cache
def _defaults() -> dict[str, Any]:
    return yaml.safe_load((CONF / "config.yaml").read_text(encoding="utf-8"))


@dataclass(kw_only=True)
class Settings:
    """Also Hydra's schema. The fields are `Any` so that our checks, not its, word the errors."""

    task: Any
    objective: Any
    index: Any
    ri: Any
    re: Any
    pe: Any
    horizon: Any
    t_end: Any
    k0: Any
    lx: Any
    base_flow: Any
    shear_width: Any
    density: Any
    delta: Any
    interface: Any
    scheme: Any
    nx: Any
    ny: Any
    dt: Any
    dtype: Any
    wavenumber: Any
    search: Any
    optimiser: Any
    tol: Any
    max_iters: Any
    seed: Any
    starts: Any
    init: Any
    snapshot: Any
    subtract_base: Any
    init_height: Any
    init_speed: Any
    resume: Any
    sweep: Any
    figures: Any
    movie: Any
    netcdf: Any
    device: Any
    threads: Any
    memory_gb: Any

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if is_null(value):
                setattr(self, key, None)
        self.task = checks.choice("task", self.task, TASKS)
        self.t_end = checks.number("t_end", self.t_end)
        for key in ("figures", "movie", "netcdf", "subtract_base"):
            value = getattr(self, key)
            if not isinstance(value, bool) and (key, value) != ("subtract_base", None):
                raise InputError(f"{key}={value} is not valid: give true or false.")
        for key, least, most in (("threads", 1, 1024), ("snapshot", -(10**9), 10**9)):
            if (value := getattr(self, key)) is not None:
                setattr(self, key, checks.integer(key, value, least, most))
        if self.memory_gb is not None:
            self.memory_gb = checks.number("memory_gb", self.memory_gb)
        for key in ("init", "resume", "sweep"):
            if (value := getattr(self, key)) is not None:
                setattr(self, key, str(value))
        vars(self).update(asdict(self.options()))
        # One spelling for each value, so that settings can be compared and runs grouped.
        custom = {
            key: name for key, name in _STAND_INS.items() if isinstance(getattr(self, key), dict)
        }
        canonical = self.problem(**custom, device="cpu").describe()
        for key in canonical.keys() - custom.keys():
            if getattr(self, key) is not None:
                setattr(self, key, canonical[key])

    @classmethod
    def keys(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    def options(self) -> Options:
        return Options(**{field.name: getattr(self, field.name) for field in fields(Options)})

    def problem(self, **changes: Any) -> Problem:
        return Problem(
            **{key: getattr(self, key) for key in (*_NUMERICS, *Physics.keys())} | changes
        )

    def differences(self, other: "Settings", ignoring: tuple[str, ...]) -> str:
        """The settings in which `other` departs from these, in words; '' if there are none."""
        return ", ".join(
            f"{key}={getattr(other, key)} (the run has {value})"
            for key, value in vars(self).items()
            if key not in ignoring and getattr(other, key) != value
        )
