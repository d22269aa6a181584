"""The figure of a linear stability analysis."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torchmix.grid.samples import Samples
from torchmix.plots.style import COLOURS, Scale, name_of_rho, panels, show
from torchmix.storage.arrays import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def stability_figure(eigenvalues: Series, mode: Samples, ri: float) -> Figure:
    """Draw growth rate against wavenumber, the fastest wave's spectrum, and the leading mode."""
    result, ((curves, spectrum), pictures) = panels(2, 2, 5.2, 3.4)
    kx, kz, growth = (eigenvalues[name] for name in ("kx", "kz", "growth_rate"))
    doubtful = eigenvalues["resolved"] == 0
    _, leaders = np.unique(np.stack([kz, kx], 1), axis=0, return_index=True)
    for colour, span in zip(COLOURS, np.unique(abs(kz)), strict=False):
        rows = leaders[kz[leaders] == span]
        curves.plot(kx[rows], growth[rows], ".-", color=colour, label=f"$k_z$ = {span:.3g}")
    fastest = (kx == kx[0]) & (kz == kz[0])
    frequency = eigenvalues["frequency"].round(9)  # round-off must not spread standing modes
    spectrum.plot(frequency[fastest], growth[fastest], ".", color=COLOURS[0])
    for axes, along, rows in (
        (curves, kx, leaders[doubtful[leaders]]),
        (spectrum, frequency, np.flatnonzero(fastest & doubtful)),
    ):
        axes.axhline(0, color="0.7", linewidth=0.6)
        axes.set_ylabel("growth rate")
        if len(rows):
            axes.plot(along[rows], growth[rows], "x", color="red", label="not resolved")
        if len(rows) or (axes is curves and kz.any()):
            axes.legend(fontsize="small")
    curves.set(xlabel="$k_x$", title="the leading mode of each wavenumber")
    spectrum.set(
        xlabel="frequency", title=f"the spectrum at $k_x$ = {kx[0]:.3g}, $k_z$ = {kz[0]:.3g}"
    )
    streaks = mode.z is not None and not kx[0]  # they do not vary along x
    length = "$z$" if streaks else "$x$", 0, mode.cell[streaks]
    for axes, name in zip(pictures, ("u" if streaks else "vorticity", "rho"), strict=True):
        field = mode.fields[name][0]
        field = field if mode.z is None else field[:, :, 0].T if streaks else field[0]
        show(axes, field, Scale(abs(field).max() or 1), length, ("$y$", -1, 1))
        axes.set_title(f"the leading mode's {name_of_rho(ri) if name == 'rho' else name}")
    return result
