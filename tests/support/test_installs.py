"""The package in a zip file, in a forked child, and changed on disk while it is in use."""

import argparse
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from helpers import QUICK, summary

import torchmix
from torchmix.cli.main import CONF

PACKAGE = Path(torchmix.__file__).parent
COST = """import torchmix
def J(kernels):
    problem = torchmix.Problem(nx=64, ny=48, horizon=0.2, delta=0.15, kernels=kernels)
    control = problem.random_control()
    problem(control).backward()
    return control.grad.norm().item()
"""


def python(*words, cwd=None, **env):
    env = os.environ | {key: str(value) for key, value in env.items()}
    done = subprocess.run(
        [sys.executable, *words], cwd=cwd, env=env, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_argparse_may_refuse_a_help_text_that_is_no_string(cli, monkeypatch):
    """As it does from Python 3.14."""
    parser, add = argparse.ArgumentParser, argparse.ArgumentParser.add_argument

    def checked(self, *words, **keys):
        self._check_help(action := add(self, *words, **keys))
        return action

    monkeypatch.setattr(parser, "_check_help", lambda _, a: "%" in (a.help or ""), raising=False)
    monkeypatch.setattr(parser, "add_argument", checked)
    assert "ri: 0.3" in cli("ri=0.3", "--cfg", "job").text


@pytest.mark.slow
@pytest.mark.parametrize(("name", "conf"), [("a.zip", "conf"), ("a.egg", "torchmix/conf")])
def test_the_command_runs_from_a_zip_file(cli, name, conf):
    with zipfile.ZipFile(name, "w") as bundle:
        for path in PACKAGE.rglob("*.py"):
            bundle.write(path, path.relative_to(PACKAGE.parent))
        for path in CONF.rglob("*.yaml"):
            bundle.write(path, conf / path.relative_to(CONF))
    env = {"PYTHONPATH": Path(name).absolute(), "NUMBA_CACHE_DIR": Path("cache").absolute()}
    assert name in python("-c", "import torchmix; print(torchmix.__file__)", **env)
    assert python("-m", "torchmix", "--help", **env) == cli("--help").text
    words = ["preset=paper", "--cfg", "job"]
    assert python("-m", "torchmix", *words, **env) == cli(*words).text
    words = [*QUICK, "max_iters=1"]
    cli(*words, "hydra.run.dir=plain")
    assert "Compiling" in python("-m", "torchmix", *words, "hydra.run.dir=run", **env)
    words += ["-m", "launcher=joblib", "seed=0,1", "hydra.sweep.dir=s", "hydra.sweep.subdir=r"]
    assert "Compiling" not in python("-m", "torchmix", *words, **env)
    for folder in ("run", "s/r,seed=0"):
        assert summary(folder)["J"] == pytest.approx(summary("plain")["J"], rel=1e-12)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="fork is not safe there")
@pytest.mark.parametrize(
    "openmp", ["", "torchmix.support.openmp._function = lambda _: None"], ids=["", "old"]
)
def test_a_child_gives_its_parents_gradient(tmp_path, openmp):
    code = f"""{COST}
import math, multiprocessing, torch
{openmp}
def threaded(kernels):
    torchmix.support.openmp.set_threads(2)
    return J(kernels)
if __name__ == "__main__":
    for method in ("fork", "forkserver"):
        for kernels in ("torch", "fused"):
            right = threaded(kernels)
            with multiprocessing.get_context(method).Pool(1) as pool:
                for work in (J, threaded):
                    found = pool.apply_async(work, [kernels]).get(60)
                    assert math.isclose(found, right, rel_tol=1e-12)
    assert torch.get_num_threads() == 2
"""
    (tmp_path / "pool.py").write_text(code)
    python(tmp_path / "pool.py")


@pytest.mark.slow
def test_kernels_of_old_source_are_not_kept_for_the_new(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "torchmix", ignore=shutil.ignore_patterns("__pycache__"))
    edit = (
        "print('# changed', file=open('torchmix/schemes/spectral/weak_form.py', 'a'), flush=True)"
    )
    text = python("-c", f"{COST}{edit}\nJ('fused')", cwd=tmp_path, NUMBA_CACHE_DIR="")
    assert "have changed since" in text and not list(tmp_path.rglob("*.nb?"))
