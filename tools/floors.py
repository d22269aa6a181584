"""Print each dependency of pyproject.toml at the oldest version that it allows, for pip."""

import re
from pathlib import Path

text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
listed = text.split("\ndependencies = [")[1].split("\n]")[0]
for name, floor in re.findall(r'^\s*"([\w-]+)>=([\d.]+)', listed, re.M):
    print(f"{name}=={floor}")
