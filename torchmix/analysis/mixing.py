"""The mixing rate, the mixing efficiencies and the phase times, from whole time series.

Mixing is the small difference between the flow and pure diffusion, so that difference is taken
first. `round_off` is the error of a potential energy in one step; it is zero without buoyancy.
"""

import math

import numpy as np
from numpy.typing import NDArray

from torchmix.physics import Physics
from torchmix.storage.arrays import Series

Array = NDArray[np.float64]
SETTLED = 0.03  # C is when |P - P_B| falls for good to this share of |P|
PHASES = ("A", "B", "C", "B_peak")
_EFFICIENCIES = ("eta_i", "eta_c", "eta_c_integral", "flux_coefficient")
_DOUBT = 5e-3  # the most that round-off may change an efficiency that is reported


def _shares(mixed: Array, lost: Array, error: Array | float) -> tuple[Array, Array]:
    """The mixing efficiency mixed / (mixed + lost), and the flux coefficient mixed / lost.

    `mixed` is background potential energy gained, and `lost` is kinetic energy dissipated. Each
    result is NaN where the round-off `error` in `mixed` hides it, and zero without buoyancy.
    """
    if not np.any(error):
        return np.zeros_like(mixed), np.zeros_like(mixed)
    clear = error < _DOUBT * np.abs(mixed + lost)
    with np.errstate(all="ignore"):
        efficiency = np.where(clear, mixed / (mixed + lost), np.nan)
        return efficiency, np.where(clear & (lost > _DOUBT * error), mixed / lost, np.nan)


def _integral(t: Array, values: Array) -> Array:
    """The integral of `values` over `t`, by the trapezoidal rule."""
    return np.array(np.sum(np.diff(t) * (values[1:] + values[:-1]) / 2))


def _through_walls(series: Series) -> Array:
    """The flux of background potential energy through the walls, less that of pure diffusion."""
    return series.get("wall_P_B", 0.0) - series["wall_P_d"]


def rates(series: Series, round_off: float, layered: bool, heated: bool) -> Series:
    """The columns `mixing_rate`, `eta_i` and `flux_coefficient`, from the other time series.

    The mixing rate is M = dP_B/dt - D_rho (the paper's equation 4.4), less what crosses the walls.
    With D the (negative) dissipation, eta_i = M / (M - D) and the flux coefficient is -M / D. A
    density that starts stably `layered` has M = 0 at t = 0. `heated` walls change P_B too fast to
    difference, so M then comes from the budget of P_A.
    """
    t, gain = series["t"], series["P_B"] - series["P_d"]
    others = series["D_rho"] - series["D_d"] + _through_walls(series)
    if heated:
        gain, others = -series["P_A"], series["buoyancy_flux"] + series["wall_P_B"]
        others -= series["wall_P"]
    step = np.diff(t).max()
    apart = np.r_[True, np.diff(t) > step / 10]  # a sliver of a step would magnify any error
    slope = np.gradient(gain[apart], t[apart] / step, edge_order=2 if apart.sum() > 2 else 1) / step
    mixing = np.interp(t, t[apart], slope) - others
    if layered:
        mixing[0] = 0
    efficiency, coefficient = _shares(mixing, -series["dissipation"], round_off / step)
    return {"mixing_rate": mixing, "eta_i": efficiency, "flux_coefficient": coefficient}


def efficiencies(series: Series, round_off: float) -> dict[str, float | None]:
    """The cumulative mixing efficiency in both forms of the paper's equation 4.6, by name.

    `eta_c` is the form with P_d, which the paper's values match, and `eta_c_integral` integrates
    the mixing rate. They differ once mixing reaches the walls, where it lowers D_rho below that of
    pure diffusion. The cumulative `flux_coefficient` comes too.
    A value that round-off hides is None.
    """
    t = series["t"]
    lost, error = -_integral(t, series["dissipation"]), np.array(round_off * len(t))
    gain = series["P_B"] - series["P_d"]
    gained = gain[-1] - gain[0] - _integral(t, _through_walls(series))
    mixed = gained - _integral(t, series["D_rho"] - series["D_d"])
    eta_c, coefficient = _shares(gained, lost, error)
    found = {
        "eta_c": eta_c,
        "eta_c_integral": _shares(mixed, lost, error)[0],
        "flux_coefficient": coefficient,
    }
    return {name: None if np.isnan(value) else float(value) for name, value in found.items()}


def transport(series: Series) -> dict[str, float | None]:
    """The time mean of the Nusselt number over the run, and over its second half."""

    def since(start: float) -> float:
        t = np.r_[start, series["t"][series["t"] > start]]
        values = np.asarray(np.interp(t, series["t"], series["nusselt"]))
        return float(_integral(t, values) / (t[-1] - start))

    return {"Nu": since(0.0), "Nu_late": since(series["t"][-1] / 2)}


def integrals(series: Series, round_off: float) -> dict[str, float | None]:
    """The cumulative efficiencies and any mean Nusselt numbers, by the trapezoidal rule in time."""
    return efficiencies(series, round_off) | (transport(series) if "nusselt" in series else {})


