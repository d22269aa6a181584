"""Following an optimum through the values of a key."""

import csv
import shutil
from pathlib import Path

import pytest
from helpers import QUICK, small, summary

import torchmix
from torchmix.tasks import continuation

WORDS = [*QUICK, "t_end=1", "task=continuation"]


def table(folder):
    with Path(folder, "continuation.csv").open() as file:
        return list(csv.DictReader(file))


def test_up_and_down_resuming_and_the_report(cli):
    text = cli(*WORDS, "follow=ri", "through=[0.4,0,0.2]", "hydra.run.dir=c").text
    rows = table("c")
    assert "same branch" in text and "5 finished and 0 failed" in text
    assert [(row["direction"], float(row["ri"])) for row in rows] == [
        ("up", 0), ("up", 0.2), ("up", 0.4), ("down", 0.2), ("down", 0),
    ]  # fmt: skip
    alone = torchmix.optimise(small(ri=0.4))
    assert float(rows[2]["J"]) == pytest.approx(alone.J, rel=1e-4)
    assert int(rows[2]["gradients"]) < alone.gradients / 2

    Path("c").rename("moved")
    shutil.rmtree(f"moved/{rows[4]['run']}")
    Path(f"moved/{rows[3]['run']}/summary.json").unlink()
    assert cli("resume=moved").text.count(" of 5") == 2
    assert table("moved") == rows
    assert "already holds a run" in cli(*QUICK, "hydra.run.dir=moved", ok=False).text


@pytest.mark.parametrize(
    "words",
    [
        "follow=k0 through=[0.01,0.1] nx=null ny=null dt=null",
        "follow=horizon through=[0.5,1] control=force forcing_modes=2",
        "follow=forcing_rms through=[0.1,0.2] control=wall forcing_modes=1 dt=0.05",
    ],
)
def test_the_grid_and_the_sphere_may_change_on_the_way(cli, words):
    cli(*WORDS, *words.split(), "tol=1e-3", "hydra.run.dir=c")
    first, _, last = (summary(f"c/{row['run']}") for row in table("c"))
    assert last["converged"] and last["J"] == pytest.approx(first["J"], rel=1e-3)


def test_branches_are_told_apart():
    rows = [{"ri": ri, "J": cost} for ri, cost in ((0, 1), (1, 2), (2, 3), (1, 1.9), (0, 1.0001))]
    continuation._compare(rows, "ri")
    assert [row["branches_differ"] for row in rows] == [False, True, False, True, False]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("follow=ri", "go together"),
        ("follow=ri through=0.1", "two values"),
        ("follow=rii through=[0,1]", "'ri'"),
        ("follow=re through=[0,10]", "re=0"),
        ("follow=forcing_rms through=[1,2]", "no effect"),
    ],
)
def test_bad_input_is_refused_before_any_run(cli, words, message):
    assert message in cli(*WORDS, *words.split(), ok=False).text
    assert not list(Path().rglob("checkpoint.pt"))


@pytest.mark.parametrize(
    ("key", "values", "keys"),
    [
        ("lx", [3, 3.5], {}),
        pytest.param("forcing_k", [3, 5], {"control": "force"}, marks=pytest.mark.slow),
        pytest.param("lz", [2, 2.5], {"nz": 4}, marks=pytest.mark.slow),
        pytest.param("forcing_modes", [1, 2], {"control": "force"}, marks=pytest.mark.slow),
    ],
)
def test_a_key_that_reshapes_the_control_is_followed(cli, key, values, keys):
    keys = keys | {"objective": "energy", "nx": 8, "ny": 12}
    words = (f"{name}={value}" for name, value in keys.items())
    cli(*WORDS, *words, f"follow={key}", f"through={values}", "tol=1e-6", "hydra.run.dir=c")
    for row in table("c")[1:]:
        problem = small(**keys, ri=0.1, **{key: float(row[key])})
        run = torchmix.load(f"c/{row['run']}")
        assert run.summary["converged"] and getattr(run.problem.physics, key) == float(row[key])
        assert float(problem(run.control)) == pytest.approx(float(row["J"]), rel=1e-9)
        assert float(row["J"]) == pytest.approx(torchmix.optimise(problem, tol=1e-6).J, rel=1e-4)
