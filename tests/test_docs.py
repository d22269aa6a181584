"""The docs' examples run, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import torchmix

ROOT = Path(__file__).parents[1]
README, INDEX, TUTORIAL = ROOT / "README.md", ROOT / "docs/index.md", ROOT / "docs/tutorial.md"
PAGES = [README, *sorted(ROOT.glob("docs/**/*.md"))]
COMMAND = r"^    python -m torchmix ([^\n]*)"
NUMBER = r"\d+\.\d+"


def read(page):
    return page.read_text("utf-8")


def block(language):
    return rf"^```{language}\n(.*?)^```"


def find(pattern, page):
    return re.findall(pattern, read(page), re.S | re.M)


def prose(page):
    return re.sub(block(r"\w*"), "", read(page), flags=re.S | re.M)


def run_cleanly(cli, command):
    text = cli(*shlex.split(command, comments=True), "threads=1").text
    assert ", converged" in text and "Warning" not in text, text
    return text


EXAMPLES = [
    pytest.param(code, id=f"{page.stem}-{n}")
    for page in sorted(ROOT.glob("docs/*.md"))
    for n, code in enumerate(find(block("python"), page))
    if page != TUTORIAL and ("assert " in code or page.stem == "python")
]


@pytest.mark.filterwarnings("ignore:The run is under-resolved")
@pytest.mark.parametrize("example", EXAMPLES)
def test_example(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "assert " in example
    exec(example, {"__name__": "example"})


def test_first_command(cli):
    run_cleanly(cli, find(COMMAND, README)[0])
    assert len(list(Path("outputs").glob("*_preset=quick,threads=1/optimum.png"))) == 1


@pytest.mark.filterwarnings("error::UserWarning:torchmix")
def test_tutorial(cli):
    """Follow it in order, in one folder and one Python session."""
    names, printed = {"__name__": "tutorial"}, ""
    for command, code, shown in find(f"{COMMAND}|{block('python')}|{block('text')}", TUTORIAL):
        if command:
            printed = run_cleanly(cli, command)
        exec(code, names)
        for line in shown.splitlines()[1:]:  # the first has counts, which round-off can change
            pattern = f"({NUMBER})".join(map(re.escape, re.split(NUMBER, line)))
            assert (match := re.search(pattern, printed)), (line, printed)
            quoted = [float(number) for number in re.findall(NUMBER, line)]
            assert list(map(float, match.groups())) == pytest.approx(quoted, rel=0.01)
    figures = find(r"`(\w+\.png)`", TUTORIAL)
    assert figures and all(Path("outputs/mixnorm", name).is_file() for name in figures)
    assert "result" in names


def links(page):
    """(file, anchor) for each link within the repository."""
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.M)
    return [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links(page):
    for path, anchor in links(page):
        assert path.exists()
        assert not anchor or anchor in anchors(path), path


def test_the_index_lists_every_page():
    assert {page.resolve() for page in PAGES[1:]} - {INDEX} <= {path for path, _ in links(INDEX)}


def test_the_reference_lists_every_export():
    listed = find(r"^::: torchmix\.(\w+)$", ROOT / "docs/api.md")
    assert sorted(listed) == sorted(torchmix.__all__)
