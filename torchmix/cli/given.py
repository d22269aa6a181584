"""Which keys a job was given: on the command line, in the user's file, or by a preset."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig

from torchmix.cli.arguments import key_of
from torchmix.cli.conf import CONF
from torchmix.physics import Numbers
from torchmix.solver import consistency
from torchmix.tasks.settings import Settings, defaults


def _preset_keys() -> set[str]:
    """The keys that the job's preset sets. It may be the user's own, on Hydra's search path."""
    runtime = HydraConfig.get().runtime
    folders = [Path(source.path) for source in runtime.config_sources if source.schema == "file"]
    for folder in (*folders, CONF):
        if (file := folder / "preset" / f"{runtime.choices.get('preset')}.yaml").is_file():
            return set(yaml.safe_load(file.read_bytes()) or ()) & set(Settings.keys())
    return set()


@dataclass(frozen=True)
class Given:
    """A job's keys, by where they came from.

    Attributes:
        values: every key, as Hydra composed it.
        by_user: those on the command line or in the user's file.
        listed: those of `by_user` that are only defaults in a file that lists every key.
        by_preset: those that only the preset sets.
    """

    values: dict[str, Any]
    by_user: set[str]
    listed: set[str]
    by_preset: set[str]

    @classmethod
    def of_job(cls, config: dict[str, Any], from_file: list[str]) -> "Given":
        values = {key: config[key] for key in Settings.keys()}
        typed = {key_of(word).split(".")[0] for word in HydraConfig.get().overrides.task}
        by_user, listed = {*from_file, *typed} & values.keys(), set()
        if "resume" in from_file:  # a run's record has this key, whichever release wrote it
            listed = {key for key in by_user - typed if _is_default(key, values[key])}
        return cls(values, by_user, listed, _preset_keys() - by_user)

    @property
    def chosen(self) -> set[str]:
        """The keys whose values the user chose."""
        return self.by_user - self.listed

    def settings(self) -> Settings:
        """The settings of a new run."""
        omitted = {key for key in Numbers._fields if _is_default(key, self.values[key])}
        omitted -= self.chosen | self.by_preset
        settings = Settings(**self.values | dict.fromkeys(omitted))
        listed = {key: self.values[key] for key in Numbers._fields if key in self.listed}
        causes = {key: "ra or pr" for key in listed if getattr(settings, key) is None}
        consistency.warn_of_unused(listed, causes)
        return settings

    def changes(self) -> dict[str, Any]:
        """What the user asks of a run that is resumed."""
        omitted = self.listed & set(Numbers._fields)
        return {key: None if key in omitted else self.values[key] for key in self.by_user}

    def warn_if_preset_ignored(self, resumed: Settings) -> None:
        values = {key: self.values[key] for key in sorted(self.by_preset)}
        if ignored := [k for k, v in values.items() if not _equal(v, getattr(resumed, k))]:
            warnings.warn(
                f"A resumed run keeps its own {', '.join(ignored)}, not the preset's.", stacklevel=2
            )


def _equal(first: Any, second: Any) -> bool:
    """Hydra gives a list where the settings hold a tuple."""
    return first == (list(second) if isinstance(second, tuple) else second)


def _is_default(key: str, value: Any) -> bool:
    return _equal(value, defaults()[key])
