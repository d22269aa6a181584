"""`task=gradcheck` passes exact gradients, fails wrong ones, and says when it cannot tell."""

import json
from pathlib import Path

import pytest
from helpers import QUICK

import torchmix

WORDS = [*QUICK, "task=gradcheck", "horizon=0.5", "hydra.run.dir=check"]
FORCED = "forcing_k=3 forcing_modes=2"


def skewed(error=0.0, offset=0.0):
    """An objective whose backward pass is too large by the share `error`."""

    def cost(flow):
        value = flow.sobolev(1)
        return offset + value + error * (value - value.detach())

    return torchmix.Objective(terminal=cost)


def own(**arguments):
    listed = "".join(f",{name}:{value}" for name, value in arguments.items())
    return f"objective={{_target_:{__name__}.skewed{listed}}}"


def record():
    return json.loads(Path("check/gradcheck.json").read_text())


@pytest.mark.parametrize(
    "words",
    [
        "k0=1e-10",
        "k0=1e-15 objective=gain",
        "k0=30 dt=null horizon=0.2",
        "objective=background",
        f"control=force {FORCED} forcing_rms=1e-4",
        f"control=wall {FORCED} forcing_rms=1e-4",
    ],
)
def test_an_exact_gradient_passes_at_its_own_size(cli, words):
    assert "Passed." in cli(*WORDS, *words.split()).text
    assert record()["passed"] and record()["relative_error"] < 1e-5


@pytest.mark.parametrize(
    ("k0", "error"), [(1e-40, 1e-3), (1e-10, 1e-3), (1e-10, 0.1), (0.01, 1e-3), (0.01, 0.1)]
)
def test_a_wrong_gradient_fails_by_its_error(cli, k0, error):
    assert "is off by" in cli(*WORDS, own(error=error), f"k0={k0}", ok=False).text
    found = record().get("at_default_size", record())
    assert found["passed"] is False and found["relative_error"] == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize("words", ["k0=1e-200 objective=energy", "k0=1e-30 objective=gain"])
def test_a_size_that_round_off_hides_is_not_said_to_pass(cli, words):
    text = cli(*WORDS, *words.split()).text
    assert "not checked there" in text and "Passed at the default size only" in text
    assert record()["passed"] is None and record()["at_default_size"]["passed"]


@pytest.mark.slow
def test_a_chaotic_flow_does_not_fail_an_exact_gradient(cli):
    words = "re=500", "pe=500", "lx=12.57", "delta=0.2", "horizon=1", "k0=1e3", "dt=null"
    assert "Passed at the default size only" in cli(*WORDS, *words).text


def test_a_gradient_that_no_size_shows_is_not_passed(cli):
    assert "cannot be checked" in cli(*WORDS, own(error=0.1, offset=1e15), ok=False).text
    assert record()["passed"] is None
