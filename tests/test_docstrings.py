"""The package's docstrings: that they exist, and that their examples run."""

import ast
import doctest
import importlib
import inspect
from functools import cached_property
from pathlib import Path

import pytest
import torch

import torchmix
from torchmix.physics import Physics
from torchmix.solver.stepping import SteppedFlow

ROOT = Path(torchmix.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): text
    for path in sorted(ROOT.rglob("*.py"))
    for text in [path.read_text(encoding="utf-8")]
}
PUBLIC = [*(getattr(torchmix, name) for name in torchmix.__all__), Physics, SteppedFlow]


@pytest.mark.parametrize("name", [name for name, text in SOURCES.items() if ">>> " in text])
def test_the_examples_run(name, tmp_path, monkeypatch):
    if name == "torchmix.gym":
        pytest.importorskip("gymnasium")
    names = {"torch": torch, "torchmix": torchmix}
    found = doctest.DocTestFinder().find(importlib.import_module(name), globs=names)
    runner, report = doctest.DocTestRunner(verbose=False), []
    for test in found:
        if test.examples:
            (folder := tmp_path / test.name).mkdir()
            monkeypatch.chdir(folder)
            runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)
    # doctest passes over the docstrings of some decorated members without a word.
    assert sum(len(test.examples) for test in found) == SOURCES[name].count(">>> ")


def test_every_module_has_a_docstring():
    assert [name for name, text in SOURCES.items() if not ast.get_docstring(ast.parse(text))] == []


def members(cls):
    """The public methods and properties that a class has from torchmix, by name."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("torchmix"):
            found |= vars(base)
    for name, member in found.items():
        member = getattr(member, "__func__", member)
        is_code = inspect.isfunction(member) or isinstance(member, property | cached_property)
        if is_code and (not name.startswith("_") or name in ("__call__", "__getitem__")):
            yield name, member


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_a_public_name_and_its_members_have_docstrings_of_their_own(public):
    # The source is read, since a dataclass makes up a `__doc__` if it has none.
    assert ast.get_docstring(ast.parse(inspect.getsource(public)).body[0])
    lacking = []
    for name, member in members(public) if inspect.isclass(public) else ():
        # A property whose getter is no function shows the docstring of that getter's class.
        borrowed = isinstance(member, property) and not inspect.isfunction(member.fget)
        if borrowed or not member.__doc__:
            lacking.append(name)
    assert lacking == []
