"""`Problem`: its checks and warnings, and that earlier calls never change what it returns."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache

import joblib
import pytest
import torch
from helpers import gradient, relative, small
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

import torchmix

MODES = {
    "grad": nullcontext,
    "no_grad": torch.no_grad,
    "inference": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu"),
}
KINDS = [
    {},
    {"objective": "energy", "memory_gb": 3e-4},
    {"scheme": "staggered"},
    {"dtype": "float32"},
]


def fresh(kind):
    return small(horizon=0.4, **KINDS[kind])


@cache
def truth(kind, seed):
    control = fresh(kind).random_control(seed).detach()
    return control, fresh(kind)(control), gradient(fresh(kind), control)


class Uses(RuleBasedStateMachine):
    @initialize(kind=st.sampled_from(range(len(KINDS))))
    def start(self, kind):
        self.kind, self.problem, self.pending = kind, fresh(kind), []
        self.tolerance = 100 * torch.finfo(self.problem.dtype).eps

    @rule(how=st.sampled_from([copy.copy, copy.deepcopy, torchmix.Problem.replace, pickle.dumps]))
    def duplicate(self, how):
        made = how(self.problem)
        self.problem = pickle.loads(made) if isinstance(made, bytes) else made

    @rule()
    def use_a_relative(self):
        self.problem.replace(ri=0.7, re=20, base_flow="couette")(truth(self.kind, 0)[0])

    @rule(seeds=st.lists(st.integers(0, 2), min_size=1, max_size=3), mode=st.sampled_from([*MODES]))
    def call(self, seeds, mode):
        batch, costs, slopes = map(
            torch.stack, zip(*(truth(self.kind, n) for n in seeds), strict=True)
        )
        with MODES[mode]():
            found = self.problem(batch.requires_grad_())
        assert relative(found.detach(), costs) < self.tolerance
        if mode in ("grad", "autocast"):
            self.pending.append((found, batch, slopes))

    @rule()
    def differentiate(self):
        if self.pending:
            costs, batch, slopes = self.pending.pop(0)
            assert relative(torch.autograd.grad(costs.sum(), batch)[0], slopes) < self.tolerance

    @rule()
    def transform(self):
        control, _, slope = truth(self.kind, 1)
        assert relative(torch.func.grad(self.problem)(control), slope) < self.tolerance


TestUses = Uses.TestCase
TestUses.settings = settings(
    derandomize=True, max_examples=25, stateful_step_count=10, deadline=None, database=None
)


@pytest.mark.parametrize("kind", range(len(KINDS)))
def test_threads_may_share_a_problem(kind):
    problem, expected = fresh(kind), [truth(kind, seed % 3) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda case: gradient(problem, case[0]), expected)
    assert all(torch.equal(a, b[2]) for a, b in zip(found, expected, strict=True))


def test_workers_get_a_used_problem_whole():
    problem = fresh(0)
    problem(problem.random_control())
    jobs = (joblib.delayed(problem)(truth(0, seed)[0]) for seed in (1, 2))
    assert joblib.Parallel(2)(jobs) == [truth(0, 1)[1], truth(0, 2)[1]]


def test_a_result_can_be_saved():
    result = torchmix.optimise(copy.deepcopy(fresh(1)), tol=1e-2)
    torch.save(result, file := io.BytesIO())
    again = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert float(again.problem(again.control.detach())) == result.J


@pytest.mark.parametrize("name", ["ri", "Re", "nx", "dt", "physics", "objective", "scheme"])
def test_a_problem_cannot_be_changed(name):
    with pytest.raises(AttributeError, match="replace"):
        setattr(small(), name, 0.5)


def test_what_is_printed_is_short():
    problem = fresh(0)
    assert eval(repr(problem), vars(torchmix)).describe() == problem.describe()
    result = torchmix.optimise(problem, tol=0.1)
    for thing in (result, torchmix.simulate(problem, result.control, 0.5)):
        assert len(repr(thing)) < 1000


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"density": "linear", "interface": 0.2}, "interface are unused with density=linear"),
        ({"shear_width": 0.3}, "shear_width is unused with base_flow=poiseuille"),
        ({"objective": "energy", "index": 2}, "index is unused with objective=energy"),
    ],
)
def test_a_key_without_effect_is_named(keys, message):
    with pytest.warns(UserWarning, match=message):
        small(**keys)
