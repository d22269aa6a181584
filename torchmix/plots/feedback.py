"""The figures of a feedback policy: its training, and its episodes beside uncontrolled ones."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torchmix.grid.samples import Samples
from torchmix.plots.style import COLOURS, TITLE, field_pairs, panels
from torchmix.schemes.snapshots import Picture
from torchmix.storage.arrays import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVES = {"K": "kinetic energy $K$", "variance": "variance", "mixnorm_sq": "mix-norm, squared"}


def outcome_figure(
    controlled: Samples, uncontrolled: Samples, lx: float, ri: float, end: float
) -> Figure:
    """Draw an episode's start, and its fields at the time `end` without and with the policy."""
    rows = []
    for label, snapshots, n in (
        ("start", uncontrolled, 0),
        (f"uncontrolled, t = {end:g}", uncontrolled, -1),
        (f"controlled, t = {end:g}", controlled, -1),
    ):
        fields = snapshots.side(lx).fields
        vorticity = Picture(fields["vorticity"][n], title=r"vorticity $\omega / \omega_c$")
        rows.append((label, vorticity, fields["rho"][n]))
    return field_pairs(rows, lx, None, ri)


def training_figure(history: list[dict[str, float]]) -> Figure:
    """Draw J and the norm of the gradient at each update of a policy's training.

    Each J is over the stretch of an episode that its update used, and is darker the later in the
    episode that stretch ended.
    """
    figure, ((scores, slopes),) = panels(1, 2, 5, 3.6)
    updates, ends = range(1, len(history) + 1), [row["t"] for row in history]
    scores.scatter(updates, [row["J"] for row in history], 9, ends, vmin=0, cmap="viridis_r")
    scores.set(xlabel="update", ylabel="$J$ of the window")
    scores.set_title("darker is later in its episode" * (len(set(ends)) > 1), **TITLE)
    sizes = [row["gradient"] for row in history]
    slopes.plot(updates, sizes, ".", color=COLOURS[0], markersize=4)
    slopes.set(xlabel="update", ylabel="size of the gradient")
    slopes.set_yscale("log" if all(sizes) else "linear")
    return figure


def episode_figure(series: Series, starts: int) -> Figure:
    """Draw mean curves of `starts` test episodes against time, with and without the policy."""
    curves = {"nusselt": "Nu", "K": _CURVES["K"]} if "nusselt" in series else _CURVES
    figure, (row,) = panels(1, len(curves), 4.6, 3.6)
    for axes, (name, label) in zip(row, curves.items(), strict=True):
        axes.plot(series["t"], series[f"{name}_uncontrolled"], "--", c="0.4", label="uncontrolled")
        axes.plot(series["t"], series[name], color=COLOURS[0], label="controlled")
        axes.set(xlabel="$t$", ylabel=label, xlim=(0, series["t"][-1]))
    row[0].set_title(f"mean over {starts} unseen start{'s' * (starts > 1)}", **TITLE)
    row[0].legend(fontsize="small")
    return figure
