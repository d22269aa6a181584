"""The command, as users type it."""

import codecs
import csv
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
import yaml
from helpers import QUICK, scalars, small, summary
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.interpolate import CubicSpline

import torchmix
from torchmix.cli.arguments import label
from torchmix.cli.main import CONF
from torchmix.tasks.settings import Settings

DEFAULTS = {
    k: tuple(v) if isinstance(v, list) else v
    for k, v in yaml.safe_load((CONF / "config.yaml").read_text()).items()
    if k in Settings.keys()
}


def test_a_run_folder_has_everything(cli):
    text = cli(*QUICK, "figures=true", "netcdf=true", "ri=.3").text
    (folder,) = Path("outputs").iterdir()
    found = summary(folder)
    assert str(folder) in text and "Warning" not in text
    assert found["converged"] and found["residual"] <= 1e-4 and found["format_version"] == 1
    assert found.keys() >= {"iterations", "gradients", "V_end", "eta_c", "A", "B", "C", "wall_time"}
    assert found["J"] == torchmix.optimise(small()).J

    with np.load(folder / "optimum.npz") as field:
        x, y, u, v = (field[name] for name in "xyuv")
    assert u.shape == v.shape == (len(y), len(x)) and x[0] == 0 and (np.diff(y) > 0).all()
    assert CubicSpline(y, (u**2 + v**2).mean(1)).integrate(-1, 1) / 4 == pytest.approx(
        0.01, rel=1e-5
    )
    assert float(small()(small().load_control(folder).detach())) == pytest.approx(
        found["J"], rel=1e-10
    )

    with (folder / "timeseries.csv").open() as file:
        rows = {float(row["t"]): row for row in csv.DictReader(file)}
    assert float(rows[1]["mixnorm_sq"]) / 2 == pytest.approx(found["J"])
    assert float(rows[2]["V"]) == found["V_end"]

    tags = scalars(folder)
    assert [step for step, _ in tags["1_optimisation/J"]] == list(range(found["iterations"] + 1))
    assert tags["1_optimisation/J"][-1][1] == pytest.approx(found["J"])
    assert tags["3_kinetic_vs_100t/K"][10] == (100, pytest.approx(float(rows[1]["K"])))
    assert tags.keys() >= {
        "2_time_means/production",
        "8_fields_vs_100t/density",
        "_hparams_/experiment",
    }

    for name in ("optimum", "snapshots", "energetics", "convergence"):
        assert Image.open(folder / f"{name}.png").width > 800
        assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert Image.open(folder / "movie.gif").n_frames > 10
    assert (folder / "movie.mp4").exists() == bool(shutil.which("ffmpeg"))
    with xarray.open_dataset(folder / "fields.nc") as fields:
        assert fields.rho.dims == ("t", "y", "x")
        assert float((fields.rho.sel(t=1) ** 2).mean()) == pytest.approx(
            float(rows[1]["variance"]), rel=1e-2
        )

    cli(f"config={folder}/.hydra/config.yaml", "figures=false", "hydra.run.dir=again")
    assert summary("again")["J"] == found["J"]


def test_simulate_keeps_the_energy_and_optimise_rescales(cli):
    cli(*QUICK, "k0=0.02", "hydra.run.dir=my runs/é,1=2")
    cli(
        *QUICK,
        "task=simulate",
        "init=my runs/é,1=2",
        "ny=32",
        "scheme=staggered",
        "hydra.run.dir=b",
    )
    cli(*QUICK, "task=optimize", "init=b/optimum.npz", "max_iters=0", "hydra.run.dir=c")
    for folder, k0 in (("b", 0.02), ("c", 0.01)):
        series = np.genfromtxt(f"{folder}/timeseries.csv", delimiter=",", names=True)
        assert series["K"][0] == pytest.approx(k0, rel=2e-2)
    assert summary("b")["J"] == pytest.approx(summary("my runs/é,1=2")["J"], rel=1e-2)
    assert summary("b")["residual"] is None


