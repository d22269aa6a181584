import sys
from itertools import product
from types import SimpleNamespace

import pytest
import torch
from hydra._internal.hydra import Hydra

import torchmix
from torchmix.adjoint.monitor import Accuracy
from torchmix.cli import main, sweep

torch.set_num_threads(1)  # the grids are tiny, and the suite runs a process on each core
GET_MODE = Hydra.get_mode


def pytest_sessionstart(session):
    """Compile before the tests begin: two workers from opposite ends, to share the work."""
    worker = getattr(session.config, "workerinput", {}).get("workerid")
    if worker or not getattr(session.config.option, "numprocesses", None):
        for lz, dtype in list(product((None, 1), ("float64", "float32")))[
            :: -1 if worker == "gw1" else 1
        ]:
            problem = torchmix.Problem(nx=4, ny=8, lz=lz, horizon=0.1, dtype=dtype)
            problem.evaluate(problem.random_control(), accuracy=Accuracy())


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the command in this process, in an empty folder. Returns its exit code and its text."""
    monkeypatch.chdir(tmp_path)

    def run(*words, ok=True):
        monkeypatch.setattr(sys, "argv", ["torchmix", *map(str, words)])
        vars(sweep.SWEEP).update(vars(sweep.Sweep()))
        plain = not any(key in word for word in sys.argv for key in ("preset", "config", "mode="))
        # Hydra composes the whole config once more just for its mode, which only those can set.
        monkeypatch.setattr(Hydra, "get_mode", (lambda *_, **__: None) if plain else GET_MODE)
        try:
            main.main()
            code = 0
        except SystemExit as stop:
            code = stop.code or 0
        text = "".join(capsys.readouterr()) + (code if isinstance(code, str) else "")
        assert ok is None or (code == 0) == ok, text
        return SimpleNamespace(code=code, text=text)

    return run
