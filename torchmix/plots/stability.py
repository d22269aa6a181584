"""The figure of `task=stability`."""

import numpy as np
from matplotlib.figure import Figure

from torchmix.io.arrays import Series
from torchmix.plots.style import COLOURS, VORTICITY_MAP, panels
from torchmix.schemes.snapshots import Snapshots


def figure(eigenvalues: Series, mode: Snapshots) -> Figure:
    """Growth against wavenumber, the spectrum at the fastest one, and the leading mode."""
    result, ((curves, spectrum), pictures) = panels(2, 2, 10, 6.4)
    kx, kz, growth = (eigenvalues[name] for name in ("kx", "kz", "growth_rate"))
    doubtful = eigenvalues["resolved"] == 0
    _, leaders = np.unique(np.stack([kz, kx], 1), axis=0, return_index=True)
    for colour, span in zip(COLOURS, np.unique(abs(kz)), strict=False):
        rows = leaders[kz[leaders] == span]
        curves.plot(kx[rows], growth[rows], ".-", color=colour, label=f"$k_z$ = {span:.3g}")
    fastest = (kx == kx[0]) & (kz == kz[0])
    spectrum.plot(eigenvalues["frequency"][fastest], growth[fastest], ".", color=COLOURS[0])
    for axes, along, rows in (
        (curves, kx, leaders[doubtful[leaders]]),
        (spectrum, eigenvalues["frequency"], np.flatnonzero(fastest & doubtful)),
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
    along = mode.z if streaks and mode.z is not None else mode.x
    for axes, name in zip(pictures, ("u" if streaks else "vorticity", "rho"), strict=True):
        field = mode.fields[name][0]
        field = field if mode.z is None else field[:, :, 0].T if streaks else field[0]
        limit = abs(field).max() or 1
        axes.imshow(
            field, origin="lower", extent=(0, along[1] * len(along), -1, 1), aspect="auto",
            cmap=VORTICITY_MAP, vmin=-limit, vmax=limit,
        )  # fmt: skip
        title = f"the leading mode's {'density' if name == 'rho' else name}"
        axes.set(xlabel="$z$" if streaks else "$x$", ylabel="$y$", title=title)
    return result