@pytest.mark.parametrize(
    "words",
    [
        "ri=0 objective=mix-norm tol=1e-4 max_iters=1e3",
        "objective=MixNorm dt=0.07 optimizer=CG",
        "t_end=0.55 objective=energy",
        "nx=17 ny=23 wavenumber=3 init=none",
        "search=global horizon=0.3 figures=true movie=false",
        "objective._target_=user_code.upper_half objective.height=0.2",
        "objective={_target_:user_code.upper_half}",
        "base_flow={_target_:user_code.jet,_partial_:true}",
    ],
)
def test_these_all_work(cli, words):
    cli(*QUICK, *words.split(), "hydra.run.dir=run")
    found = summary("run")
    assert found["converged"]
    assert (found["objective"] == "upper_half") == ("upper_half" in words)
    assert Path("run/optima.csv").exists() == Path("run/optima.png").exists() == ("global" in words)


def test_stopping_short_warns_and_exits_zero(cli):
    assert "Warning: Not converged" in cli(*QUICK, "max_iters=1", "hydra.run.dir=run").text
    assert summary("run")["converged"] is False and Path("run/optimum.npz").exists()


@pytest.mark.parametrize(
    ("scheme", "verdict"), [("spectral", "is exact"), ("staggered", "consistent, not exact")]
)
def test_gradcheck(cli, scheme, verdict):
    text = cli(*QUICK, "task=gradcheck", f"scheme={scheme}").text
    assert verdict in text and "Passed" in text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("re=0", "re=0 is not valid"),
        ("ri=inf", "ri=inf is not valid"),
        ("pe=nan", "pe=nan"),
        ("k0=inf", "k0=inf"),
        ("tol=abc", "tol=abc"),
        ("ri=0,2", "add -m"),
        ("ri=1/2", "ri=1/2"),
        ("lx=4*pi", "lx=4*pi"),
        ("ri 0.2", "key=value"),
        ("index=-1", "index=-1"),
        ("horizn=3", "Did you mean 'horizon'"),
        ("+Ri=3", "Did you mean 'ri'"),
        ("objective=mixnrom", "Did you mean 'mixnorm'"),
        ("objective._target_=nowhere.nothing", "objective: "),
        ("task=optimis", "Did you mean 'optimise'"),
        ("launcher=nothing", "launcher/nothing"),
        ("nx=2", "nx=2"),
        ("ny=4", "ny=4"),
        ("nx=16 wavenumber=7", "nx >= 28"),
        ("nx=100000", "to 8192"),
        ("pe=1e12", "past the limit"),
        ("dt=1e-9", "raise dt"),
        ("t_end=1e9", "lower t_end"),
        ("memory_gb=1e6", "this machine"),
        ("memory_gb=0.001", "cannot hold"),
        ("device=cuda:99", "device=cuda:99"),
        ("threads=0", "threads=0"),
        ("figures=maybe", "true or false"),
        ("task=simulate", "needs init="),
        ("init=absent.npz", "absent.npz does not exist"),
        ("resume=absent", "no checkpoint.pt"),
        ("task=report", "needs sweep="),
        ("task=report sweep=absent", "holds no runs"),
        ("config=absent.yaml", "config=absent.yaml"),
    ],
)
def test_bad_input_gives_one_message_and_leaves_nothing(cli, words, message):
    text = cli(*words.split(), ok=False).text
    assert message in text and text.startswith("Error: ") and text.count("Error: ") == 1
    assert not list(Path().glob("outputs/*"))


def test_a_grid_past_the_memory_is_refused(cli, monkeypatch):
    monkeypatch.setattr("torchmix.support.machine.memory_gb", lambda: 8)
    assert "lower nx or ny" in cli("nx=8192", "ny=1024", ok=False).text


