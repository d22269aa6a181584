import sys
from types import SimpleNamespace

import pytest
import torch

import torchmix
from torchmix.cli import main, sweep

torch.set_num_threads(1)  # the grids are tiny, and the suite runs a process on each core


def pytest_sessionstart(session):
    """Compile before the tests begin, each worker a different kernel first, and none twice."""
    worker = getattr(session.config, "workerinput", {}).get("workerid")
    if worker or not getattr(session.config.option, "numprocesses", None):
        for dtype in ("float64", "float32")[:: -1 if worker == "gw1" else 1]:
            problem = torchmix.Problem(nx=4, ny=8, horizon=0.1, dtype=dtype)
            problem(problem.random_control())


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the command in this process, in an empty folder. Returns its exit code and its text."""
    monkeypatch.chdir(tmp_path)

    def run(*words, ok=True):
        monkeypatch.setattr(sys, "argv", ["torchmix", *map(str, words)])
        vars(sweep.SWEEP).update(vars(sweep.Sweep()))
        try:
            main.main()
            code = 0
        except SystemExit as stop:
            code = stop.code or 0
        text = "".join(capsys.readouterr()) + (code if isinstance(code, str) else "")
        assert (code == 0) == ok, text
        return SimpleNamespace(code=code, text=text)

    return run
