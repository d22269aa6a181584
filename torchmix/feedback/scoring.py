"""What a trained policy is worth: on starts that it has not seen, and on a finer grid."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from torchmix.dal.ladder import finer
from torchmix.feedback.episodes import Episodes, FlowCallback
from torchmix.feedback.starts import moved
from torchmix.feedback.training import FINER, Feedback, Training
from torchmix.problem import Problem
from torchmix.solver.consistency import refuse_transforms
from torchmix.support import checks, isolation
from torchmix.support.errors import UnknownKeyError

_OF_GAIN, _LEAST, _MOST = 0.1, 1e-3, 1e-2  # J may move by a share of the gain, within these of J


@dataclass(frozen=True)
class Trained:
    """A policy. Each J is the mean over the unseen starts of a column of `costs`."""

    policy: nn.Module = field(repr=False)
    episodes: Episodes = field(repr=False)
    history: list[dict[str, float]] = field(repr=False)
    costs: dict[str, Tensor] = field(repr=False)
    J: float
    J_uncontrolled: float
    J_finer: float

    @property
    def confirmed(self) -> bool:
        """Whether the finer grid agrees."""
        size, gain = max(abs(self.J), abs(self.J_uncontrolled)), abs(self.J - self.J_uncontrolled)
        return abs(self.J_finer - self.J) <= min(max(_OF_GAIN * gain, _LEAST * size), _MOST * size)


def score(training: Training, observer: Callable[[str], FlowCallback | None]) -> Trained:
    """`observer` gives one for the episodes behind each J, by its name."""
    episodes, policy = training.episodes, training.policy.eval()
    start = training.keys.draw(episodes.problem, range(training.keys.test_starts))
    fine = episodes.on(finer(episodes.problem, FINER))
    costs = {
        "J": episodes.run(policy, start, observer("J")),
        "J_uncontrolled": episodes.run(None, start, observer("J_uncontrolled")),
        "J_finer": fine.run(policy, moved(start, fine.problem), observer("J_finer")),
    }
    means = {name: float(each.mean()) for name, each in costs.items()}
    found = Trained(policy, episodes, training.history, costs, **means)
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
def train(problem: Problem, *, seed: int = 0, **keys: Any) -> Trained:
    """Train a policy for a problem with a forcing, and score it. docs/training.md has the keys.

    `policy=` may be your own module. A copy of it is trained. `k0=` is the energy of the starts.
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
    for _ in training.run():
        pass
    return score(training, lambda name: None)
