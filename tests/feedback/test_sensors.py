"""The sensors, actuators and random initial flows of feedback control."""

import math

import pytest
import torch
from helpers import relative, small

from torchmix import InputError
from torchmix.feedback.devices import Actuators, Sensors
from torchmix.feedback.starts import Starts, moved

pytestmark = pytest.mark.filterwarnings("ignore:The run is under", "ignore:The flow is too strong")
KINDS = {
    "wall": {"control": "wall"},
    "force": {"control": "force"},
    "heating": {"control": "heating", "wall_density": "fixed"},
}
BOXES = {"2D": {}, "3D": {"lz": 2.0, "nz": 6}}


def forced(kind="heating", **keys):
    return small(**KINDS[kind] | {"forcing_k": 4.5, "nx": 12, "ny": 16} | keys)


@pytest.mark.parametrize("box", BOXES)
def test_sensors_read_the_fields_at_their_points(box):
    problem = forced(**BOXES[box])
    field = (flow := problem.advance(Starts().draw(problem, [3]), 0.3)).samples()
    rows, counts = [40, 200], [n // 2 for n in field.u.shape[::-2]]
    sensors = Sensors(
        sensors=counts[0],
        sensors_z=counts[-1],
        sensor_heights=field.y[rows].tolist(),
        sensor_fields=["rho", "v"],
    )
    wanted = torch.cat([part.movedim(-2, 0)[rows] for part in (field.rho, field.v)])[..., 1::2]
    wanted = wanted[:, 1::2] if BOXES[box] else wanted
    assert wanted.shape == sensors.shape(problem)
    assert relative(sensors.read(flow)[0], wanted) < 1e-12


def test_heaters_follow_their_rule_and_blend_at_their_edges():
    problem = forced(nx=192, forcing_k=200, dt=0.05, forcing_rms=1)
    keys = {"actuator_walls": "bottom", "actuator_edge": 0.25, "action_limit": 0.75}
    heaters = Actuators(actuators=3, zero_mean=True, **keys)
    commands = torch.tensor([[[4.0, 1, -2]], [[0.5, 0.5, 0.2]]], dtype=torch.float64)
    levels = torch.tensor([[0.75, 0, -0.75], [0.075, 0.075, -0.15]], dtype=torch.float64)
    assert relative(heaters.limited(problem, commands)[:, 0], levels) < 1e-14
    action = heaters.action(problem, commands)
    x = torch.arange(action.shape[-1], dtype=torch.float64) * 3 / action.shape[-1]
    step = ((x - x.round()) / 0.5 + 0.5).clamp(0, 1)
    left, right = (levels[:, (x.round().long() - n) % 3] for n in (1, 0))
    assert (action[:, 0] - left.lerp(right, step**2 * (3 - 2 * step))).abs().max() < 1e-3
    assert not action[:, 1].any()


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_shifted_command_gives_shifted_readings(kind, box):
    problem = forced(kind, **BOXES[box])
    actuators, sensors = Actuators(actuators=3, actuators_z=2), Sensors(sensors=3, sensors_z=2)
    generator = torch.Generator().manual_seed(0)
    command = torch.randn(actuators.shape(problem), generator=generator, dtype=torch.float64)
    action = actuators.action(
        problem, torch.stack([command, command.roll((1, 1), (-1, -1 - bool(BOXES[box])))])
    )
    first, second = sensors.read(problem.advance(problem.start(), 0.2, action))
    assert (
        relative(first.roll((1, 1), (-1, -1 - bool(BOXES[box]))), second)
        < 1e-11
        < 1e-5
        < relative(first, second)
    )


@pytest.mark.parametrize("kind", ["wall", "heating"])
def test_a_start_depends_on_its_seed_alone(kind):
    problem, starts = forced(kind), Starts(spin_up=0.3, start_noise=1e-3)
    batch = starts.draw(problem, [5, 6])
    assert batch.t == 0 and relative(batch.u[:1], batch.u[1:]) > 0.5
    assert relative(starts.draw(problem, [6]).rho, batch.rho[1:]) < 1e-12
    finer = moved(batch, forced(kind, nx=20, ny=24))
    sensors = Sensors(sensor_fields=["v", "rho"])  # the bases of the mean of u are not nested
    assert relative(sensors.read(finer), sensors.read(batch)) < 1e-11


def test_a_spin_up_is_the_flow_itself():
    problem = forced()
    flow = problem.advance(Starts(start_shift=False).draw(problem, [1]), 0.4)
    start = Starts(start_shift=False, spin_up=0.4).draw(problem, [1])
    assert relative(start.rho, flow.rho) < 1e-12 and relative(start.u, flow.u) < 1e-12


def test_start_waves_holds_the_energy():
    problem = forced().replace(k0=0.02)
    energies = problem.scheme.energies(Starts(start_waves=2).draw(problem, [0])._state)[0]
    assert math.isclose(energies.sum(), 0.02) and math.isclose(energies[2], 0.99 * 0.02)


@pytest.mark.parametrize(
    "call, said",
    [
        (lambda: Sensors(sensor_heights=[0, 2]), "sensor_heights=2"),
        (lambda: Sensors(sensor_fields="w").read(forced().start()), "give lz"),
        (lambda: Actuators().shape(small()), "control=wall"),
        (lambda: Actuators().action(forced(), torch.zeros(1, 12)), r"\(2, 12\)"),
        (lambda: Starts(start_waves=9).draw(forced(), [0]), "raise nx"),
    ],
)
def test_refusals(call, said):
    with pytest.raises(InputError, match=said):
        call()
