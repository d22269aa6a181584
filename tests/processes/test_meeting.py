"""torchrun's variables, whole, partial and wrong."""

import socket
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from itertools import combinations

import pytest
import torch
import torch.distributed as dist

from torchmix.cli import arguments
from torchmix.processes import team

WHOLE = {"WORLD_SIZE": "2", "RANK": "0", "LOCAL_RANK": "0", "MASTER_ADDR": "127.0.0.1"}
WHOLE["MASTER_PORT"] = "29500"


def only(monkeypatch, variables):
    for name in WHOLE:
        monkeypatch.delenv(name, raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)


def test_a_partial_set_runs_alone(monkeypatch, capsys):
    for names in (names for count in range(5) for names in combinations(WHOLE, count)):
        only(monkeypatch, {name: WHOLE[name] for name in names})
        with team.joined():
            assert team.size() == 1
        said = capsys.readouterr().err
        assert all(name in said for name in WHOLE) if "WORLD_SIZE" in names else not said


@pytest.mark.parametrize("word", ["WORLD_SIZE=two", "RANK=2", "LOCAL_RANK=-1", "MASTER_PORT=1e9"])
def test_an_impossible_value_is_named(cli, monkeypatch, word):
    only(monkeypatch, WHOLE | dict([word.split("=")]))
    assert f"Error: The variable {word} must" in cli(ok=False).text


@pytest.mark.slow
@pytest.mark.parametrize("rank", "01")
def test_nobody_waits_long_for_a_team_that_is_not_there(cli, monkeypatch, rank):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    only(monkeypatch, WHOLE | {"RANK": rank, "MASTER_PORT": port, "TORCHMIX_JOIN_SECONDS": "1"})
    text = cli(ok=False).text
    assert "Cannot join" in text and "timed out" in text.lower() and "unset WORLD_SIZE" in text


def test_each_attempt_agrees_on_a_new_name():
    store, names = dist.HashStore(), []
    with ThreadPoolExecutor(3) as pool:
        for ranks in ((0, 1, 2), (2, 1, 0), (0, 2, 1)):
            (name,) = set(pool.map(lambda n: team._attempt(store, n, 3, timedelta(0, 9)), ranks))
            names.append(name)
    assert len(set(names)) == 3


@pytest.mark.parametrize("nccl", [False, True])
def test_nccl_is_asked_for_only_if_torch_has_it(monkeypatch, nccl):
    for name in ("is_available", "device_count", "set_device"):
        monkeypatch.setattr(torch.cuda, name, lambda *_: 1)
    monkeypatch.setattr(dist, "is_nccl_available", lambda: nccl)
    assert ("nccl" in team._backend(0)) == nccl


@pytest.mark.parametrize("flag", ["--local-rank", "--local_rank"])
def test_the_older_launchers_flag_is_dropped(flag):
    for words in ([f"{flag}=1"], [flag, "1"]):
        assert arguments.prepare([*words, "ri=0.1"])[0] == ["ri=0.1"]
