"""MkDocs hooks, with which pages that are written for reading in the repository also make a site.

They take the navigation from docs/index.md, copy the source files that pages link to, and turn
TeX into MathML, which browsers typeset without a script.
"""

import html
import logging
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"\]\((\.\./[^)#]+)")
MATH_FENCE = re.compile(r"^```math\n(.*?)^```", re.S | re.M)
MATH_ELEMENT = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
log = logging.getLogger("mkdocs.hooks")


def on_config(config):
    """Make a section of the navigation from each heading of the index, and its table of pages."""
    _, *sections = re.split(r"^## ", (ROOT / "docs/index.md").read_text("utf-8"), flags=re.M)
    config.nav = [{"Index": "index.md"}]
    for section in sections:
        pages = re.findall(r"^\| \[(.+?)\]\((.+?)\)", section, re.M)
        config.nav.append({section.partition("\n")[0]: [{name: path} for name, path in pages]})


def outside_docs(page_file, link):
    """The path from the repository's root that a page's link names; None if it is in docs/."""
    path = posixpath.normpath(posixpath.join("docs", posixpath.dirname(page_file.src_uri), link))
    return None if path.startswith("docs/") else path


def on_files(files, config):
    """Add a plain-text copy of each file outside docs/ that a page links to."""
    for page_file in list(files.documentation_pages()):
        for link in LINK.findall(page_file.content_string):
            if not (path := outside_docs(page_file, link)):
                continue
            if not (ROOT / path).is_file():
                log.warning("%s links to %s, which is not a file.", page_file.src_uri, path)
            elif not files.get_file_from_path(copy := f"source/{path}.txt"):
                files.append(File.generated(config, copy, abs_src_path=str(ROOT / path)))


def on_page_markdown(markdown, page, **_):
    """Point links at those copies, and write GitHub's math fences as MkDocs reads them."""

    def to_copy(match):
        path, up = outside_docs(page.file, match[1]), "../" * page.file.src_uri.count("/")
        return f"]({up}source/{path}.txt" if path else match[0]

    def to_dollars(match):
        return f"\n$$\n{match[1]}$$\n"

    return MATH_FENCE.sub(to_dollars, LINK.sub(to_copy, markdown))


def on_page_content(content, **_):
    """Typeset each equation."""

    def to_mathml(match):
        tex = re.sub(r"(\\math[a-z]+) (\w)", r"\1{\2}", html.unescape(match[2]))  # it needs braces
        return convert(tex) if match[1] == "span" else f"<p>{convert(tex, display='block')}</p>"

    return MATH_ELEMENT.sub(to_mathml, content)
