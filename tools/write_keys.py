"""Write the keys of conf/config.yaml, and docs/keys.md, from their declarations: `make keys`."""

from dataclasses import Field, fields
from pathlib import Path

import yaml

from torchmix.tasks.settings import groups

ROOT = Path(__file__).parents[1]
GROUPS = groups()
INTRODUCTION = """\
# Keys

A key is a setting. Give it on the command line as `key=value`, or in a file of `key: value` lines
as `config=my.yaml`; the command line wins. `python -m torchmix --help` prints this list.

`null` means "not given". A `_target_` names [your own function](python.md). Keys marked * may be
changed when a run is resumed. In Python, `Problem` takes the keys of what is optimised, the flow
and the discretisation, and `optimise` those of the search.
"""


def default(key: Field) -> str:
    return yaml.safe_dump([key.default], default_flow_style=True).strip()[1:-1]


def title(group: type) -> str:
    return group.__doc__.splitlines()[0].rstrip(".")


def config() -> str:
    text, lines = (ROOT / "conf/config.yaml").read_text("utf-8"), []
    for group in GROUPS:
        lines.append(f"# --- {title(group)}")
        for key in fields(group):
            lines.append(f"{f'{key.name}: {default(key)}':20}  # {key.metadata['meaning']}")
        lines.append("")
    return text[: text.index("# ---")] + "\n".join(lines) + text[text.index("\nhydra:") :]


def page() -> str:
    lines = [INTRODUCTION]
    for group in GROUPS:
        lines += [f"## {title(group)}\n", "| key | default | meaning |", "| --- | --- | --- |"]
        for key in fields(group):
            star = "" if key.metadata["scope"] == "result" else " *"
            meaning = key.metadata["meaning"].replace("_target_", "`_target_`")
            lines.append(f"| `{key.name}`{star} | `{default(key)}` | {meaning} |")
        lines.append("")
    return "\n".join(lines)


FILES = {"conf/config.yaml": config, "docs/keys.md": page}

if __name__ == "__main__":
    for name, text in FILES.items():
        (ROOT / name).write_text(text(), "utf-8")
