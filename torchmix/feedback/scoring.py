"""`train` and its result: a feedback policy, scored on unseen starts and on a finer grid."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor, nn

from torchmix.analysis.evolution import problem_attributes
from torchmix.analysis.progress import progress_bar
from torchmix.dal.ladder import finer
from torchmix.feedback.episodes import Episodes, FlowCallback
from torchmix.feedback.record import EpisodeRecord
from torchmix.feedback.starts import moved
from torchmix.feedback.training import FINER, Feedback, Training
from torchmix.grid import labelled
from torchmix.problem import Problem
from torchmix.solver.consistency import refuse_transforms
from torchmix.storage.arrays import Series
from torchmix.support import checks, isolation
from torchmix.support.errors import InputError, UnknownKeyError

if TYPE_CHECKING:
    from torchmix.drawing.figures import Figures
    from torchmix.plots.run import Makers

# On a finer grid, J may change by a share of the policy's gain, kept between two shares of J.
_OF_GAIN, _LEAST, _MOST = 0.1, 1e-3, 1e-2
_FORCING_TIMES = 1000  # the most times in the figure of the forcing, which has fewer pixels


@dataclass(frozen=True)
class Trained:
    """A trained feedback policy and its scores, as `train` returns them.

    The scores come from test episodes, whose initial flows were not used in the training.

    Attributes:
        policy: the trained module, which maps the sensors' readings to the actuators' commands.
        episodes: the problem with its sensors and actuators, on which the policy can be run.
        history: a dict for each update: `J` over its window of actions, the time `t` at which that
            window ended, and the norm of the `gradient`.
        costs: "J", "J_uncontrolled" and "J_finer" of each test episode, as tensors of shape
            (test_starts,).
        J: the mean objective of the test episodes, with the policy.
        J_uncontrolled: the same mean without any control.
        J_finer: the same mean with the policy, on a grid that is a third finer along each axis.

    Examples:
        >>> keys = dict(re=50, pe=50, delta=0.3, lx=3, horizon=0.2, nx=16, ny=24, dt=0.1)
        >>> problem = torchmix.Problem("energy", control="wall", forcing_modes=1, **keys)
        >>> trained = torchmix.train(
        ...     problem, sensors=4, actuators=4, action_interval=0.1, updates=0, test_starts=2
        ... )
        >>> trained.costs["J"].shape
        torch.Size([2])
    """

    policy: nn.Module = field(repr=False)
    episodes: Episodes = field(repr=False)
    history: list[dict[str, float]] = field(repr=False)
    costs: dict[str, Tensor] = field(repr=False)
    J: float
    J_uncontrolled: float
    J_finer: float
    _keys: Feedback | None = field(default=None, repr=False)  # an older pickle lacks them

    def __repr__(self) -> str:
        return (
            f"Trained(J={self.J:.6g}, J_uncontrolled={self.J_uncontrolled:.6g}, "
            f"J_finer={self.J_finer:.6g}, confirmed={self.confirmed}, updates={len(self.history)})"
        )

    @isolation.eager
    def plot(self) -> "Figures":
        """Run the test episodes again, and draw the figures that `task=feedback` writes.

        Returns:
            The figures by name: `snapshots` and `forcing` of the first test episode; `episode`,
                the mean curves with and without the policy; and `training`, if there were updates.

        Raises:
            InputError: if this object was pickled by a release that did not keep its test starts.
        """
        from torchmix.drawing.figures import Figures

        if self._keys is None:
            raise InputError(
                "This result was saved without its test starts: to draw it, make it anew with "
                "train(problem, policy=trained.policy, updates=0, ...)."
            )
        return Figures.drawn(replayed_figures(self.policy, self.episodes, self._keys, self.history))

    def to_xarray(self) -> Any:
        """Copy the history of the training and the test scores into an `xarray.Dataset`.

        Returns:
            `J`, `J_uncontrolled` and `J_finer` along `start`; and `J_window`, `window_end` and
                `gradient` along `update`, which counts from 1. The attributes are the problem's
                keys, the three mean scores, and `confirmed`.

        Raises:
            InputError: if xarray is not installed.
        """
        names = {"J_window": "J", "window_end": "t", "gradient": "gradient"}
        columns = {new: [row[old] for row in self.history] for new, old in names.items()}
        history = labelled.dataset(columns, {"update": np.arange(1, len(self.history) + 1)})
        scores = {name: getattr(self, name) for name in (*self.costs, "confirmed")}
        attributes = problem_attributes(self.episodes.problem) | scores
        return labelled.table(self.costs, "start", attributes).assign(history.data_vars)

    @property
    def confirmed(self) -> bool:
        """Whether `J_finer` agrees with `J`, to a tenth of the change that the policy makes in J.

        That tolerance is kept between 0.1% and 1% of the larger of J and `J_uncontrolled`.
        """
        size, gain = max(abs(self.J), abs(self.J_uncontrolled)), abs(self.J - self.J_uncontrolled)
        return abs(self.J_finer - self.J) <= min(max(_OF_GAIN * gain, _LEAST * size), _MOST * size)


def paired_series(controlled: EpisodeRecord, uncontrolled: EpisodeRecord) -> Series:
    """Merge the mean time series of episodes with and without a policy into one dict.

    The names of those without the policy end in `_uncontrolled`. They share the times `t`.
    """
    others = {f"{name}_uncontrolled": x for name, x in uncontrolled.series.items() if name != "t"}
    return controlled.series | others


def policy_figures(
    episodes: Episodes,
    history: list[dict[str, float]],
    starts: int,
    controlled: EpisodeRecord,
    uncontrolled: EpisodeRecord,
) -> "Makers":
    """The functions that draw a policy's figures, from records of its `starts` test episodes."""
    from torchmix.plots import feedback
    from torchmix.plots.run import forcing_figure

    physics, series = episodes.problem.physics, paired_series(controlled, uncontrolled)
    lx, ri, end = physics.lx, physics.numbers.ri, physics.horizon
    space, control = controlled.forcing()
    forcing = space.film(control, np.linspace(0, end, min(2 * episodes.length, _FORCING_TIMES) + 1))
    assert forcing
    makers: Makers = {
        "snapshots": partial(
            feedback.outcome_figure, controlled.film, uncontrolled.film, lx, ri, end
        ),
        "forcing": partial(forcing_figure, forcing, series, lx),
        "episode": partial(feedback.episode_figure, series, starts),
    }
    if history:
        makers["training"] = partial(feedback.training_figure, history)
    return makers


