"""Results in a notebook: reprs, figures, Datasets, progress bars, observers, and the example."""

import io
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray
from helpers import DATA, QUICK, small
from PIL import Image

import torchmix
from torchmix.analysis import progress
from torchmix.drawing.figures import Figures

ROOT = Path(__file__).parents[1]
DEVICES = {"sensors": 4, "actuators": 4, "action_interval": 0.5}
TRAINING = DEVICES | {"updates": 2, "window": 2, "batch": 1, "test_starts": 2}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the grids are coarse on purpose


@pytest.fixture(scope="module")
def result():
    return torchmix.optimise(small(), max_iters=2, tol=1e-12)


@pytest.fixture(scope="module")
def evolution(result):
    return torchmix.simulate(result.problem, result.control, 2)


@pytest.fixture(scope="module")
def modes():
    return torchmix.stability(small(nx=4))


@pytest.fixture(scope="module")
def trained():
    return torchmix.train(small("energy", control="wall"), **TRAINING)


def written(dataset, folder):
    """The dataset as read back from NetCDF, which must lose nothing."""
    dataset.to_netcdf(folder / "data.nc")
    back = xarray.load_dataset(folder / "data.nc")
    xarray.testing.assert_identical(back, dataset)
    assert all(back[name].long_name for name in back.variables)
    assert set(back.dims) == set(back.coords)
    return back


def test_reprs_give_the_answer_in_one_line(result, evolution, modes, trained):
    for thing, answer in (
        (result, f"J={result.J:.6g}"),
        (evolution, f"t_end=2, V_end={evolution.summary['V_end']:.4g}"),
        (modes, f"growth_rate={modes.growth_rate:.4g}"[:-1]),
        (trained, f"J_uncontrolled={trained.J_uncontrolled:.6g}"),
    ):
        assert answer in repr(thing) and len(repr(thing)) < 110
    run = torchmix.load(DATA / "format_1/run")
    assert repr(run).endswith(f"task=optimise, J={run.summary['J']:.6g})")


def test_a_search_as_a_dataset(result, tmp_path):
    data = written(result.to_xarray(), tmp_path)
    assert data.J.sel(iteration=2) == data.attrs["J"] == result.J
    assert (data.attrs["converged"], data.attrs["re"], data.attrs["nx"]) == (0, 50, 16)
    energy = ((data.u**2 + data.v**2) / 2).mean("x").integrate("y") / 2
    assert float(energy) == pytest.approx(result.problem.physics.k0, rel=1e-3)


def test_a_forcing_as_a_dataset(tmp_path):
    found = torchmix.optimise(small("energy", control="wall"), max_iters=0)
    speed = written(found.to_xarray(), tmp_path).u
    assert speed.dims == ("t", "y", "x") and speed.y.values.tolist() == [-1, 1]
    assert float((speed**2).mean()) ** 0.5 == pytest.approx(0.3, rel=0.02)


def test_series_and_fields_as_datasets(evolution, tmp_path):
    data = written(evolution.to_xarray(), tmp_path)
    assert data.V.sel(t=2) == data.attrs["V_end"] == evolution.summary["V_end"]
    fields = written(evolution.snapshots([0, 2]).to_xarray(), tmp_path)
    energy = ((fields.u**2 + fields.v**2) / 2).mean("x").integrate("y") / 2
    np.testing.assert_allclose(energy, data.K.sel(t=[0, 2]), rtol=1e-2)
    evolution.to_xarray().K[:] = 0
    assert evolution.series["K"].all()


def test_modes_policies_and_runs_as_datasets(modes, trained, tmp_path):
    assert written(modes.to_xarray(), tmp_path).growth_rate.sel(mode=0) == modes.growth_rate
    data = written(trained.to_xarray(), tmp_path)
    assert float(data.J.mean("start")) == pytest.approx(trained.J, rel=1e-14)
    assert data.J_window.sel(update=2) == trained.history[1]["J"]
    run = torchmix.load(DATA / "format_1/run")
    assert written(run.to_xarray(), tmp_path).V[-1] == run.summary["V_end"]
    assert written(run.snapshots.to_xarray(), tmp_path).rho.dims == ("t", "y", "x")


