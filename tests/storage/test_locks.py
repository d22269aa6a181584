"""File systems without flock."""

import errno
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from helpers import QUICK, summary

from torchmix import InputError
from torchmix.storage import locks

fcntl = pytest.importorskip("fcntl")


def refusing(number):
    def call(*_):
        raise OSError(number, os.strerror(number))

    return call


@pytest.fixture
def no_flock(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", refusing(524))


@pytest.mark.parametrize("number", [None, errno.ENOSYS, errno.ENOLCK, 524])
def test_a_lock_refuses_or_delays_a_rival(monkeypatch, tmp_path, number):
    if number:
        monkeypatch.setattr(fcntl, "flock", refusing(number))
    path, order = tmp_path / ".lock", []

    def rival(wait):
        with locks.holding(path, wait=wait):
            order.append("rival")

    waiting = threading.Thread(target=rival, args=[True])
    with locks.holding(path, wait=False):
        waiting.start()
        with pytest.raises(InputError, match="in use"):
            rival(False)
        order.append("holder")
    waiting.join()
    assert order == ["holder", "rival"] and list(tmp_path.iterdir()) == [path]


def test_a_claim_lapses_with_its_process_or_in_silence(no_flock, tmp_path):
    with locks.holding(tmp_path / ".lock", wait=False):
        (claim,) = tmp_path.glob(".claim-*")
    stem, host, _, _ = claim.name.rsplit("-", 3)
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        pass
    (tmp_path / f"{stem}-{host}-{ended.pid}-0").touch()
    (distant := tmp_path / f"{stem}-elsewhere-{ended.pid}-0").touch()
    with pytest.raises(InputError, match="60 s"), locks.holding(tmp_path / ".lock", wait=False):
        pass
    os.utime(distant, (time.time() - 70,) * 2)
    with locks.holding(tmp_path / ".lock", wait=False):
        assert len(list(tmp_path.glob(".claim-*"))) == 1


def test_a_sweep_needs_neither_flock_nor_fsync(no_flock, cli, monkeypatch):
    monkeypatch.setattr(os, "fsync", refusing(errno.EINVAL))
    cli("-m", *QUICK, "max_iters=1", "hydra.sweep.dir=s", "hydra.sweep.subdir=run")
    assert summary("s/run")["iterations"] == 1 and not list(Path("s").rglob(".claim-*"))
