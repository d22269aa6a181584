"""A run starts from `base_state`, ends in final.npz, and keeps what it needs of either."""

import copy
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DATA, QUICK, small, summary

import torchmix
from torchmix.storage import arrays

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:The run is under-resolved", "ignore:No value for")
HEATED = {"ri": -0.3, "wall_density": "fixed"}


def write_state(path, slip=0.0, warmth=0.0, height=2.0, speed=1.0):
    """A roll and a wavy density. `slip` and `warmth` are what they break the walls by."""
    x, y = np.arange(16) * 3 / 16, -np.cos(np.linspace(0, np.pi, 65))[:, None]
    k, e = 2 * np.pi / 3, 1 - y**2
    u, v = -0.4 * y * e * np.cos(k * x) + slip, 0.1 * k * e**2 * np.sin(k * x)
    rho = -y / 2 + (0.1 * e + warmth) * np.cos(k * x)
    places = {"x": x * height / 2, "y": y[:, 0] * height / 2}
    np.savez(path, **places, u=speed * u, v=speed * v, rho=rho)
    return str(path)


def jolt(folder, **keys):
    """How far, relatively, a run that is stopped halfway ends from an unbroken one."""
    problem = small(**keys)
    half, whole = (
        torchmix.simulate(problem, problem.random_control(), t, check_step=False) for t in (1, 2)
    )
    arrays.write_samples(folder / arrays.FINAL, half.final)
    rest = torchmix.simulate(problem.replace(base_state=folder), None, 1, check_step=False)
    ends = ([getattr(flow.final, name) for flow in (rest, whole)] for name in ("u", "v", "rho"))
    return max(float((ours - theirs).abs().max() / theirs.abs().max()) for ours, theirs in ends)


@pytest.mark.parametrize(
    "keys",
    [
        {"wavenumber": 2, "nx": 32},
        {"scheme": "staggered"},
        {"walls": "free_slip", "base_flow": "couette", **HEATED},
        pytest.param({"lz": 2, "nz": 8, "spanwise_wavenumber": 2, **HEATED}, marks=slow),
    ],
)
def test_a_continued_run_equals_an_unbroken_one(keys, tmp_path):
    """A step needs no earlier one, so only round-off is left."""
    assert jolt(tmp_path, **keys) < 1e-8


def test_a_state_that_breaks_the_walls_says_by_how_much(tmp_path, recwarn):
    keys = {"density": "linear", "delta": 0.025, **HEATED}
    small(base_state=write_state(tmp_path / "fits.npz"), **keys)
    small(base_state=write_state(tmp_path / "slips.npz", slip=0.05), walls="free_slip", **keys)
    assert not recwarn.list
    with pytest.warns(UserWarning, match=r"walls=no_slip.* up to 0\.05 at the walls"):
        small(base_state=tmp_path / "slips.npz", **keys)
    with pytest.warns(UserWarning, match=r"wall_density=fixed.* up to 0\.02 at the walls"):
        small(base_state=write_state(tmp_path / "warm.npz", warmth=0.02), **keys)


@pytest.mark.parametrize("keys", [{}, {"walls": "free_slip", **HEATED}, {"scheme": "staggered"}])
@pytest.mark.parametrize("coarse", [{"nx": 4}, {"ny": 8}])
def test_a_coarse_grid_is_blamed_and_not_the_walls(keys, coarse):
    fine = small(**keys)
    flow = fine.advance(fine.start(fine.random_control()), 0.1)
    with pytest.warns(UserWarning) as said:
        small(base_state=flow, **keys | coarse)
    texts = [str(warning.message) for warning in said if "is projected" in str(warning.message)]
    assert texts and all("finer detail than this grid" in text for text in texts)


def test_a_state_that_diverges_or_shears_is_told_so(tmp_path):
    fields = dict(np.load(path := write_state(tmp_path / "a.npz")))
    del fields["rho"]
    np.savez(path, **fields)
    with pytest.warns(UserWarning, match="does not fit walls=free_slip"):
        small(base_state=path, walls="free_slip", ny=8)
    np.savez(path, **fields | {"v": 2 * fields["v"]})
    with pytest.warns(UserWarning, match="is not divergence-free"):
        small(base_state=path)


