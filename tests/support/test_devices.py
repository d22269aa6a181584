"""Everything on an accelerator, with and without float64: see mock_device.py."""

import io
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from helpers import QUICK, gradient, relative, small, summary
from mock_device import DEVICE, accelerator

import torchmix
from torchmix.dal.loop import Loop
from torchmix.dal.options import OPTIMISERS, Options
from torchmix.objectives.costs import OBJECTIVES as NAMES
from torchmix.support import machine
from torchmix.tasks import outputs

pytestmark = pytest.mark.filterwarnings("ignore:Not converged", "ignore:The run is under-resolved")
BRIEF = {"horizon": 0.1, "nx": 8, "ny": 16}  # each operation on the mock goes through Python
WORDS = [*QUICK, *(f"{key}={value}" for key, value in BRIEF.items()), "t_end=0.2", "threads=1"]
ON_DEVICE = f"device={DEVICE}"


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    """The best precision of the device, which exists for the length of the test."""
    with accelerator(float64=request.param == "float64"):
        yield request.param


@pytest.fixture
def command(cli, monkeypatch):
    """The command line, with a short movie."""
    monkeypatch.setattr(outputs, "_FRAMES", 2)
    return cli


def test_the_mock_refuses_what_a_device_refuses():
    with accelerator(float64=False):
        x = torch.tensor([1.0, 2.0], device=DEVICE)
        assert (x * x).cpu().tolist() == [1, 4] and x.long().cumsum(0).tolist() == [1, 3]
        for action, message in [
            (lambda: x + torch.ones(2), "same device"),
            (lambda: x.cumsum(0), "not deterministic"),
            (lambda: x.index_add(0, x.long() - 1, x), "not deterministic"),
            (x.double, "no float64"),
            (lambda: x.to("cpu", torch.float64), "no float64"),
            (x.numpy, "numpy"),
        ]:
            with pytest.raises((RuntimeError, TypeError), match=message):
                action()
        with pytest.raises(torchmix.InputError, match="dtype=float32"):
            small(device=DEVICE)


KINDS = [{"objective": name} for name in NAMES if name != "nusselt"] + [
    {"objective": "nusselt", "wall_density": "fixed", "control": "heating", "forcing_modes": 1},
    {"objective": "gain", "wall_density": "fixed", "walls": "free_slip", "control": "state"},
    {"objective": "mixnorm", "scheme": "staggered"},
    {"objective": "background", "scheme": "staggered"},
    {"objective": "energy", "scheme": "staggered"},
]


@pytest.mark.parametrize("keys", KINDS, ids=lambda keys: "-".join(map(str, keys.values())))
def test_the_cost_and_its_gradient_are_those_of_the_cpu(dtype, keys):
    host = small(**keys, dtype=dtype, kernels="torch", **BRIEF)
    problem, control = host.replace(device=DEVICE), host.random_control().detach()
    there, close = problem.random_control(), 1e4 * torch.finfo(host.dtype).eps
    assert problem(there).item() == pytest.approx(host(control).item(), rel=close)
    assert relative(gradient(problem, there).cpu(), gradient(host, control)) < close


@pytest.mark.parametrize(
    ("scheme", "options"),
    [("spectral", {"search": "global"}), ("spectral", {"starts": 2}), ("staggered", {})],
    ids=str,
)
def test_a_search_is_that_of_the_cpu(dtype, scheme, options):
    host = small(scheme=scheme, dtype=dtype, **BRIEF | {"nx": 12})
    expected, result = (
        torchmix.optimise(problem, tol=0.3, **options)
        for problem in (host, host.replace(device=DEVICE))
    )
    assert result.control.device.type == DEVICE and result.converged
    assert pytest.approx(expected.J, rel=1e-5) == result.J


def test_init_may_come_from_the_cpu(dtype):
    init, problem = small(**BRIEF).random_control(), small(dtype=dtype, device=DEVICE, **BRIEF)
    result = torchmix.optimise(problem, init=init, max_iters=0)
    assert relative(result.control.detach().cpu(), init.detach()) < 1e-6


