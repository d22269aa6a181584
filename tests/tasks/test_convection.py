"""Other walls, convection and the controls of density, from the command line."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from folders import table
from helpers import scalars, small, summary

import torchmix
from torchmix.storage import arrays

slow = pytest.mark.slow
GRID = "lx=3 horizon=1 nx=12 ny=20 dt=0.1 t_end=1.5 max_iters=3"
TINY = ["preset=benard", *GRID.split(), "figures=false"]
HEATING = "control=heating forcing_modes=2 forcing_k=5"


def gives_back_its_cost(folder, rel=1e-9):
    run = torchmix.load(folder)
    return float(run.problem(run.control).detach()) == pytest.approx(run.summary["J"], rel=rel)


def test_the_preset_reports_ra_and_nu_and_can_be_repeated(cli):
    text = cli(*TINY, "ra=2e4", "pr=2", "hydra.run.dir=run").text
    found = summary("run")
    assert f"Ra = 20000: Nu = {found['Nu']:.4f}" in text and "from noise" in text
    assert not any(word in text for word in ("eta_c", "Times:", "Dominant", "unused"))
    assert {"5_mixing_vs_100t/nusselt", "6_result/Nu", "8_fields_vs_100t/temperature"} <= set(
        scalars("run")
    )
    assert gives_back_its_cost("run")
    cli("config=run/.hydra/config.yaml", "hydra.run.dir=again")
    assert summary("again")["J"] == found["J"]
    assert torchmix.load("run", ra=5e3).problem.physics.rayleigh == pytest.approx(5e3)
    assert torchmix.load("run", ri=-1).problem.physics.rayleigh == pytest.approx(4e4)


@slow
def test_rolls_grow_from_noise(cli):
    """They settle to the steady pair that tests/schemes/test_walls.py starts near."""
    text = cli("preset=benard", "lx=4", "t_end=160", "hydra.run.dir=run").text
    assert "Warning" not in text and Path("run/movie.gif").exists()
    assert summary("run")["Nu_late"] == pytest.approx(2.648664, rel=1e-3)


@slow
@pytest.mark.parametrize(
    "words",
    [
        "control=state objective=gain search=global max_iters=40 tol=1e-2 figures=true",
        f"{HEATING} walls=free_slip figures=true",
        f"{HEATING} sense=min objective=dissipation kernels=torch dtype=float32",
        "control=state lz=2 nz=6 walls=free_slip kernels=torch figures=true",
        f"{HEATING} lz=2 nz=6",
        "control=force forcing_modes=2 forcing_k=5 walls=free_slip",
        "control=wall forcing_modes=2 forcing_k=5",
    ],
)
def test_an_optimum_opens_and_can_be_simulated_and_checked(words, cli):
    words, rel = [*TINY, *words.split()], 1e-4 if "float32" in words else 1e-7
    cli(*words, "task=optimise", "hydra.run.dir=best")
    words = [word for word in words if word != "figures=true"]
    cli(*words, "init=best", "hydra.run.dir=again")
    assert gives_back_its_cost("best", rel) and gives_back_its_cost("again", rel)
    assert summary("again")["J"] == pytest.approx(summary("best")["J"], rel=max(rel, 1e-5))
    assert "Passed" in cli(*words, "task=gradcheck", "base_state=best").text
    assert "for a gradient" in cli(*words, "task=estimate").text


def test_a_mode_with_its_density_grows_at_its_rate_from_the_start():
    keys = {"ra": 1e4, "wall_density": "fixed", "density": "linear", "base_flow": "rest"}
    grid = {"lx": 3, "nx": 4, "ny": 24, "horizon": 1, "k0": 1e-10}
    problem = torchmix.Problem("gain", control="state", **keys, **grid)
    modes = torchmix.stability(problem)
    assert float(problem(modes.control)) == pytest.approx(np.exp(2 * modes.growth_rate), rel=1e-5)


@slow
def test_a_continuation_and_a_sweep_are_set_out_by_ra(cli):
    words = *TINY, "control=state", "movie=false"
    cli(*words, "task=continuation", "follow=ra", "through=[5e3,1e4]", "hydra.run.dir=path")
    with Path("path/continuation.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [summary(f"path/{row['run']}")["Ra"] for row in rows] == pytest.approx([5e3, 1e4, 5e3])
    assert float(rows[1]["Nu"]) > float(rows[0]["Nu"]) > 1
    cli("-m", *words, "task=optimise", "ra=5e3,2e4", "sense=min,max", "hydra.sweep.dir=sweep")
    cli("task=report", "sweep=sweep")
    assert all((float(row["J"]) > 1) == (row["sense"] == "max") for row in table("sweep"))
    drawn = {path.stem for path in Path("sweep/report").glob("*.png")}
    assert {"nusselt_vs_ra", "nusselt_vs_time", "optima_nusselt_sense=min"} <= drawn
    assert not any(name.startswith("efficiency") or name.endswith("_re") for name in drawn)
    run = next(Path("sweep").glob(f"*/{arrays.SNAPSHOTS}"))
    assert [p.name for p in arrays.read_pair(run, 1, 3)[0].parts] == ["vorticity", "departure"]


def test_heating_from_a_file_is_that_from_a_function(tmp_path):
    def heat(x, t):
        wave = 0.2 * torch.sin(torch.pi * t) ** 2 * torch.cos(2 * torch.pi * (x - t) / 3)
        return wave, -wave / 2

    t, x = torch.linspace(0, 1, 201, dtype=torch.float64), torch.arange(8.0).double() * 3 / 8
    bottom, top = heat(x, t[:, None])
    np.savez(tmp_path / "heat.npz", t=t, x=x, rho_bottom=bottom, rho_top=top)
    problem = small("dissipation", control="heating", wall_density="fixed", forcing_k=5)
    assert float(problem(tmp_path / "heat.npz")) == pytest.approx(float(problem(heat)), rel=1e-3)


def test_a_state_file_may_lack_its_density_or_its_third_dimension(tmp_path):
    problem = small(control="state", wall_density="fixed")
    control = problem.random_control().detach()
    field, count = problem.velocity(control), problem.scheme.functions
    parts = {name: getattr(field, name) for name in "xyuv"}
    np.savez(tmp_path / "bare.npz", **parts)
    np.savez(tmp_path / "whole.npz", **parts, rho=field.rho)
    bare = problem.load_control(tmp_path / "bare.npz")
    assert torch.allclose(bare[:count], control[:count]) and not bare[count:].any()
    box = problem.replace(lz=2, nz=4, kernels="torch")
    cost = box(box.load_control(tmp_path / "whole.npz").detach())
    assert float(cost) == pytest.approx(float(problem(control)), rel=1e-8)
