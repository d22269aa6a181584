"""The docs' examples run, their links lead somewhere, and imports run the way that they say."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text("utf-8"), re.S)


@pytest.mark.filterwarnings("ignore:The run is under-resolved")
@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_example(example):
    assert "assert " in example
    exec(example, {"__name__": "example"})


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_imports_run_one_way():
    table = (ROOT / "docs/python.md").read_text("utf-8").split("## Layout")[1]
    rows = [
        re.findall(r"`(\w+)/?`", row.split("|")[1]) for row in re.findall(r"^\| `.*", table, re.M)
    ]
    layer = {name: n for n, row in enumerate(rows) for name in row}
    for path in (ROOT / "torchmix").rglob("*.py"):
        own = path.relative_to(ROOT / "torchmix").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not isinstance(node, ast.ImportFrom) or own.startswith("__"):
                continue
            top, *inner = node.module.split(".")
            assert top not in ("hydra", "omegaconf") or own == "cli", path
            if top == "torchmix":
                for name in inner[:1] or [alias.name for alias in node.names]:
                    assert layer[name] <= layer[own], (path, name)
