"""Reading what runs and sweeps leave behind."""

import csv
from pathlib import Path


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def table(folder):
    with Path(folder, "report/runs.csv").open() as file:
        return list(csv.DictReader(file))