@isolation.without_grad
def replayed_figures(
    policy: nn.Module, episodes: Episodes, keys: Feedback, history: list[dict[str, float]]
) -> "Makers":
    """Rerun the test episodes with and without a policy; return functions that draw the figures."""
    start = keys.draw(episodes.problem, range(keys.test_starts))
    controlled, uncontrolled = EpisodeRecord(episodes), EpisodeRecord(episodes)
    episodes.run(policy, start, controlled)
    episodes.run(None, start, uncontrolled)
    return policy_figures(episodes, history, keys.test_starts, controlled, uncontrolled)


def score(training: Training, observer: Callable[[str], FlowCallback | None]) -> Trained:
    """Run the test episodes with the policy, without it, and with it on a finer grid.

    `observer` is called with "J", "J_uncontrolled" or "J_finer" before each of the three, and
    returns a function to be shown each flow of those episodes, or None. It warns if the finer grid
    disagrees, or if the trained policy does worse than no control.
    """
    episodes, policy = training.episodes, training.policy.eval()
    start = training.keys.draw(episodes.problem, range(training.keys.test_starts))
    fine = episodes.on(finer(episodes.problem, FINER))
    costs = {
        "J": episodes.run(policy, start, observer("J")),
        "J_uncontrolled": episodes.run(None, start, observer("J_uncontrolled")),
        "J_finer": fine.run(policy, moved(start, fine.problem), observer("J_finer")),
    }
    means = {name: float(each.mean()) for name, each in costs.items()}
    found = Trained(policy, episodes, training.history, costs, **means, _keys=training.keys)
    if not found.confirmed:
        grid = " ".join(f"{name}={count}" for name, count in fine.problem.grid.sizes.items())
        warnings.warn(
            f"A finer grid does not confirm J = {found.J:.5g}: it gives {found.J_finer:.5g}. Try "
            f"{grid}; or if the flow is chaotic, more test_starts.",
            stacklevel=3,
        )
    if training.history and (found.J - found.J_uncontrolled) * (-1) ** episodes.maximise > 0:
        warnings.warn(
            "The policy does worse than no control: try more updates, another window, or a lower "
            "learning_rate.",
            stacklevel=3,
        )
    return found


@isolation.eager
def train(problem: Problem, *, seed: int = 0, progress: bool = True, **keys: Any) -> Trained:
    """Train a feedback policy by backpropagation through the solver, and score it on new starts.

    It warns if a finer grid does not confirm the score, or the policy does worse than no control.

    Args:
        problem: the flow and the objective. Its `control` must be a forcing, such as "wall",
            "force" or "heating", through which the policy acts.
        seed: the seed of the initial weights and of the flows that are trained on.
        progress: False hides the bar that a terminal or a notebook shows during a long call.
        **keys: the keys of the sensors, the actuators, the starts and the training, which
            docs/training.md describes. `policy` may be your own module, of which a copy is
            trained. `k0` is the energy of the noise in the starts.

    Returns:
        The policy, the history of its training, and its scores.

    Raises:
        InputError: if a key is unknown or not valid, or the problem has no forcing.
        DivergenceError: if a flow blows up.

    Examples:
        >>> keys = dict(re=50, pe=50, delta=0.3, lx=3, horizon=0.2, nx=16, ny=24, dt=0.1)
        >>> problem = torchmix.Problem("energy", control="wall", forcing_modes=1, **keys)
        >>> trained = torchmix.train(
        ...     problem, sensors=4, actuators=4, action_interval=0.1, updates=1, test_starts=2
        ... )
        >>> len(trained.history)
        1
    """
    refuse_transforms("train")
    if "k0" in keys:
        problem = problem.replace(k0=keys.pop("k0"))
    UnknownKeyError.check("train", keys, Feedback.keys(), "The physics and the grid go to Problem.")
    feedback, physics = Feedback(**copy.deepcopy(keys)), problem.physics
    suited = feedback.suited({"control": physics.control, "forcing_rms": physics.forcing_rms})
    with feedback.naming_action_limit():
        problem = problem.replace(**suited)
    training = Training(problem, feedback, checks.integer("seed", seed, 0, 2**32))
    scored = 3 * (training.episodes.length + 1)  # flows that `score` shows to its observers
    window = min(feedback.window, training.episodes.length)  # the bar counts actions
    with progress_bar(progress, "training", total=window * feedback.updates + scored) as report:
        for number, values in enumerate(training.run(), start=1):
            report(window * number, f"update {number}, J = {values['J']:.5g}")
        done = count(window * feedback.updates + 1)
        return score(training, lambda name: lambda flow: report(next(done), f"scoring {name}"))
