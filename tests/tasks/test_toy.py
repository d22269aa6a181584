"""The steps of "Add a task" in docs/contributing.md, followed for a toy."""

import ast
import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pytest
import torch
from folders import table
from helpers import QUICK, scalars, small, summary
from PIL import Image

import torchmix
from torchmix.plots import style
from torchmix.storage import arrays
from torchmix.support import checks
from torchmix.support.keys import Keys, key
from torchmix.tasks import TASKS, Task
from torchmix.tasks.load import Run


@dataclass(frozen=True, kw_only=True, eq=False)
class Decay(Keys):
    """The decay of noise."""

    decay_time: float = key(0.5, checks.number, "how long the noise decays for")


def run(job):
    problem, end = job.pose(), job.settings.decay_time
    job.begin(problem)
    job.open_board(problem)
    noise = problem.random_control(job.settings.seed).detach()
    series = torchmix.simulate(problem, noise, end).series
    arrays.write_series(job.folder / arrays.SERIES, series)
    job.draw([("decay", partial(curve, series["t"], series["K"]))])
    return job.finish(problem, {"rate": math.log(series["K"][0] / series["K"][-1]) / end})


def curve(x, y):
    figure, ((axes,),) = style.panels(1, 1, 3, 2)
    axes.plot(x, y)
    return figure


def compare(runs):
    yield "rates", partial(curve, [r["decay_time"] for r in runs], [r["rate"] for r in runs])


class DecayRun(Run):
    def _replay(self, problem):
        return problem, problem.random_control(self.summary["settings"]["seed"]).detach()


TASK = Task(
    run=run,
    keys=(Decay,),
    result="rate",
    describe=lambda summary: [f"K decays at the rate {summary['rate']:.3f}."],
    compare=compare,
    opened_as=DecayRun,
)
WORDS = [*QUICK, "ri=0.3", "dt=0.02", "task=decay"]


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setitem(TASKS, "decay", __name__)


def test_the_command_runs_it_and_load_opens_it(cli, registered):
    text = cli(*WORDS, "decay_time=0.3", "seed=2", "figures=true", "hydra.run.dir=run").text
    problem = small(dt=0.02)
    noise = problem.random_control(2).detach()
    energy = torchmix.simulate(problem, noise, 0.3).series["K"]
    rate, found = math.log(energy[0] / energy[-1]) / 0.3, summary("run")
    assert found["rate"] == pytest.approx(rate) and found["settings"]["decay_time"] == 0.3
    assert f"at the rate {rate:.3f}." in text and "Warning" not in text
    assert scalars("run")["6_result/rate"] == [(0, pytest.approx(rate))]
    assert Image.open("run/decay.png").size == (450, 300)
    opened = torchmix.load("run")
    assert torch.equal(opened.control, noise) and opened.series["K"] == pytest.approx(energy)
    assert "decay_time=1.0 (the run has 0.3)" in cli("resume=run", "decay_time=1", ok=False).text


def test_a_sweep_skips_and_reports_it(cli, registered):
    words = ["-m", *WORDS, "hydra.sweep.dir=s", "hydra.sweep.subdir=${decay_time}"]
    cli(*words)  # at the key's default
    assert cli(*words, "decay_time=0.2,0.5").text.count("Skipping") == 1
    cli("task=report", "sweep=s")
    rates = {row["decay_time"]: float(row["rate"]) for row in table("s")}
    assert rates == {time: summary(f"s/{time}")["rate"] for time in ("0.2", "0.5")}
    assert Path("s/report/rates.png").is_file()


def test_its_key_is_checked_and_is_its_own(cli, registered):
    assert "decay_time=-1 is not valid" in cli(*WORDS, "decay_time=-1", ok=False).text
    assert "decay_time is unused" in cli(*QUICK, "task=estimate", "decay_time=1").text


def compared_names(text):
    """The names of tasks that some code compares, matches, or lists with another."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Compare | ast.MatchValue | ast.Tuple | ast.List | ast.Set):
            parts = [*ast.iter_child_nodes(node)]
            testing = isinstance(node, ast.Compare | ast.MatchValue)
            parts += [part for whole in parts * testing for part in getattr(whole, "elts", ())]
            names = {part.value for part in parts if isinstance(part, ast.Constant)} & {*TASKS}
            if testing or len(names) > 1:
                yield from names


def test_no_tasks_name_is_compared_outside_its_own_file():
    sample = "a == 'report'; b in ('threshold', 1); c = ['simulate', 'optimise']; f('feedback')"
    assert {*compared_names(sample)} == {"report", "threshold", "simulate", "optimise"}
    package = Path(torchmix.__file__).parent
    for path in {*package.rglob("*.py")} - {package / "__init__.py"}:  # which lists functions
        module = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        assert {TASKS[name] for name in compared_names(path.read_text("utf-8"))} <= {module}, path
