"""Turning the command line, and any YAML file that it names, into arguments for Hydra.

Unknown keys and malformed values are refused here with a plain message, and paths are quoted. An
override is Hydra's word for one `key=value` argument.
"""

import codecs
import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchmix.cli import conf
from torchmix.support import checks
from torchmix.support.errors import InputError, suggestion
from torchmix.tasks.settings import Settings, declarations

_INPUTS = ("init", "init_with", "base_state")  # path keys, besides those with `checks.path`
_OUTPUTS = ("hydra.run.dir", "hydra.sweep.dir")
_GROUPS = ("launcher", "preset")
_FILE_FLAGS = {
    "-cn": "name", "--config-name": "name", "-cp": "folder", "--config-path": "folder",
    "-cd": "folder", "--config-dir": "folder",
}  # fmt: skip
_LONGEST_LABEL = 220  # leaves room for a date and a hash in a file name of 255 characters
_USERS_FILE = "user_file"
_SPELLINGS = {"optimizer": "optimiser"}


def key_of(override: str) -> str:
    """Return the key of a `key=value` argument, without Hydra's prefixes `+` and `~`."""
    return override.partition("=")[0].lstrip("+~")


def quoted(text: str) -> str:
    """Quote and escape `text` so that Hydra reads it as one literal string."""
    return QuotedString(text, Quote.single).with_quotes()


def _paths(text: str, several: bool) -> str:
    """Quote a path for Hydra or, with `several`, each of a sweep's comma-separated paths.

    A path may itself contain commas, as run folders do. So pieces that together name an existing
    file or folder are kept as one path.
    """
    if text[:1] in ("'", '"') or text in ("null", ""):
        return text
    if not several or os.path.exists(text):
        return quoted(os.path.expanduser(text))
    pieces, paths = text.split(","), []
    while pieces:
        ends = (n for n in range(len(pieces), 1, -1) if os.path.exists(",".join(pieces[:n])))
        count = next(ends, 1)
        paths.append(quoted(os.path.expanduser(",".join(pieces[:count]))))
        del pieces[:count]
    return ",".join(paths)


def _override(word: str, multirun: bool) -> str:
    """Check one `key=value` argument, and return it in the form that Hydra needs.

    It raises `InputError` for an unknown key, a value that cannot be parsed, or several values when
    `multirun` (a sweep) is false.
    """
    name, equals, value = word.partition("=")
    key = key_of(word)
    root = re.split(r"[./@]", key)[0]
    if not equals and not word.startswith("~"):
        raise InputError(f"'{word}' is not of the form key=value. See python -m torchmix --help.")
    if root not in ("hydra", "case", *_GROUPS):
        name = name.replace(root, _known_key(root), 1)
        key = key_of(name)
    declared = declarations().get(key)
    if key in (*_INPUTS, *_OUTPUTS) or (declared and declared.metadata["check"] is checks.path):
        value = _paths(value, multirun and key not in _OUTPUTS)
    elif root in ("objective", "base_flow", "density") and "." in key:
        name = f"++{key}"  # a _target_ and its arguments take the place of a name
    try:
        parsed = OverridesParser.create().parse_override(f"{name}{equals}{value}")
    except HydraException:
        raise InputError(
            f"{word} cannot be read: give a plain number or word, or quote it."
        ) from None
    if parsed.is_sweep_override() and not multirun:
        raise InputError(f"{word} has several values: add -m for a sweep, or use a decimal point.")
    return f"{name}{equals}{value}"


def prepare(words: list[str]) -> tuple[list[str], str, list[str]]:
    """Check the command's arguments `words`, and translate them for Hydra.

    Returns:
        The arguments to give Hydra, the name of the config that it starts from, and the keys that
        the user's `config=` file sets, if there is one.
    """
    if {"-sc", "--shell-completion"} & set(words):
        if not re.fullmatch(r"\S+ (install|uninstall|query)=(bash|zsh|fish)", " ".join(words)):
            raise InputError("-sc takes install=SHELL or uninstall=SHELL, for bash, zsh or fish.")
        return words, "config", []
    flags: list[str] = []
    overrides, where = [], {}
    remaining = iter(words)
    for word in remaining:
        flag, _, value = word.partition("=")
        if flag in _FILE_FLAGS:
            where[_FILE_FLAGS[flag]] = value or next(remaining, "")
        elif flag in ("--local-rank", "--local_rank"):  # from torch.distributed.launch; not needed
            if not (value or next(remaining, "")).isdecimal():
                raise InputError(f"{flag} takes a whole number, and only a launcher need give it.")
        elif flag == "config":
            where["name"] = os.path.expanduser(value)
        elif word.startswith("-") or (
            flags and flags[-1] in ("-c", "--cfg", "-p", "--package", "-i", "--info")
        ):
            flags.append(word)
        else:
            overrides.append(word)
    keys = {key_of(word) for word in overrides}
    presets = {word.partition("=")[2] for word in overrides if key_of(word) == "preset"}
    sweeps = {"-m", "--multirun"} & set(flags) or any(map(conf.is_sweep, presets))
    multirun = bool(sweeps) or "hydra.mode" in keys
    overrides = [_override(word, multirun) for word in overrides]
    if not where:
        return [*flags, *overrides], "config", []
    path = Path(where.get("folder", "."), where.get("name", "config"))
    return [*flags, *overrides], *_register(path)


def label(overrides: Iterable[str], *only: str) -> str:
    """Make a folder name from a job's `key=value` arguments, or from those of the keys `only`.

    Paths are cut to their last part, unsafe characters are replaced, and the length is limited. If
    any of that changes the name, a hash is added to keep it distinct.
    """
    overrides = [o for o in overrides if not only or key_of(o) in only]
    parts = sorted(o.lstrip("+").replace("'", "") for o in overrides if key_of(o) != "launcher")
    whole = ",".join(parts) or "defaults"
    short = ",".join(re.sub(r"=.*[/\\](?=.)", "=", part) for part in parts) or whole
    safe = re.sub(r"[^\w=,.+-]", "_", short, flags=re.ASCII)[:_LONGEST_LABEL]
    return safe if safe == whole else f"{safe}_{hashlib.sha256(whole.encode()).hexdigest()[:6]}"


def _known_key(key: str) -> str:
    """Return a key's standard spelling, or raise `InputError` with a hint if it is unknown."""
    key = _SPELLINGS.get(key, key)
    if key not in Settings.keys():
        hint = suggestion(key, [*Settings.keys(), "launcher", "preset", "config"])
        raise InputError(f"{key} is not a known key.{hint} See python -m torchmix --help.")
    return key


def _decode(data: bytes) -> str:
    """Decode a config file: as UTF-16 or UTF-32 if its byte-order mark says so, or as UTF-8."""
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
    """Read a user's YAML file as a dict. An `InputError` says what is wrong, but not the path."""
    try:
        # U+2BD1 marks the bytes that could not be decoded, so that they can be found in values.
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


def _register(path: Path) -> tuple[str, list[str]]:
    """Store a user's YAML file as the config that Hydra starts from, on top of the defaults.

    Returns the name under which it is stored, and the keys that it sets.
    """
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
        settings = {_known_key(str(key)): value for key, value in content.items()}
    except InputError as error:
        raise InputError(f"config={path}: {error}") from None
    for entry in listed:
        if isinstance(entry, dict):
            groups |= {key.removeprefix("override "): value for key, value in entry.items()}
    choices = [{f"override {group}": value} for group, value in groups.items()]
    node = {"defaults": ["config", "_self_", *choices], **settings, **rest}
    ConfigStore.instance().store(_USERS_FILE, node)
    return _USERS_FILE, list(settings)
