"""conf/, in a checkout, an installed package or a zip file; and Hydra's start from it."""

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
    """The text of config.yaml."""
    if not (CONF / "config.yaml").is_file():
        raise TorchmixError(
            f"The command needs torchmix's conf/ folder, which is neither in {_PACKAGE} nor beside "
            "it: add it there, or use the wheel."
        )
    return (CONF / "config.yaml").read_text(encoding="utf-8")


def names(folder: Any) -> list[str]:
    files = [entry.name for entry in folder.iterdir()]
    return sorted(name.removesuffix(".yaml") for name in files if name.endswith(".yaml"))


def is_sweep(preset: str) -> bool:
    """Any but one of our own single runs counts as one."""
    file = CONF / "preset" / f"{preset}.yaml"
    return not file.is_file() or b"MULTIRUN" in file.read_bytes()


def _store(folder: Any, group: str | None = None) -> None:
    """Hand Hydra the files that it cannot open. Launchers pass its store on to their workers."""
    for name in names(folder):
        text = (folder / f"{name}.yaml").read_text(encoding="utf-8")
        package = re.search(r"^# @package (\S+)", text, re.M)
        ConfigStore.instance().store(name, OmegaConf.create(text), group, package and package[1])
    for entry in folder.iterdir():
        if entry.is_dir():
            _store(entry, f"{group}/{entry.name}" if group else entry.name)


def run(task: Callable[[DictConfig], float], name: str) -> None:
    """Have Hydra run `task` as the command line says, with the primary config `name`."""
    primary()
    if zipped := not isinstance(CONF, Path):
        _store(CONF)
    # From Python 3.14, argparse refuses a help text that is no string, as one of Hydra 1.3's is.
    with mock.patch.object(argparse.ArgumentParser, "_check_help", lambda *_: None, create=True):
        hydra.main(None if zipped else str(CONF), name, version_base="1.3")(task)()
