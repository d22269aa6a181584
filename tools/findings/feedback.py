"""Print the tables and draw the figure of docs/findings/feedback.md.

Run the two sweeps that the page names first, in the same folder.
"""

import itertools
import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from common import publish, remembered, runs, table

from torchmix.feedback.episodes import Episodes
from torchmix.feedback.starts import Starts
from torchmix.feedback.training import UNSEEN
from torchmix.plots import style

TESTS, UPDATES = 32, 80
RIVALS = {"feedback": "feedback", "fixed": "best fixed forcing", "wave": "best travelling wave"}


def key(run, name):
    return run.summary["settings"][name]


def starts(run, episodes, seeds):
    return Starts.among(run.summary["settings"]).draw(episodes.problem, seeds)


def changed(episodes, actuators, **keys):
    """A copy of `episodes`, with the settings in `actuators` and the problem's `keys` replaced."""
    problem, actuators = episodes.problem.replace(**keys), replace(episodes.actuators, **actuators)
    return Episodes(problem, episodes.sensors, actuators, episodes.clock)


def sharper(run):
    """Nu from the first start, with heaters as sharp as FluidGym's, and sampled as it does."""
    episodes = changed(run.episodes, {"actuator_edge": 0.1}, nx=128, ny=48, dt=1 / 24, forcing_k=63)
    sampled = []
    J = episodes.run(run.policy, starts(run, episodes, [0]), lambda f: sampled.append(f.nusselt()))
    return {"J": float(J), "sampled": float(torch.cat(sampled[1:]).mean())}


def input_power(flow):
    return flow._scheme.wall_stress(flow._state) / flow.re


def played(episodes, start, rule):
    """J and the mean power from each start, if rule(n, flow) gives action number n."""
    flow, work = start, 0
    for n in range(episodes.length):
        flow, part = episodes.step(flow, rule(n, flow), input_power)
        work = work + part
    return episodes.problem.objective.terminal(flow), work / flow.t


def scaled(actions, episodes, start, power):
    """A rule for `played` that applies `actions`, scaled to the mean power `power`."""
    for _ in range(8):
        share = float(played(episodes, start, lambda n, _, a=actions: a[n])[1].mean()) / power
        actions = actions / math.sqrt(share)
        if abs(share - 1) < 0.02:
            return lambda n, _: actions[n]
    raise RuntimeError("No size of this forcing takes that power.")


