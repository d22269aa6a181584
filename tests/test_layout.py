"""Imports run the way that docs/contributing.md says, even those that only annotations need."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def dotted(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {dotted(path): path for path in (ROOT / "torchmix").rglob("*.py")}


def imports(text, package):
    """The modules that `text` imports anywhere: in functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            names = (f"{base}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else base for name in names)


@pytest.fixture(scope="module")
def graph():
    return {
        name: set(imports(path.read_text("utf-8"), dotted(path.parent)))
        for name, path in FILES.items()
    }


def part(name):
    """The row of the table that a module belongs to, or None for the package's own two files."""
    found = re.match(r"torchmix\.(?!__)(\w+)", name)
    return found and found[1]


def test_hidden_imports_are_seen():
    text = "if TYPE_CHECKING:\n from ..problem import Problem\ndef f():\n from . import numerics"
    assert set(imports(text, "torchmix.solver")) == {"torchmix.problem", "torchmix.solver.numerics"}


def test_parts_import_only_from_rows_above(graph):
    guide = (ROOT / "docs/contributing.md").read_text("utf-8")
    order = re.findall(r"^\| `(\w+)/?`", guide.split("## Layout")[1].split("\n## ")[0], re.M)
    assert sorted(order) == sorted(set(filter(None, map(part, FILES))))
    for name in filter(part, graph):
        allowed = order[: order.index(part(name)) + 1]
        assert {part(other) for other in graph[name]} <= {*allowed, None}, name


def test_no_files_import_each_other_in_a_circle(graph):
    assert FILES.keys() <= set(TopologicalSorter(graph).static_order())  # or it names the circle


def test_only_the_command_knows_hydra(graph):
    users = [
        name for name in graph if {m.split(".")[0] for m in graph[name]} & {"hydra", "omegaconf"}
    ]
    assert set(map(part, users)) == {"cli"}


def files_that_match(pattern):
    texts = {name: path.read_text("utf-8") for name, path in FILES.items()}
    return {name.removeprefix("torchmix.") for name in texts if re.search(pattern, texts[name])}


def test_sums_over_processes_are_made_by_a_few_operators():
    """Those of a control, of a lattice and of a scheme; and the sort, which is one itself."""
    assert files_that_match(r"team\.(total|mean|extremes|stacked)\b|all_reduce") == {
        "processes.team",
        "processes.vectors",
        "processes.exchange",
        "grid.lattice",
        "schemes.base",
        "objectives.sorting",
    }


def test_no_other_library_is_patched():
    """But for argparse, which from Python 3.14 refuses one of Hydra's help texts."""
    assert files_that_match(r"\bmock\b|os\._exit|os\.fork\(|import gc\b") == {"cli.conf"}