def trapezoidal_error(series: Series, round_off: float, found: dict[str, float | None]) -> float:
    """Estimate the largest relative error of quadrature in the time integrals `found`.

    It compares them with their values from every other row of `series`. The estimate is halved,
    since unlike the other estimates in an `Accuracy` it does not overstate the error.
    """
    rows = np.unique(np.r_[: len(series["t"]) : 2, len(series["t"]) - 1])
    rough = integrals({name: column[rows] for name, column in series.items()}, round_off)
    least = abs(found.get("eta_c") or 0)  # a floor, since another efficiency may be near zero
    errors = [
        abs(other - value) / 3 / max(abs(value), least)
        for name, value in found.items()
        if value and (other := rough[name]) is not None
    ]
    return max(errors, default=0.0) / 2


def _vertex(t: Array, values: Array, n: int) -> float:
    """The time of the peak of the parabola through samples n - 1, n and n + 1."""
    span = t[n + 1] - t[n - 1]
    a, b, _ = np.polyfit((t[n - 1 : n + 2] - t[n]) / span, values[n - 1 : n + 2] - values[n], 2)
    return float(t[n] - span * b / (2 * a))


def _zero(t: Array, values: Array, n: int) -> float:
    """The time at which the line through samples n and n + 1 crosses zero."""
    return float(t[n] + (t[n + 1] - t[n]) * values[n] / (values[n] - values[n + 1]))


def _first_maximum(values: Array, noise: float) -> int | None:
    """The index of the first peak that `values` rise to and fall from by over `noise`, or None."""
    for start in np.flatnonzero(values - np.minimum.accumulate(values) > noise)[:1]:
        later = values[start:]
        for end in np.flatnonzero(np.maximum.accumulate(later) - later > noise)[:1]:
            return int(start + later[:end].argmax())
    return None


def phases(series: Series, round_off: float = 0.0) -> dict[str, float | None]:
    """The times A, B and C that divide a mixing event into phases; None if one does not occur.

    A is the peak of the kinetic energy. B is when stirring first stops raising the potential energy
    P. C is when the available potential energy becomes small for good.

    The paper defines B both as the first maximum of P and as the zero of the buoyancy flux.
    Diffusion (D_rho) sets the two apart, by up to 1.6. The paper's values are those of the zero,
    which is `B` here; `B_peak` is the other.
    """
    rows = np.r_[True, np.diff(series["t"]) > np.diff(series["t"]).max() / 10]
    t, kinetic, potential, flux = (series[key][rows] for key in ("t", "K", "P", "buoyancy_flux"))
    # A flux counts if it exceeds what the velocity would carry of the density's round-off.
    speed = np.sqrt(np.abs(kinetic))
    moving = speed > 1e3 * round_off
    raising = moving & (flux < -10 * round_off * speed)
    returns = np.flatnonzero((flux[1:-1] < 0) & (flux[2:] >= 0)) + 1  # at t = 0 it is round-off
    returns = returns[np.logical_or.accumulate(raising)[returns] & moving[returns]]
    peak = int(kinetic.argmax()) if moving.any() else 0
    crest = _first_maximum(potential, 10 * round_off)
    excess = series["P_A"][rows] - SETTLED * np.abs(potential) - 10 * round_off
    unsettled = np.flatnonzero(excess > 0)
    settles = len(unsettled) and unsettled[-1] < len(t) - 1
    return {
        "A": _vertex(t, kinetic, peak) if 0 < peak < len(t) - 1 else None,
        "B": _zero(t, flux, returns[0]) if len(returns) else None,
        "C": _zero(t, excess, unsettled[-1]) if settles else None,
        "B_peak": _vertex(t, potential, crest) if crest else None,
    }


def meaningless(physics: Physics, heated: bool) -> dict[str, str]:
    """The columns and results that have no meaning for a flow, each with the reason.

    `heated` says whether the control sets the density of the walls.
    """
    found: dict[str, str] = {}
    if physics.fixed and math.isclose(*physics.at_walls.tolist(), abs_tol=1e-14):
        found |= dict.fromkeys(("nusselt", "Nu", "Nu_late"), "the walls have the same density.")
    if heated:
        why = "heating mixes the fluid with energy that does not come from its motion."
        found |= dict.fromkeys(_EFFICIENCIES, why)
    if physics.numbers.ri < 0:
        names = "P_A", "P_B", "wall_P_B", "mixing_rate", "C", *_EFFICIENCIES
        found |= dict.fromkeys(names, "the background potential energy has no meaning at Ri < 0.")
    return found


def null_reasons(
    series: Series, summary: dict[str, float | None], meaningless: dict[str, str]
) -> dict[str, str]:
    """The reason why each result that is None, and each column that holds NaN, has no value."""
    weak = (
        "the energy dissipated is too small to tell the mixing from round-off. "
        "It takes a stronger field, a longer run, or dtype=float64 in place of float32."
    )
    uniform = "diffusion alone would leave the density uniform, to round-off, by then."
    causes = dict.fromkeys(PHASES, "it does not occur before t_end, or only within round-off.")
    causes |= {"V": uniform, "V_end": uniform} | meaningless
    reasons = {name: causes.get(name, weak) for name, value in summary.items() if value is None}
    for name, column in series.items():
        if len(when := series["t"][np.isnan(column)]):
            rows = f"{name}(t) in {len(when)} rows from t = {when[0]:.3g} to {when[-1]:.3g}"
            reasons[rows] = causes.get(name, weak)
    return reasons
