"""A run's summary in words: those of its results that have a meaning for its flow."""

from collections.abc import Iterator
from typing import Any

Summary = dict[str, Any]


def _search(summary: Summary) -> Iterator[str]:
    outcome = f"J = {summary['J']:.6e}"
    if summary["residual"] is not None:
        verdict = "converged" if summary["converged"] else "NOT converged"
        outcome += (
            f", residual r = {summary['residual']:.1e}, {verdict}"
            f" after {summary['iterations']} iterations ({summary['gradients']} gradients)"
        )
    yield outcome
    if summary.get("curvature") is not None:
        kind = "a true local optimum" if summary["converged"] else "NOT certified"
        yield f"The lowest curvature is {summary['curvature']:.3g}: it is {kind}."
    elif summary["converged"]:
        yield "That says only that r is small, as it is at a saddle too: certify=true tells."


def _control(summary: Summary) -> Iterator[str]:
    along, spanwise = summary["dominant_wavenumber"], summary.get("dominant_spanwise_wavenumber")
    across = "" if spanwise is None else f", and n = {spanwise} along z"
    if summary["settings"]["init"] not in (None, "noise") or summary["residual"] is not None:
        yield f"Dominant wavenumber: m = {along} waves along x{across}."
    if "density_share" in summary:
        yield f"The density takes {summary['density_share']:.1%} of the control's energy."
    if "forcing_rms" in summary:
        power = f" and mean power {summary['mean_power']:.4g}" if summary.get("mean_power") else ""
        yield f"The forcing has r.m.s. {summary['forcing_rms']:.4g}{power}."
    if summary.get("power_multiplier") is not None:
        yield f"Each further unit of power would improve J by {summary['power_multiplier']:.4g}."


def _transport(summary: Summary) -> Iterator[str]:
    if summary.get("Nu") is not None:
        rayleigh = f" at Ra = {summary['Ra']:.6g}" * (summary["Ra"] > 0)
        yield (
            f"Mean Nusselt number{rayleigh}: Nu = {summary['Nu']:.4f} up to t = "
            f"{summary['settings']['t_end']:g}, and {summary['Nu_late']:.4f} over the second half."
        )


def _mixing(summary: Summary) -> Iterator[str]:
    def shown(name: str, digits: int) -> str:
        return "none" if summary[name] is None else f"{summary[name]:.{digits}f}"

    if summary["settings"]["ri"] < 0 or summary.get("Ra", 0) > 0:  # buoyancy drives the flow
        return
    yield (
        f"Variance left, over that of diffusion alone: V({summary['settings']['t_end']:g}) = "
        f"{shown('V_end', 3)}. Mixing efficiency: eta_c = {shown('eta_c', 3)}."
    )
    events = {"A": "K peaks", "B": "lifting stops", "C": "the layers settle"}
    if times := [f"{text} at {k} = {shown(k, 2)}" for k, text in events.items() if summary[k]]:
        yield f"Times: {', '.join(times)}."


def _threshold(summary: Summary) -> Iterator[str]:
    if "threshold" not in summary:
        return
    key, size, failed = (summary[f"threshold{part}"] for part in ("_of", "", "_failed"))
    target = f"target={summary['settings']['target']:g}"
    if size is None:
        yield f"No {key} that was tried reaches {target}, so there is no threshold to report."
    elif not size:
        faint = ", or with the faintest" * bool(summary["gradients"])
        yield f"The threshold is 0: {target} is met with no stir{faint}."
    else:
        below = f", and {failed:.5g} did not" if failed else ""
        yield f"Threshold: {key} = {size:.5g} reaches {target}{below}."
        yield "That is an upper bound: a field that the search did not meet may need less."
        verdict = "confirms" if summary["threshold_confirmed"] else "does NOT confirm"
        yield f"A finer grid {verdict} that this field reaches the target."


def _feedback(summary: Summary) -> Iterator[str]:
    count = summary["settings"]["test_starts"]
    yield (
        f"J = {summary['J']:.6g} with the policy and {summary['J_uncontrolled']:.6g} without, "
        f"over {count} unseen start{'s' * (count > 1)}, after {summary['iterations']} updates."
    )
    verdict = "confirms" if summary["J_confirmed"] else "does NOT confirm"
    yield f"A finer grid {verdict} it, with J = {summary['J_finer']:.6g}."


def lines(summary: Summary) -> list[str]:
    if "J_uncontrolled" in summary:
        return list(_feedback(summary))
    if summary.get("threshold") == 0:
        return list(_threshold(summary))
    parts = _search, _control, _transport, _mixing, _threshold
    return [line for part in parts for line in part(summary)]
