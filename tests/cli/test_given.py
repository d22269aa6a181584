"""A key that was given keeps its value, or the user is told; and a refusal names that key."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from helpers import small, summary

import torchmix
from torchmix import InputError, Problem
from torchmix.physics import Physics
from torchmix.support.errors import suggestion
from torchmix.tasks.settings import Settings

LAYER = {"base_flow": "rest", "density": "linear", "wall_density": "fixed"}
BRIEF = "lx=3 horizon=0.2 nx=8 ny=12 dt=0.1 t_end=0.2 figures=false hydra.run.dir=run"
BENARD = ["preset=benard", *BRIEF.split()]
NOISE = ["task=simulate", "init=noise", "delta=0.3", *BRIEF.split()]


def numbers(folder):
    return [summary(folder)["settings"][name] for name in ("ri", "re", "pe")]


@pytest.mark.parametrize("make", [Problem, Physics, Settings])
@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"pe": 500, "pr": 7}, "pr=7 makes pe=3500, which contradicts pe=500"),
        ({**LAYER, "ra": 1e4, "ri": 0.1}, "ra=10000 makes ri=-0.5, which contradicts ri=0.1"),
        ({**LAYER, "ra": 1e4, "re": 500}, "contradicts re=500"),
        ({**LAYER, "ra": 1e4, "base_flow": "couette", "ri": 0.1}, "contradicts ri=0.1"),
    ],
)
def test_a_default_value_that_is_given_can_be_contradicted(make, keys, said):
    with pytest.raises(InputError, match=said):
        make(**keys)


def test_a_given_ri_sets_the_unit_of_speed_whatever_its_value():
    keys = LAYER | {"density": lambda x, y: y / 2, "ra": 8e3}  # the drop is -1
    assert Physics(**keys, ri=0.1).numbers == pytest.approx((0.1, 100, 100))
    assert Physics(**keys).ri == pytest.approx(0.5)


def test_replace_and_describe_keep_what_was_given():
    layer = Problem(**LAYER, ra=1e4)
    assert layer.replace(ra=4e4).physics.numbers == pytest.approx((-0.5, 100, 100))
    assert Problem.quiet(**layer.describe()).physics.numbers == layer.physics.numbers
    with pytest.raises(InputError, match="contradicts pe=500"):
        Problem(pe=500).replace(pr=2)
    assert Problem(pe=500).replace(pr=2, pe=None).physics.pe == 1000
    with pytest.warns(UserWarning, match="pe=1000, in place of the listed pe=500"):
        assert Problem.quiet(**Problem().describe() | {"pr": 2}).physics.pe == 1000
        assert dataclasses.replace(Physics(), pr=2).pe == 1000


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("preset=benard ri=0.1", "contradicts ri=0.1"),
        ("preset=mixing ra=1e3 wall_density=fixed", "contradicts ri=0.1"),
        ("config=mine.yaml pr=7", "contradicts pe=500"),
        ("task=continuation follow=pr through=[1,2] pe=500", "At pr=2 in through"),
        ("config=nested.yaml", "cannot include 'mine'"),
        ("preset=benard ra=1e18", "follows from ra=1e+18"),
        ("task=feedback control=wall action_limit=1e9", "follows from action_limit=1e+09"),
    ],
)
def test_the_command_refuses_by_the_key_that_was_given(cli, words, said):
    Path("mine.yaml").write_text("pe: 500")
    Path("nested.yaml").write_text("defaults: [mine]\nri: 0.3")
    assert said in cli(*words.split(), ok=False).text
    assert not list(Path().rglob("checkpoint.pt"))


def test_a_folder_that_stored_every_default_resumes_repeats_and_loads(cli):
    cli(*BENARD)
    cost, saved = summary("run")["J"], torch.load("run/checkpoint.pt")
    saved["settings"] |= {"ri": 0.1, "re": 500.0, "pe": 500.0}
    torch.save(saved, "run/checkpoint.pt")
    Path("old.yaml").write_text(yaml.safe_dump(saved["settings"]))
    assert "contradicts ri=0.1" in cli("resume=run", "ri=0.1", ok=False).text
    cli("resume=run", "ri=-0.5")
    assert "ri, re, pe are unused" in cli("config=old.yaml", "hydra.run.dir=again").text
    for folder in ("run", "again"):
        assert summary(folder)["J"] == cost and numbers(folder) == [-0.5, 50, 50]
    assert torchmix.load("run", ra=4e4).problem.physics.re == pytest.approx(100)


def test_null_takes_back_a_value_and_a_loaded_run_takes_pr(cli):
    Path("mine.yaml").write_text("pe: 30")
    cli(*NOISE, "config=mine.yaml", "pe=null")
    assert numbers("run") == [0.1, 500, 500]
    assert torchmix.load("run").problem.replace(pr=2).physics.pe == 1000
    with pytest.raises(InputError, match="contradicts pe=500"):
        _ = torchmix.load("run", pr=2, pe=500).problem
    assert "keeps its own" in cli("resume=run", "preset=quick").text
    assert numbers("run") == [0.1, 500, 500]


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: Problem(**LAYER, ra=1e18, horizon=3), r"follows from ra=1e\+18\.$"),
        (lambda: Problem().replace(ri=1e12), r"follows from ri=1e\+12\.$"),
        (lambda: torchmix.train(Problem(control="wall"), action_limit=1e9), "action_limit=1e"),
        (lambda: torchmix.train(small(control="wall"), spin_up=1e9), "lower spin_up"),
        (lambda: torchmix.train(small(control="wall"), action_interval=1e-320), "raise action_in"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_python_refuses_by_the_key_that_was_given(make, said):
    with pytest.raises(InputError, match=said):
        make()


@pytest.mark.parametrize("function", [torchmix.optimise, torchmix.train, Problem.replace])
def test_an_unknown_keyword_is_a_type_error_in_the_usual_words(function):
    with pytest.raises(TypeError, match="unexpected keyword argument 'colour'") as caught:
        function(small(), colour=1)
    assert isinstance(caught.value, InputError)


def test_only_a_close_word_is_suggested():
    close = {"horizn": "horizon", "sede": "seed", "Ri": "ri", "rii": "ri", "K_0": "k0"}
    for word, meant in (close | {"maxiter": "max_iters", "wavenum": "wavenumber"}).items():
        assert suggestion(word, Settings.keys()) == f" Did you mean '{meant}'?"
    for word in ("viscosity", "nu", "restart", "gravity", "steps", "rho", "top", "", "x" * 10**5):
        assert not suggestion(word, Settings.keys())


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "check"), [("nowhere", ""), ("svg", "== 'svg'")])
def test_matplotlibs_backend_is_kept_if_valid_and_harmless_if_not(backend, check):
    code = (
        "import os, torchmix, torchmix.plots.style as style, matplotlib;"
        f"style.blank(1, 1).savefig(os.devnull); assert matplotlib.get_backend() {check};"
        f"assert os.environ['MPLBACKEND'] == '{backend}'"
    )
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"MPLBACKEND": backend}, check=True
    )
