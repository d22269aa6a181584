"""Programs written against each release still run, and get the same numbers."""

import json
import re

import numpy as np
import probes
import pytest
import torch
import yaml

import torchmix
from torchmix.physics import Physics

SURFACES = {r: json.loads((path / "surface.json").read_text()) for r, path in probes.DATA.items()}
EXAMPLES = {  # one that two releases share runs once, as the earlier one's
    code: f"{release}-{n}"
    for release, path in reversed(probes.DATA.items())
    for n, code in enumerate(
        re.findall(r"```python\n(.*?)```", (path / "python.txt").read_text("utf-8"), re.S)
    )
}


def each(part):
    return [(release, name) for release, surface in SURFACES.items() for name in surface[part]]


@pytest.fixture(params=SURFACES)
def surface(request):
    return SURFACES[request.param]


@pytest.fixture(scope="module")
def objects():
    return probes.objects(list(SURFACES)[-1])


def assert_takes(function, released):
    """Every call that suited the `released` parameters suits `function`, and means the same."""
    present = probes.parameters(function)
    by_name = {name: (kind, default) for name, kind, default in present}
    takes_any = any(kind == "VAR_KEYWORD" for _, kind, _ in present)
    for position, (name, kind, default) in enumerate(released):
        if kind == "POSITIONAL_OR_KEYWORD":
            assert present[position][:2] == [name, kind], (function, name)
        if name in by_name:
            assert default in (None, by_name[name][1]), (function, name)
        else:
            assert takes_any, (function, name)
    required = {name for name, kind, default in present if default is None and "VAR" not in kind}
    assert required <= {name for name, _, default in released if default is None}, function


@pytest.mark.filterwarnings("ignore:The run is under-resolved")
@pytest.mark.parametrize(
    "example",
    [  # the later ones are near to today's, which test_docs.py runs
        pytest.param(code, id=name, marks=[] if "b6d47aa" in name else [pytest.mark.slow])
        for code, name in EXAMPLES.items()
    ],
)
def test_example(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "assert " in example
    exec(example, {"__name__": "example"})


def test_names_are_still_exported(surface):
    assert set(surface["all"]) <= set(torchmix.__all__) <= set(dir(torchmix))


@pytest.mark.parametrize(("release", "name"), each("calls"))
def test_arguments(release, name):
    function = Physics if name == "Physics" else getattr(torchmix, name)
    assert_takes(function, SURFACES[release]["calls"][name])


@pytest.mark.parametrize(("release", "name"), each("members"))
def test_methods_and_attributes(objects, release, name):
    thing, members = objects[name], SURFACES[release]["members"][name]
    has = thing.__contains__ if isinstance(thing, dict) else lambda member: hasattr(thing, member)
    assert [member for member in members if not has(member)] == []
    for member, released in members.items():
        if released is not None and member != "control_from":  # which has a test of its own
            assert_takes(getattr(thing, member), released)


def test_control_from_takes_u_and_v_by_name(objects):
    problem = objects["Problem"]
    u, v = torch.rand(2, 9, 8, generator=torch.Generator().manual_seed(0))
    expected = problem.control_from(u, v)
    assert torch.equal(problem.control_from(u, v=v), expected)
    assert torch.equal(problem.control_from(v=v, u=u), expected)


def test_errors_are_caught_as_before(surface):
    for name, bases in surface["errors"].items():
        assert {base.__name__ for base in getattr(torchmix, name).__mro__} >= set(bases)


def test_every_key_keeps_its_default(cli, surface):
    shown = yaml.safe_load(cli("--cfg", "job").text)
    assert {key: shown[key] for key in surface["keys"]} == surface["keys"]


@pytest.mark.filterwarnings("ignore:.*unused with control=initial")
def test_keys_are_still_keyword_arguments_with_those_defaults(surface):
    keys = {key: surface["keys"][key] for key in surface["members"]["Problem.describe()"]}
    problem = torchmix.Problem(**keys, device="cpu", memory_gb=2.0)
    assert problem.describe() == torchmix.Problem().describe()
    assert problem.memory_gb == torchmix.Problem().memory_gb
    names = ("optimiser", "tol", "max_iters", "seed", "search", "starts")
    small = torchmix.Problem(**probes.SMALL | {"nx": 16, "ny": 24})
    result = torchmix.optimise(small, **{name: surface["keys"][name] for name in names})
    assert result.history == torchmix.optimise(small).history


@pytest.mark.filterwarnings("ignore::UserWarning")  # of grids and steps that are coarse on purpose
@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r, names in probes.PROBES.items() for name in names]
)
def test_a_probe_gives_the_same_numbers(release, name):
    """Round-off may differ, and nothing else."""
    with np.load(probes.DATA[release] / "numbers.npz") as recorded:
        for key, found in probes.numbers(release, name).items():
            released = recorded[f"{name}/{key}"]
            assert (found.shape, found.dtype) == (released.shape, released.dtype), key
            if released.dtype.kind in "bi":
                assert np.array_equal(found, released), key
                continue
            tolerance = 1e-4 if "float32" in (name, released.dtype.name) else 1e-9
            assert np.abs(found - released).max() <= tolerance * np.abs(released).max(), key