@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_a_loop_resumes_bit_for_bit(dtype, optimiser):
    problem = small(dtype=dtype, device=DEVICE, **BRIEF)
    whole, cut, resumed = (
        Loop(problem, Options(optimiser=optimiser, max_iters=n, tol=1e-9)) for n in (4, 2, 4)
    )
    list(whole.run()), list(cut.run())
    torch.save(machine.moved(cut.state_dict(), "cpu"), buffer := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    assert len(list(resumed.run())) == 2 and resumed.history == whole.history


def test_a_run_moves_between_the_cpu_and_the_device(command):
    command(*WORDS, "tol=1e-9", "max_iters=2", "hydra.run.dir=run")
    with accelerator():
        command("resume=run", "max_iters=3", ON_DEVICE)
    command("resume=run", "max_iters=4", "device=cpu")
    whole = torchmix.optimise(small(ri=0.1, **BRIEF), tol=1e-9, max_iters=4)
    assert summary("run")["J"] == pytest.approx(whole.J, rel=1e-12)
    assert summary("run")["gradients"] == whole.gradients


def test_a_file_and_its_figures_need_no_float64(command):
    command(*WORDS, "max_iters=1", "hydra.run.dir=seed")
    words = ["init=seed", "task=simulate", "dtype=float32", "figures=true", "hydra.run.dir=run"]
    with accelerator(float64=False):
        command(*WORDS, ON_DEVICE, *words)
    for key in ("J", "V_end"):
        assert summary("run")[key] == pytest.approx(summary("seed")[key], rel=1e-4)
    assert {"optimum", "energetics"} <= {path.stem for path in Path("run").rglob("*.png")}


@pytest.mark.parametrize("scheme", ["spectral", "staggered"])
def test_a_simulation_is_that_of_the_cpu(dtype, scheme):
    host = small(scheme=scheme, dtype=dtype, **BRIEF)
    expected, result = (
        torchmix.simulate(problem, host.random_control(), 0.2)
        for problem in (host, host.replace(device=DEVICE))
    )
    assert result.summary["V_end"] == pytest.approx(expected.summary["V_end"], rel=1e-5)
    for name, field in expected.snapshots([0.15]).fields.items():
        assert result.snapshots([0.15]).fields[name] == pytest.approx(field, abs=1e-5)


def test_gradcheck_passes_or_asks_for_the_cpu(command, dtype):
    able = dtype == "float64"
    text = command(*WORDS, "task=gradcheck", f"dtype={dtype}", ON_DEVICE, ok=able).text
    assert ("Passed" if able else "device=cpu") in text


def test_the_random_numbers_of_a_device_are_resumed(command, monkeypatch):
    state, restored = torch.tensor([7], dtype=torch.uint8), []
    source = SimpleNamespace(
        get_rng_state=lambda _: state, set_rng_state=lambda saved, _: restored.append(saved)
    )
    monkeypatch.setattr(machine, "random_source", lambda _: source)
    command(*WORDS, "max_iters=1", "hydra.run.dir=run")
    command("resume=run", "max_iters=2")
    assert restored == [state]


def _stir(weight, x, y):
    return weight * (1 - y**2) * y / 10 + 0 * x, 0 * y


USES = {
    "base_flow": lambda weight: ({"base_flow": lambda y: weight * (1 - y**2)}, None),
    "density": lambda weight: ({"density": lambda x, y: -torch.tanh(weight * y)}, None),
    "velocity": lambda weight: ({}, partial(_stir, weight)),
    "forcing": lambda weight: ({"control": "wall"}, lambda x, t: (weight * t + 0 * x, 0 * x)),
    "cost": lambda weight: ({"objective": lambda flow: flow.mean(weight * flow.u**2)}, None),
}


@pytest.mark.parametrize(
    ("use", "problem_on", "weight_on"),
    [(use, DEVICE, DEVICE) for use in USES if use != "cost"]
    + [("base_flow", "cpu", DEVICE), ("cost", "cpu", DEVICE), ("cost", DEVICE, "cpu")],
)
def test_a_function_may_keep_its_tensors_on_either_device(dtype, use, problem_on, weight_on):
    def slope(problem_on, weight_on):
        weight = torch.full((1,), 1.5).to(weight_on).requires_grad_()
        keys, function = USES[use](weight)
        problem = small(**{"objective": "energy"} | keys | BRIEF, dtype=dtype, device=problem_on)
        problem(problem.control_from(function) if function else problem.random_control()).backward()
        return weight.grad.cpu()

    assert relative(slope(problem_on, weight_on), slope("cpu", "cpu")) < 1e-4  # in float32
