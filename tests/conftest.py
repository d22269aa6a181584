import sys
from types import SimpleNamespace

import pytest
import torch

from torchmix.cli import main, sweep

torch.set_num_threads(1)  # the grids are tiny, and the suite runs a process on each core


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
