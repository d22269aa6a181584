from types import SimpleNamespace

import pytest

import torchmix
from torchmix.support import figure_workers, machine
from torchmix.tasks import run


@pytest.mark.parametrize(("child", "others", "wanted"), [(1, 0.05, 2), (0.6, 0.6, 1), (0, 1, 1)])
def test_the_waiting_child_is_no_load_and_hides_none(monkeypatch, child, others, wanted):
    problem, clock = torchmix.Problem(), SimpleNamespace(now=0)
    monkeypatch.setattr(run, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(machine, "cores", lambda: 2)
    monkeypatch.setattr(machine, "busy_seconds", lambda: (child + others) * clock.now)
    monkeypatch.setattr(figure_workers, "standby_seconds", lambda: child * clock.now)
    with machine.threads(2):
        chooser = run.Threads(None, 1)
    clock.now = 1
    assert chooser.choose(problem) == wanted
