"""Finding the conf/ folder, in a checkout, an installed package or a zip, and starting Hydra."""

import argparse
import re
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from torchmix.support.errors import TorchmixError

_PACKAGE: Any = resources.files("torchmix")  # a Path, or a zipfile.Path
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def primary() -> str:
    """Return the text of conf/config.yaml, or raise `TorchmixError` if it is missing."""
    if not (CONF / "config.yaml").is_file():
        raise TorchmixError(
            f"The command needs torchmix's conf/ folder, which is neither in {_PACKAGE} nor beside "
            "it: add it there, or use the wheel."
        )
    return (CONF / "config.yaml").read_text(encoding="utf-8")


def names(folder: Any) -> list[str]:
    """List the YAML files in `folder`, sorted and without their suffix."""
    files = [entry.name for entry in folder.iterdir()]
    return sorted(name.removesuffix(".yaml") for name in files if name.endswith(".yaml"))


def is_sweep(preset: str) -> bool:
    """Whether `preset=` of this name starts a sweep; assumed true if it is not in conf/preset."""
    file = CONF / "preset" / f"{preset}.yaml"
    return not file.is_file() or b"MULTIRUN" in file.read_bytes()


def _store(folder: Any, group: str | None = None) -> None:
    """Copy the YAML files under `folder` into Hydra's ConfigStore, as Hydra cannot read a zip.

    Launchers pass that store on to their workers.
    """
    for name in names(folder):
        text = (folder / f"{name}.yaml").read_text(encoding="utf-8")
        package = re.search(r"^# @package (\S+)", text, re.M)
        ConfigStore.instance().store(name, OmegaConf.create(text), group, package and package[1])
    for entry in folder.iterdir():
        if entry.is_dir():
            _store(entry, f"{group}/{entry.name}" if group else entry.name)


def run(task: Callable[[DictConfig], float], name: str) -> None:
    """Start Hydra from the config `name`, and have it call `task` for each job of the command."""
    primary()
    if zipped := not isinstance(CONF, Path):
        _store(CONF)
    # From Python 3.14, argparse refuses a help text that is no string, as one of Hydra 1.3's is.
    with mock.patch.object(argparse.ArgumentParser, "_check_help", lambda *_: None, create=True):
        hydra.main(None if zipped else str(CONF), name, version_base="1.3")(task)()
