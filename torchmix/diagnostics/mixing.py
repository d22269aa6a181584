"""What follows from whole time series: mixing rate, efficiencies and the phase times."""

import numpy as np
from numpy.typing import NDArray

from torchmix.io.arrays import Series

Array = NDArray[np.float64]
SETTLED = 0.03  # C is when |P - P_B| falls for good to this share of |P|


def _ratio(top: Array, bottom: Array) -> Array:
    """0 where the bottom vanishes: no energy spent, so none spent on mixing."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)


def _integral(t: Array, values: Array) -> Array:
    return np.array(np.sum(np.diff(t) * (values[1:] + values[:-1]) / 2))


def rates(series: Series) -> Series:
    """M = dP_B/dt - D_rho (equation 4.4), eta_i = M / (M - D), and the flux coefficient -M / D."""
    t, dissipation = series["t"], series["dissipation"]
    mixing = np.gradient(series["P_B"], t, edge_order=2 if len(t) > 2 else 1) - series["D_rho"]
    moving = np.where(dissipation < 0, mixing, 0)
    return {
        "mixing_rate": mixing,
        "eta_i": _ratio(moving, mixing - dissipation),
        "flux_coefficient": _ratio(moving, -dissipation),
    }


def efficiencies(series: Series) -> dict[str, float]:
    """Both forms of the cumulative efficiency in the paper's equation 4.6.

    They differ once mixing reaches the walls, where it lowers D_rho below that of pure diffusion.
    `eta_c` is the form with P_d, which the paper's values match.
    """
    t = series["t"]
    lost = -_integral(t, series["dissipation"])
    gained = np.array(series["P_B"][-1] - series["P_d"][-1] + series["P_A"][0]) * (lost > 0)
    mixed = _integral(t, series["mixing_rate"]) * (lost > 0)
    return {
        "eta_c": float(_ratio(gained, gained + lost)),
        "eta_c_integral": float(_ratio(mixed, mixed + lost)),
        "flux_coefficient": float(_ratio(gained, lost)),
    }


def _vertex(t: Array, values: Array, n: int) -> float:
    """The time of the peak of the parabola through samples n - 1, n and n + 1."""
    a, b, _ = np.polyfit(t[n - 1 : n + 2] - t[n], values[n - 1 : n + 2] - values[n], 2)
    return float(t[n] - b / (2 * a))


def _zero(t: Array, values: Array, n: int) -> float:
    """The time at which the line through samples n and n + 1 crosses zero."""
    return float(t[n] + (t[n + 1] - t[n]) * values[n] / (values[n] - values[n + 1]))


def phases(series: Series) -> dict[str, float | None]:
    """A, the peak of K; B, when stirring first stops raising P; C, when P_A is small for good.

    The paper defines B both as the first maximum of P and as the zero of the buoyancy flux. D_rho
    sets the two apart, by up to 1.6. Its values are those of the zero; `B_peak` is the other.
    """
    t, kinetic, potential, flux = (series[key] for key in ("t", "K", "P", "buoyancy_flux"))
    returns = np.flatnonzero((flux[1:-1] < 0) & (flux[2:] >= 0)) + 1  # at t = 0 it is round-off
    peak = int(kinetic.argmax())
    rise = np.diff(potential)
    maxima = np.flatnonzero((rise[:-1] > 0) & (rise[1:] < 0)) + 1
    excess = series["P_A"] - SETTLED * np.abs(potential)
    unsettled = np.flatnonzero(excess > 0)
    settles = len(unsettled) and unsettled[-1] < len(t) - 1
    return {
        "A": _vertex(t, kinetic, peak) if 0 < peak < len(t) - 1 else None,
        "B": _zero(t, flux, returns[0]) if len(returns) else None,
        "C": _zero(t, excess, unsettled[-1]) if settles else None,
        "B_peak": _vertex(t, potential, maxima[0]) if len(maxima) else None,
    }
