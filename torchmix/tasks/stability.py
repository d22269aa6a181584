"""`task=stability`: eigenvalues, their figure, and the leading mode."""

import logging
import time
from contextlib import suppress
from dataclasses import replace

from torchmix.analysis.stability import stability
from torchmix.plots import stability as plots
from torchmix.plots import style
from torchmix.storage import arrays
from torchmix.storage.atomic import write_json
from torchmix.storage.sweep import SUMMARY
from torchmix.support.errors import InputError
from torchmix.tasks import outputs
from torchmix.tasks.run import Job, save_settings

log = logging.getLogger(__name__)


def run(job: Job) -> float | None:
    """Returns the largest growth rate."""
    began, folder = time.monotonic(), job.folder
    save_settings(folder, job.settings)
    found = stability(job.problem)
    arrays.write_series(folder / arrays.EIGENVALUES, found.eigenvalues)
    sizes = {key: n for key, n in found.solved.grid.sizes.items() if key != "ny"}
    with suppress(InputError):  # no mode is resolved
        holder = found.holder.replace(**sizes)
        holder.space.write(folder / holder.space.file, replace(found, problem=holder).control)
    if job.settings.figures:
        figure = plots.figure(found.eigenvalues, found.snapshots(), job.problem.physics.numbers.ri)
        style.save(figure, folder, "stability")
    record = outputs.provenance(job.settings, job.problem)
    record["settings"] |= sizes
    why = "it moves with the resolution in y."
    reasons = {name: why for name, value in found.summary.items() if value is None}
    heated = {"Ra": job.problem.physics.rayleigh} if job.problem.physics.fixed else {}
    timing = {"null_reasons": reasons, "wall_time": time.monotonic() - began}
    write_json(folder / SUMMARY, found.summary | heated | record | timing)
    if found.growth_rate is not None:
        log.info(
            "%s. The leading mode has kx = %g, kz = %g, growth rate %.8f and frequency %.8f.",
            "Unstable" if found.growth_rate > 0 else "Stable",
            *(round(value or 0, 8) + 0 for value in found.summary.values()),  # never -0
        )
    log.info("The files are in %s", folder)
    return found.growth_rate