def test_the_command_takes_a_state_from_two_files(cli):
    fields = dict(np.load(write_state("plain.npz")))
    grid, rho = {axis: fields[axis] for axis in "xy"}, fields.pop("rho")
    np.savez("flow.npz", **fields | {name: [[fields[name]], [0 * rho]] for name in "uv"})
    np.savez("heat.npz", **grid, T=295 + 10 * rho)
    words = *QUICK, "density=linear", "wall_density=fixed", "ri=-0.3", "objective=nusselt"
    keys = "init_with=heat.npz", "init_density=[300,290]", "init_trajectory=0"
    text = cli(*words, "base_state=flow.npz", *keys, "max_iters=1", "hydra.run.dir=run").text
    assert "base_state=flow.npz " not in text
    Path("heat.npz").unlink()
    cli("resume=run", "max_iters=2")
    run = torchmix.load("run")
    plain = run.problem.replace(base_state="plain.npz")
    assert float(plain(run.control)) == pytest.approx(run.summary["J"], rel=1e-10)


def test_a_problem_outlives_its_file_which_may_be_in_other_units(tmp_path):
    keys = {"density": "linear", "delta": 0.025, **HEATED}
    plain = small(base_state=write_state(tmp_path / "plain.npz"), **keys)
    name = write_state(tmp_path / "tank.npz", height=0.2, speed=0.03)
    problem = small(base_state=name, init_height=[-0.1, 0.1], init_speed=0.03, **keys)
    Path(name).unlink()
    control = problem.random_control().detach()
    twins = pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem), problem.replace(dt=0.1)
    assert all(twin(control) == problem(control) for twin in twins)
    assert float(problem(control)) == pytest.approx(float(plain(control)), rel=1e-10)
    assert float(problem(control)) != pytest.approx(float(small(**keys)(control)), rel=1e-3)


def test_a_moved_run_resumes_and_opens_without_the_file(cli):
    words = *QUICK, "density=linear", "wall_density=fixed", "ri=-0.3", "control=state"
    words += (f"base_state={write_state('a=1,b.npz')}", "objective=nusselt")
    cli(*words, "max_iters=4", "hydra.run.dir=whole")
    cli(*words, "max_iters=2", "hydra.run.dir=half")
    Path("a=1,b.npz").unlink()
    shutil.move("half", "moved")
    cli("resume=moved", "max_iters=4")
    whole, moved = torchmix.load("whole"), torchmix.load("moved")
    assert torch.equal(whole.control, moved.control) and whole.summary["J"] == moved.summary["J"]
    assert float(moved.problem(moved.control)) == pytest.approx(moved.summary["J"], rel=1e-10)


def test_a_simulation_goes_on_from_a_run_with_no_init(cli):
    cli(*QUICK, "task=simulate", "init=noise", "hydra.run.dir=first")
    words = *QUICK, "task=simulate", "base_state=first"
    text = cli(*words, "hydra.run.dir=second").text
    assert "does not fit" not in text and "Dominant" not in text and "keeps its" not in text
    assert "give init=" in cli(*words, "objective=gain", ok=False).text
    end = torchmix.load("first").series
    shutil.rmtree("first")
    run = torchmix.load("second")
    for name in ("K", "variance"):
        assert run.series[name][0] == pytest.approx(end[name][-1], rel=1e-9)
    assert float(run.problem(run.control)) == pytest.approx(run.summary["J"], rel=1e-10)


def test_a_released_folder_is_told_how_to_get_its_final_state():
    with pytest.raises(torchmix.InputError, match=r"has no final\.npz.*task=simulate"):
        small(base_state=DATA / "format_1/run")


@slow
def test_a_continuation_needs_the_file_only_to_start(cli):
    name = write_state("tank.npz", height=0.2)
    words = *QUICK, f"base_state={name}", "init_height=[-0.1,0.1]", "max_iters=2"
    cli(*words, "task=continuation", "follow=ri", "through=[-0.1,0.1]", "hydra.run.dir=path")
    Path(name).unlink()
    shutil.move("path", "moved")
    shutil.rmtree("moved/02_down_ri=-0.1")
    cli("resume=moved")
    copies = {path.read_bytes() for path in Path("moved").glob(f"*/{arrays.BASE_STATE}")}
    assert len(copies) == 1 and summary("moved/02_down_ri=-0.1")["iterations"]


def test_a_key_for_reading_a_file_is_not_ignored_once_there_is_none():
    problem = small()
    flow = problem.start(problem.random_control())
    with pytest.raises(torchmix.InputError, match="snapshot can only apply as a file is read"):
        problem.replace(base_state=flow).replace(snapshot=0)
    with pytest.warns(UserWarning, match="init_speed is unused"):
        small(base_state=flow, init_speed=2)
