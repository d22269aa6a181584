"""A user's YAML file, laid over conf/config.yaml."""

import codecs
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchmix.support.errors import InputError, suggestion
from torchmix.tasks.settings import Settings

_NAME = "user_file"
_SPELLINGS = {"optimizer": "optimiser"}


def known_key(key: str) -> str:
    """The setting that `key` names."""
    key = _SPELLINGS.get(key, key)
    if key not in Settings.keys():
        hint = suggestion(key, [*Settings.keys(), "launcher", "preset", "config"])
        raise InputError(f"{key} is not a known key.{hint} See python -m torchmix --help.")
    return key


def _decode(data: bytes) -> str:
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if data.startswith(mark):
            return data.decode(encoding)
    # Accents in a legacy code page do no harm in comments. In values they are refused below.
    return data.decode("utf-8-sig", errors="replace")


def _parse(path: Path) -> dict[Any, Any]:
    try:
        text = _decode(path.read_bytes()).replace("\ufffd", "\u2bd1").replace("\xa0", " ")
        config = OmegaConf.create(text.expandtabs(2))
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}): give a YAML file.") from None
    except (yaml.YAMLError, OmegaConfBaseException, ValueError, AssertionError) as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"it is not valid YAML ({reason}): write key: value lines, in UTF-8."
        ) from None
    if not isinstance(config, DictConfig) or not config:
        raise InputError("it holds no settings: write key: value lines.")
    content = OmegaConf.to_container(config)
    if "\u2bd1" in str(content):
        raise InputError("a value is not valid UTF-8: save the file as UTF-8.")
    assert isinstance(content, dict)
    return content


def register(path: Path) -> tuple[str, list[str]]:
    """Make the file Hydra's primary config. Returns its name there, and the keys that it sets."""
    if not path.is_file() and path.suffix not in (".yaml", ".yml"):
        path = path.with_name(f"{path.name}.yaml")
    try:
        content = _parse(path)
        listed = content.pop("defaults", None) or []
        for entry in listed:
            if not isinstance(entry, dict) and entry not in ("config", "schema", "_self_"):
                raise InputError(f"its defaults list cannot include '{entry}': copy those keys in.")
        groups = {key: content.pop(key) for key in ("launcher", "preset") if key in content}
        rest = {"hydra": content.pop("hydra")} if "hydra" in content else {}
        settings = {known_key(str(key)): value for key, value in content.items()}
    except InputError as error:
        raise InputError(f"config={path}: {error}") from None
    for entry in listed:
        if isinstance(entry, dict):
            groups |= {key.removeprefix("override "): value for key, value in entry.items()}
    choices = [{f"override {group}": value} for group, value in groups.items()]
    node = {"defaults": ["config", "_self_", *choices], **settings, **rest}
    ConfigStore.instance().store(_NAME, node)
    return _NAME, list(settings)