def twice(actions):
    """A batch of four copies of `actions`, the last two shifted by half the period along x.

    It goes with the starts [0, 1, 0, 1]: each start meets both phases, which cancels most luck.
    """
    return torch.cat([actions, actions, *[actions.roll(actions.shape[-1] // 2, -1)] * 2], 1)


def wave(episodes, m, speed, sign):
    """The actions of a travelling wave on both walls, m to a period, ramped up over unit time."""
    t = episodes.interval * torch.arange(1, episodes.length + 1)[:, None, None, None]
    k, angle = 2 * m, 2 * math.pi * m * torch.arange(16) / 16
    size = episodes.actuators.action_limit * t.clamp(max=1) * torch.tensor([[1], [sign]])
    return size * torch.cos(angle - k * speed * t)


@torch.no_grad()
def best_wave(run, episodes, power):
    """The (m, speed, sign) of the travelling wave that gives the lowest J at this mean power."""
    start, tried = starts(run, episodes, [UNSEEN, UNSEEN + 1] * 2), {}

    def attempt(*shape):
        rule = scaled(wave(episodes, *shape), episodes, start[0], power)
        flipped = torch.tensor([1, 1, -1, -1])[:, None, None]  # as in `twice`, for any m
        tried[shape] = played(episodes, start, lambda n, f: flipped * rule(n, f))[0].mean()

    for shape in itertools.product((1, 2), (0.0, 0.2, 0.4, 0.6, 0.8), (1, -1)):
        attempt(*shape)
    for step in (0.1, 0.05):
        m, speed, sign = min(tried, key=tried.get)
        attempt(m, speed - step, sign)
        attempt(m, speed + step, sign)
    return min(tried, key=tried.get)


def best_fixed(run, episodes, power, shape):
    """A table of commands, trained by Adam from the best wave, with a penalty off the power."""
    count, limit = episodes.commands[-1], episodes.actuators.action_limit
    commands = wave(episodes, *shape)[:, 0, :, :: 16 // count] / limit
    commands += 0.1 * torch.randn(commands.shape, generator=torch.Generator().manual_seed(0))
    adam = torch.optim.Adam([commands.requires_grad_()], 0.15)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, UPDATES)
    for update in range(UPDATES):
        start = starts(run, episodes, [UNSEEN + 2 * update, UNSEEN + 2 * update + 1] * 2)
        actions = twice(episodes.actuators.action(episodes.problem, commands)[:, None])
        J, used = played(episodes, start, lambda n, _, a=actions: a[n])
        adam.zero_grad()
        (J.mean().log() + 0.3 * (used.mean() / power - 1) ** 2).backward()
        adam.step()
        schedule.step()
        with torch.no_grad():
            commands.clamp_(-1, 1)
    return commands.detach()


def rivals(run):
    """J from each unseen start, and the mean power, of each way to move the walls."""
    whole, often, found = run.episodes, {"action_interval": 0.25}, {}
    start, coarse = starts(run, whole, range(TESTS)), {"nx": 96, "ny": 40, "dt": 0.05}

    @torch.no_grad()
    def test(name, episodes, rule=None, actions=None):
        J, power = played(episodes, start, rule or scaled(actions, episodes, start, wanted))
        found[name] = {"J": J.tolist(), "power": float(power.mean())}

    test("free", whole, lambda n, flow: None)
    test("feedback", whole, lambda n, flow: whole.act(run.policy, flow))
    wanted = found["feedback"]["power"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run is under-resolved")
        shape = best_wave(run, changed(whole, often, **coarse), wanted)
        commands = best_fixed(run, changed(whole, {}, **coarse), wanted, shape)
    smooth = changed(whole, often)
    test("wave", smooth, actions=wave(smooth, *shape))
    test("fixed", whole, actions=whole.actuators.action(whole.problem, commands)[:, None])
    return found | {"shape": shape}


def gain(found, name, other="free"):
    """How far J is below the other's, in per cent of the uncontrolled J, and the standard error."""
    gains = 100 * np.subtract(found[other]["J"], found[name]["J"]) / np.mean(found["free"]["J"])
    return gains.mean(), gains.std(ddof=1) / math.sqrt(len(gains))


heated = runs("outputs/convection")
names = "J", "J_uncontrolled", "J_finer"
table(["seed", *names], [(key(run, "seed"), *map(run.summary.get, names)) for run in heated])
print(
    "Sharper heaters:", remembered(heated[0].folder / "sharper.json", partial(sharper, heated[0]))
)
print("The preset's, from that start:", heated[0].summary["J_first"])

mixed, rows = {}, []
for run in runs("outputs/mixing"):
    case = key(run, "action_limit"), key(run, "k0")
    mixed[case] = found = remembered(run.folder / "rivals.json", partial(rivals, run))
    gains = [gain(found, name) for name in RIVALS] + [gain(found, "feedback", "fixed")]
    powers = " ".join(f"{found[name]['power']:.2e}" for name in RIVALS)
    moved = abs(run.summary["J_finer"] / run.summary["J"] - 1)
    shown = [f"{mean:.1f} +- {error:.1f}" for mean, error in gains]
    rows.append((*case, np.mean(found["free"]["J"]), *shown, powers, found["shape"], moved))
table(["limit", "k0", "J", *RIVALS, "lead", "powers", "wave", "finer"], sorted(rows))

figure, ((nusselt, *axes),) = style.panels(1, 3, 4, 3.5)
for run in heated:
    nusselt.plot(run.series["t"], run.series["nusselt"], color=style.COLOURS[0], linewidth=1)
nusselt.plot(heated[0].series["t"], heated[0].series["nusselt_uncontrolled"], "--", color="0.4")
nusselt.text(390, 4.8, "uncontrolled", ha="right", color="0.4")
nusselt.text(390, 3.7, "feedback", ha="right", color=style.COLOURS[0])
nusselt.set(xlabel="$t$", ylabel="Nu", xlim=(0, 400), title="convection")
for panel, limit in zip(axes, sorted({limit for limit, _ in mixed}), strict=True):
    energies = sorted(k0 for own, k0 in mixed if own == limit)
    for (name, label), colour, marker in zip(RIVALS.items(), style.COLOURS, "os^", strict=False):
        means, errors = np.transpose([gain(mixed[limit, k0], name) for k0 in energies])
        panel.errorbar(energies, means, errors, color=colour, marker=marker, label=label)
    panel.set(xscale="log", xlabel="energy of the start", ylabel="fall in $J$, per cent")
    panel.set(title=f"mixing, with wall speeds to {limit:g}", ylim=(-1, 23))
axes[0].legend(fontsize="small")
publish(figure, "feedback")
