"""Recording episodes of feedback control, for the time series, movie and files of a run folder."""

import numpy as np
import torch
from torch import Tensor

from torchmix.controls import Control
from torchmix.controls.forcing import Forcing
from torchmix.feedback.episodes import Episodes
from torchmix.grid.samples import Samples
from torchmix.schemes.snapshots import PICTURE_POINTS, Camera
from torchmix.solver.stepping import SteppedFlow
from torchmix.storage.arrays import Series
from torchmix.support import machine

_FRAMES = 101
_SAMPLES = 8  # samples in time of each action, so that cubics through them follow its linear ramp


def check_forcing_fits(episodes: Episodes) -> None:
    """Raise before training if there is too little memory to write an episode's forcing.npz."""
    problem, space = episodes.problem, episodes.problem.space
    assert isinstance(space, Forcing)
    keys = {"action_interval": episodes.interval, "horizon": problem.physics.horizon}
    remedy = "raise action_interval, or lower horizon or forcing_k"
    machine.check_fits(space.file, space.bytes_to_write(_SAMPLES * episodes.length), keys, remedy)


class EpisodeRecord:
    """An observer for `Episodes.run`, which records a batch of controlled flows as they evolve.

    It keeps time series averaged over the batch, and the snapshots and actions of its first flow.

    Attributes:
        first: the batch's first flow, at t = 0.
        last: the same flow at the latest time seen.
    """

    def __init__(self, episodes: Episodes) -> None:
        self._episodes, self._camera = episodes, Camera(episodes.problem.scheme, PICTURE_POINTS)
        self._shown = set(np.linspace(0, episodes.length, _FRAMES).round().tolist())
        self._rows: list[dict[str, float]] = []
        self._frames: list[Samples] = []
        self._actions: list[Tensor] = []

    def __call__(self, flow: SteppedFlow) -> None:
        self.last, physics = flow[0], self._episodes.problem.physics
        if not self._rows:
            self.first = self.last
        if len(self._rows) in self._shown:
            self._frames.append(self._camera.take([(flow.t, flow._state)]))
        if (action := self.last._acts.last) is not None:
            self._actions.append(action[0])
        curves = {"K": flow.kinetic_energy(), "variance": flow.sobolev(0)}
        curves["mixnorm_sq"] = flow.sobolev(1)
        if physics.fixed and physics.drop:
            curves["nusselt"] = flow.nusselt()
        means = {name: float(values.mean()) for name, values in curves.items()}
        self._rows.append({"t": len(self._rows) * self._episodes.interval} | means)

    @property
    def series(self) -> Series:
        """Time series averaged over the batch: t, K, variance, mixnorm_sq, and nusselt if any."""
        return {name: np.array([row[name] for row in self._rows]) for name in self._rows[0]}

    @property
    def film(self) -> Samples:
        """Up to 101 evenly spaced snapshots of the batch's first flow, for the movie."""
        return Samples.joined(self._frames)

    def forcing(self) -> tuple[Control, Tensor]:
        """The actions on the batch's first flow, as an open-loop forcing that can be replayed.

        Returns the `Control` that interprets the forcing, and the forcing's tensor.
        """
        problem, ends = self._episodes.problem, torch.stack(self._actions)
        before = torch.cat([0 * ends[:1], ends[:-1]])
        shares = problem.scheme.cast(torch.arange(1, _SAMPLES + 1) / _SAMPLES)[:, None, None]
        lines = (before[:, None] + shares * (ends - before)[:, None]).flatten(0, 1)
        times = np.linspace(0, problem.physics.horizon, len(lines) + 1).tolist()
        space = problem.on_same_grid(forcing_times=tuple(times)).space
        assert isinstance(space, Forcing)
        return space, space.from_actions(torch.cat([before[:1], lines])[None])[0]