def test_to_xarray_names_the_extra(evolution, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(torchmix.InputError, match=r"\[netcdf\]"):
        evolution.to_xarray()


def test_figures_hold_the_results(result):
    figures = result.plot(t_end=0.5)
    assert repr(figures) == "Figures(snapshots, energetics, optimum, convergence)"
    cost, residual = figures["convergence"].axes
    assert list(cost.lines[0].get_ydata()) == [row["J"] for row in result.history]
    assert residual.lines[1].get_ydata()[0] == 1e-12
    assert figures["optimum"].axes[-1].get_title().endswith("at $t=1$")


def test_fields_are_drawn_at_their_true_heights(evolution, tmp_path):
    """`final` is on Chebyshev points. Here rho = y, so the colour must be linear in the height."""
    final = evolution.final
    figures = type(final)({"rho": final.y[:, None] + 0 * final.rho}, y=final.y, x=final.x).plot()
    (drawn,) = figures["rho"].axes[0].artists
    np.testing.assert_allclose(drawn._field[:, 0], np.linspace(-1, 1, len(final.y)), atol=1e-12)
    figures.save(tmp_path / "new")
    assert (tmp_path / "new/rho.png").read_bytes() == figures["rho"]._repr_png_()[0]
    assert (tmp_path / "new/rho.pdf").read_bytes().startswith(b"%PDF")


def assert_same_pictures(figures, folder, but=()):
    assert isinstance(figures, Figures)
    assert {*figures, *but} == {path.stem for path in Path(folder).glob("*.png")}
    for name, figure in figures.items():
        ours = np.asarray(Image.open(io.BytesIO(figure._repr_png_()[0])), float)
        theirs = np.asarray(Image.open(f"{folder}/{name}.png"), float)
        assert ours.shape == theirs.shape and abs(ours - theirs).mean() < 0.01, name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "keys", "call"),
    [
        ("optimise", {"max_iters": 2}, lambda p: torchmix.optimise(p, max_iters=2).plot(2)),
        ("optimise", {"max_iters": 1, "control": "wall"}, None),
        ("simulate", {"init": "noise", "lz": 2, "nz": 8}, None),
        ("threshold", {"target": 0.05, "max_iters": 6}, None),
        ("stability", {}, lambda p: torchmix.stability(p).plot()),
        (
            "feedback",
            TRAINING | {"control": "wall"},
            lambda p: torchmix.train(p.replace(control="wall"), **TRAINING).plot(),
        ),
    ],
)
def test_plot_draws_the_pictures_that_the_command_writes(cli, task, keys, call):
    words = [f"{key}={value}" for key, value in keys.items()]
    cli(*QUICK[:-1], *words, f"task={task}", "ri=0.3", "movie=false", "hydra.run.dir=run")
    assert_same_pictures(torchmix.load("run").plot(), "run")
    if call:
        assert_same_pictures(call(small()), "run")


def test_a_pickled_policy_draws_its_episodes(trained):
    figures = pickle.loads(pickle.dumps(trained)).plot()
    assert list(figures) == ["snapshots", "forcing", "episode", "training"]
    scores = figures["training"].axes[0].collections[0].get_offsets()[:, 1]
    assert scores.tolist() == [row["J"] for row in trained.history]


def test_a_function_observes_each_step(result, evolution):
    flows = []
    torchmix.simulate(result.problem, result.control, 2, observers=[flows.append])
    assert [flow.t for flow in flows] == evolution.series["t"].tolist()
    energies = [flow.mean(flow.u**2 + flow.v**2).item() / 2 for flow in flows]
    np.testing.assert_allclose(energies, evolution.series["K"], rtol=1e-6)


def test_a_function_never_sees_a_discarded_pass():
    problem, flows, times = small(dt=None, k0=1e-4), [], []
    control = 100 * problem.random_control()
    with pytest.warns(UserWarning, match="trying again"):
        found = torchmix.simulate(
            problem, control, 1, progress=times.append, observers=[flows.append]
        )
    assert found.problem.dt < problem.dt and times != sorted(times)
    assert [flow.t for flow in flows] == found.series["t"].tolist()
    energies = torch.cat([flow.kinetic_energy() for flow in flows])
    np.testing.assert_allclose(energies, found.series["K"], rtol=1e-12)


@pytest.mark.parametrize("observers", [[3], [lambda t, state: None], print])
def test_other_observers_are_refused(observers):
    with pytest.raises(torchmix.InputError, match="observers must be"):
        torchmix.simulate(small(), None, 1, observers=observers)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown_by(call, monkeypatch, stream=Terminal, delay=0):
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setattr(sys, "stderr", stream())
    call()
    return sys.stderr.getvalue()


@pytest.mark.parametrize(
    ("label", "call"),
    [
        ("optimising", lambda **k: torchmix.optimise(small(), max_iters=0, **k)),
        ("simulating", lambda **k: torchmix.simulate(small(), None, 0.2, **k)),
        ("stability", lambda **k: torchmix.stability(small(nx=4, ny=12), **k)),
        ("training", lambda **k: torchmix.train(small(control="wall"), **TRAINING, **k)),
    ],
)
def test_a_terminal_shows_progress_unless_it_is_turned_off(label, call, monkeypatch):
    assert label in shown_by(call, monkeypatch)
    assert not shown_by(lambda: call(progress=False), monkeypatch)


def test_where_progress_stays_quiet(monkeypatch):
    def simulate(*_, **keys):
        torchmix.simulate(small(), None, 0.2, **keys)

    assert not shown_by(simulate, monkeypatch, stream=io.StringIO)
    assert not shown_by(simulate, monkeypatch, delay=1e6)
    assert not shown_by(lambda: simulate(progress=lambda t: None), monkeypatch)
    outer = shown_by(
        lambda: torchmix.optimise(small(), max_iters=0, callback=simulate), monkeypatch
    )
    assert "optimising" in outer and "simulating" not in outer
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setenv("RANK", "1")
    assert not shown_by(simulate, monkeypatch)


@pytest.mark.slow
def test_importing_loads_no_library_of_figures():
    code = "import sys, torchmix; assert not {'matplotlib', 'xarray'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"MPLBACKEND": "agg"}, check=True)


@pytest.mark.slow
def test_the_example_runs_and_displays_its_figures(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(ROOT / "examples/first_optimum.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    last = (
        "import sys; assert 'matplotlib.pyplot' not in sys.modules\n"
        "torchmix.analysis.progress.DELAY = 0; torchmix.simulate(problem, result.control, 1)"
    )
    notebook.cells.append(nbformat.v4.new_code_cell(last))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 5
    assert any("converged=True" in out.get("data", {}).get("text/plain", "") for out in outputs)
    assert "Warning" not in "".join(output.get("text", "") for output in outputs)
    assert "simulating: 100%" in "".join(o.get("text", "") for o in notebook.cells[-1].outputs)
