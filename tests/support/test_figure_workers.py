"""Jobs in forked processes are done, their faults are reported, and a stop leaves nothing."""

import multiprocessing
import os
import signal
import sys
import time
import warnings
from contextlib import nullcontext
from functools import partial
from multiprocessing import connection

import pytest

from torchmix.storage.atomic import replacing
from torchmix.support import figure_workers, machine

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(params=["late", "early"])
def forked(request):
    with machine.threads(2):
        yield partial(figure_workers.standing_by, int) if request.param == "early" else nullcontext


def wait_for(path):
    for _ in range(6000):
        if path.exists():
            return
        time.sleep(0.01)
    raise TimeoutError


def meet(own, other, then=int):
    """Only two processes at once can finish both of a pair of these."""
    own.with_suffix(".new").write_text(str(os.getpid()))
    own.with_suffix(".new").replace(own)
    wait_for(other)
    then()


def pair(folder, then=int):
    return [partial(meet, folder / a, folder / b, then) for a, b in ("ab", "ba")]


def gone(path):
    return not os.path.exists(f"/proc/{path.read_text()}")


def test_two_processes_share_the_jobs(tmp_path, forked):
    with forked():
        figure_workers.do(pair(tmp_path), fork=True)
    assert len({(tmp_path / name).read_text() for name in "ab"}) == 2
    assert sum(gone(tmp_path / name) for name in "ab") == (1 if forked is nullcontext else 2)


def unless(pid, fault):
    if os.getpid() != pid:
        fault()


@pytest.mark.parametrize("fault", [partial(divmod, 1, 0), partial(os._exit, 9)])
def test_what_a_child_fails_at_is_done_by_the_parent(tmp_path, forked, fault):
    with forked():
        figure_workers.do(pair(tmp_path, partial(unless, os.getpid(), fault)), fork=True)
    assert {(tmp_path / name).read_text() for name in "ab"} == {str(os.getpid())}


def test_errors_and_warnings_reach_the_caller(forked):
    with pytest.raises(ZeroDivisionError), forked():
        figure_workers.do([int, partial(divmod, 1, 0)], fork=True)
    with pytest.warns(RuntimeWarning, match="odd"), forked():
        figure_workers.do([int, partial(warnings.warn, "odd", RuntimeWarning)], fork=True)


def test_a_child_that_died_while_waiting_is_not_missed(tmp_path):
    with machine.threads(2), figure_workers.standing_by(partial(os._exit, 1)):
        figure_workers.do([partial((tmp_path / "a").write_bytes, bytes(10**6))], fork=False)
    assert (tmp_path / "a").stat().st_size == 10**6


def begin_a_file(folder, name, parent):
    with replacing(folder / f"{name}.png") as temporary:
        temporary.touch()
        meet(folder / name, folder / "ba"["ab".index(name)])
        if name == "a":
            os.kill(parent, signal.SIGINT)
        wait_for(folder / "never")


def test_a_stop_leaves_no_process_and_no_part_of_a_file(tmp_path, forked):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), forked():
        figure_workers.do(
            [partial(begin_a_file, tmp_path, name, os.getpid()) for name in "ab"], fork=True
        )
    signal.signal(signal.SIGINT, before)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]
    assert all(gone(path) or path.read_text() == str(os.getpid()) for path in tmp_path.iterdir())


def test_a_child_that_gets_no_jobs_is_stopped_and_its_time_is_known(tmp_path):
    def rehearse():
        while time.process_time() < 0.1:
            pass
        meet(tmp_path / "a", tmp_path)

    with machine.threads(2), figure_workers.standing_by(rehearse):
        wait_for(tmp_path / "a")
        assert figure_workers.standby_seconds() > 0.05
    assert gone(tmp_path / "a") and figure_workers.standby_seconds() == 0


def test_a_worker_does_not_outlive_a_parent_that_is_killed(tmp_path):
    def parent():
        rehearse = partial(meet, tmp_path / "a", tmp_path)
        with machine.threads(2), figure_workers.standing_by(rehearse):
            wait_for(tmp_path / "a")
            os.kill(os.getpid(), signal.SIGKILL)

    process = multiprocessing.get_context("fork").Process(target=parent)
    process.start()
    assert connection.wait([process.sentinel], 60)  # a pipe, which the worker holds open too
    process.join()
    assert process.exitcode == -signal.SIGKILL


def test_the_jobs_are_done_where_no_worker_can_be_forked(tmp_path, forked, monkeypatch):
    monkeypatch.setattr(os, "fork", partial(os.stat, tmp_path / "an OSError"))
    with forked():
        figure_workers.do([(tmp_path / name).touch for name in "ab"], fork=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]
