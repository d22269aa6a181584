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
