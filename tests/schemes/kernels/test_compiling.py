"""Choosing, compiling and caching the kernels, in fresh processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import QUICK, small, summary

import torchmix
from torchmix.schemes.spectral import kernels

SOLVE = """import torchmix, warnings
warnings.filterwarnings("ignore", ".*wrong by 1% or more")
p = torchmix.Problem(nx=8, ny=16, horizon=0.5)
print(p.kernels, f"{float(p(p.random_control().detach())):.10f}")"""


def python(*words, cwd=None, **env):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    env = os.environ | {key: str(value) for key, value in env.items()}
    return subprocess.Popen([sys.executable, *words], cwd=cwd, env=env, **pipes)


def solve(prefix="", **options):
    return python("-c", prefix + SOLVE, **options).communicate()[0].splitlines()


def expected(name):
    problem = torchmix.Problem(nx=8, ny=16, horizon=0.5, kernels="torch")
    return f"{name} {float(problem(problem.random_control().detach())):.10f}"


def test_the_summary_names_the_kernels_and_a_run_resumes_on_the_others(cli):
    cli(*QUICK, "max_iters=1", "hydra.run.dir=run")
    assert summary("run")["kernels"] == "fused"
    cli("resume=run", "kernels=torch", "max_iters=2")
    assert summary("run")["kernels"] == "torch"


def test_fused_is_refused_where_it_does_not_apply(monkeypatch):
    for keys in ({"scheme": "staggered"}, {"device": "meta"}):
        assert small(**keys).kernels == "torch"
        with pytest.raises(torchmix.InputError, match=f"kernels=fused.*{next(iter(keys))}="):
            small(kernels="fused", **keys)
    monkeypatch.setattr(kernels, "obstacle", lambda: "Numba cannot be imported")
    with pytest.raises(torchmix.InputError, match="Numba"):
        small(kernels="fused")


def test_without_numba_it_says_so_in_one_line():
    notice, result = solve("import sys; sys.modules['numba'] = None\n")
    assert "Numba cannot be imported" in notice and result == expected("torch")


def test_a_second_process_compiles_nothing():
    assert solve() == [expected("fused")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "env",
    [
        {"NUMBA_BOUNDSCHECK": 1},
        {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""},
        {"NUMBA_CPU_NAME": "generic"},
    ],
    ids=str,
)
def test_agreement_with_bounds_checks_and_on_other_processors(env):
    tests = Path(__file__).with_name("test_agreement.py")
    process = python("-m", "pytest", "-q", "-p", "no:cacheprovider", str(tests), **env)
    text = process.communicate()[0]
    assert process.returncode == 0, text


@pytest.mark.slow
def test_bounds_checks_see_the_last_lane():
    code = """import numba, numpy as np
from torchmix.schemes.spectral.kernels.vector import traced
copy = traced(lambda row: row.put(row.get(1)))
run = numba.njit(lambda row: copy(row))
run(np.zeros(16)); print("fits", flush=True); run(np.zeros(15))"""
    text = python("-c", code, NUMBA_BOUNDSCHECK=1).communicate()[0]
    assert text.startswith("fits") and "IndexError" in text


@pytest.mark.slow
def test_the_cache_survives_races_damage_edits_and_having_no_home(tmp_path):
    package = tmp_path / "torchmix"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(torchmix.__file__).parent, package, ignore=ignore)
    cache, blocked = package / "schemes/spectral/kernels/__pycache__", tmp_path / "a file"
    options = {"cwd": tmp_path, "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": blocked}
    blocked.touch()

    for rival in [python("-c", SOLVE, **options) for _ in range(2)]:
        assert rival.communicate()[0].splitlines()[-1] == expected("fused")
    assert solve(**options) == [expected("fused")]

    for path in cache.glob("*.nb?"):
        path.write_bytes(path.read_bytes()[:100])
    assert solve(**options)[-1] == expected("fused")
    assert solve(**options) == [expected("fused")]

    source = package / "model/terms/advection.py"
    source.write_text(
        source.read_text().replace("= speed * flow[name]", "= 1.5 * speed * flow[name]")
    )
    notice, edited = solve(**options)
    assert notice.startswith("Compiling") and edited != expected("fused")

    shutil.rmtree(cache)
    cache.touch()  # as good as a read-only install, even for root
    *_, notice, result = solve(**options)
    assert "NUMBA_CACHE_DIR" in notice and result == edited
