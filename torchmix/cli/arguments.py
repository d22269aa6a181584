"""The command line as people type it, turned into what Hydra's grammar accepts."""

import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from torchmix.cli import conf, userconfig
from torchmix.support import checks
from torchmix.support.errors import InputError
from torchmix.tasks.settings import declarations

_INPUTS = ("init", "init_with", "base_state")  # paths, as is any key that has `checks.path`
_OUTPUTS = ("hydra.run.dir", "hydra.sweep.dir")
_GROUPS = ("launcher", "preset")
_FILE_FLAGS = {
    "-cn": "name", "--config-name": "name", "-cp": "folder", "--config-path": "folder",
    "-cd": "folder", "--config-dir": "folder",
}  # fmt: skip
_LONGEST_LABEL = 220  # with a date and a hash, within the usual limit of 255


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _paths(text: str, several: bool) -> str:
    """Quote a path, or the paths of a sweep. Commas divide paths only where they end one."""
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
    name, equals, value = word.partition("=")
    key = key_of(word)
    root = re.split(r"[./@]", key)[0]
    if not equals and not word.startswith("~"):
        raise InputError(f"'{word}' is not of the form key=value. See python -m torchmix --help.")
    if root not in ("hydra", "case", *_GROUPS):
        name = name.replace(root, userconfig.known_key(root), 1)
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
    """Hydra's arguments, the name of its primary config, and the keys set by the user's file."""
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
        elif flag in ("--local-rank", "--local_rank"):  # the older launcher also sets LOCAL_RANK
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
    return [*flags, *overrides], *userconfig.register(path)


def label(overrides: Iterable[str], *only: str) -> str:
    """A folder name for a job's overrides, or `only` those keys. What is unsafe gets a hash."""
    overrides = [o for o in overrides if not only or key_of(o) in only]
    parts = sorted(o.lstrip("+").replace("'", "") for o in overrides if key_of(o) != "launcher")
    whole = ",".join(parts) or "defaults"
    short = ",".join(re.sub(r"=.*[/\\](?=.)", "=", part) for part in parts) or whole
    safe = re.sub(r"[^\w=,.+-]", "_", short, flags=re.ASCII)[:_LONGEST_LABEL]
    return safe if safe == whole else f"{safe}_{hashlib.sha256(whole.encode()).hexdigest()[:6]}"