def test_a_blow_up_is_an_error_and_its_folder_can_be_reused(cli):
    words = [*QUICK, "hydra.run.dir=run"]
    text = cli(*words, "re=1e4", "pe=1e4", "k0=1", "dt=1", "horizon=30", ok=False).text
    assert "blew up at t =" in text and "blew up" in Path("run/torchmix.log").read_text()
    assert not Path("run/summary.json").exists()
    cli(*words)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    st.sampled_from([k for k in Settings.keys() if k not in ("device", "init", "resume", "sweep")]),
    st.one_of(
        st.floats(), st.integers(), st.text(max_size=5), st.booleans(), st.none(), st.just([1])
    ),
)
def test_any_value_is_accepted_or_refused_by_name(key, value):
    try:
        checked = Settings(**{**DEFAULTS, key: value})
    except torchmix.InputError as error:
        assert key in str(error) or "dt" in str(error) or "memory" in str(error)
    else:
        assert Settings(**vars(checked)) == checked


@settings(derandomize=True, max_examples=100, database=None)
@given(st.text(min_size=1), st.text(min_size=1))
def test_folder_names_are_safe_and_distinct(a, b):
    first, second = label([f"init={a}"]), label([f"init={b}"])
    assert Path(first).name == first and len(first.encode()) < 230
    assert (first == second) == (a.replace("'", "") == b.replace("'", ""))


def test_help_explains_every_key(cli):
    lines = {line.split(":")[0]: line for line in cli("--help").text.splitlines()}
    assert all("# " in lines[key] for key in Settings.keys())


def test_no_key_is_declared_twice():
    assert sorted(Settings.keys()) == sorted(set(Settings.keys()))


@pytest.mark.parametrize("name", ["conf/config.yaml", "docs/keys.md"])
def test_the_config_and_the_reference_page_follow_the_declarations(name):
    written = runpy.run_path(CONF.parent / "tools/write_keys.py")["FILES"][name]()
    assert (CONF.parent / name).read_text("utf-8") == written, "run make keys"
    assert vars(Settings()) == DEFAULTS


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
    ],
)
def test_a_users_file_lies_under_the_command_line(cli, encode):
    Path("my.yaml").write_bytes(encode("# Péclet\npe: 1e3\nri:\t.25\nobjective: Energy\n"))
    for where in (["config=my.yaml"], ["--config-path", ".", "--config-name", "my"]):
        shown = yaml.safe_load(cli(*where, "ri=0.5", "--cfg", "job").text)
        assert (shown["pe"], shown["ri"], shown["objective"], shown["re"]) == (
            1000,
            0.5,
            "Energy",
            500,
        )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no settings"),
        ("ri: [", "not valid YAML"),
        ("rii: 1", "'ri'"),
        ("ri: 1\nri: 2", "duplicate"),
    ],
)
def test_a_bad_users_file_is_named(cli, content, message):
    Path("my.yaml").write_text(content)
    text = cli("config=my.yaml", ok=False).text
    assert "my.yaml" in text and message in text


def test_shell_completion(cli, monkeypatch):
    assert "hydra_bash_completion torchmix" in cli("-sc", "install=bash").text
    monkeypatch.setenv("COMP_LINE", "torchmix ri=0 hori")
    assert cli("-sc", "query=bash").text.split() == ["horizon="]
    assert "install=SHELL" in cli("-sc", ok=False).text


def test_a_field_in_other_units(cli):
    cli(*QUICK, "max_iters=1", "hydra.run.dir=run")
    with np.load("run/optimum.npz") as f:
        np.savez("lab.npz", x=5 * f["x"], y=5 * f["y"] + 5, u=3 * f["u"], v=3 * f["v"])
    words = ["init=lab.npz", "init_height=[0,10]", "init_speed=3"]
    cli(*QUICK, "task=simulate", *words, "hydra.run.dir=lab")
    assert summary("lab")["J"] == pytest.approx(summary("run")["J"], rel=1e-8)
    cli("resume=lab", *words)
