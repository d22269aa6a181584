"""The TensorBoard log of a run: its curves, its images and its row of the HParams table.

TensorBoard's `RecordWriter` writes each event in the calling thread, unlike `SummaryWriter`, so
that the log is live, a kill loses nothing, and a full disk is reported where it happens.
TensorBoard is slow to import, so that waits until a log is opened.
"""

import io
import math
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from torchmix.grid.samples import Samples
from torchmix.model import budget_columns
from torchmix.plots.style import Scale, name_of_rho, painted, palette, shades, vorticity_limit
from torchmix.schemes.snapshots import Picture
from torchmix.storage.arrays import Series
from torchmix.storage.atomic import writing

STEPS_PER_TIME = 100  # TensorBoard's steps are whole numbers
_SHADES = 120  # colours in an image: more would only lengthen the file
_ITERATION_TAGS = {
    "J": "1_optimisation/J",
    "residual": "1_optimisation/residual",
    "step": "1_optimisation/step_length",
    "size": "1_optimisation/size",
    "curvature": "1_optimisation/curvature",
}
_FLOW_GROUPS = {
    "3_kinetic_vs_100t": ("K", "K_3d", "dissipation", "input_power"),
    "4_potential_vs_100t": ("P", "P_B", "P_A", "P_d", "D_rho", "mixing_rate", "wall_P", "wall_P_B"),
    "5_mixing_vs_100t": (
        "V",
        "variance",
        "mixnorm_sq",
        "eta_i",
        "flux_coefficient",
        "nusselt",
        "flux_bottom",
        "flux_top",
    ),
}
# The HParams table opens with the first five names in the alphabet, so the others get a prefix.
_LEADING = ("horizon", "objective", "pe", "re", "ri", "wavenumber")


class Board:
    """Writes a run's TensorBoard event file; with no `folder`, it writes nothing.

    It deletes the folder's earlier event files, so that no step is there twice. `results` name the
    numbers of the summary that the HParams table sets beside the `settings`.
    """

    def __init__(
        self, folder: Path | None, settings: dict[str, Any], results: Iterable[str]
    ) -> None:
        self._lx, self._ri, self._results = settings["lx"], settings["ri"], list(results)
        self._writer: Any = None
        if folder is None:
            return
        from tensorboard.summary.writer.record_writer import RecordWriter
        from torch.utils.tensorboard.summary import hparams

        earlier = list(folder.glob("events.out.tfevents.*"))
        self._path = folder / f"events.out.tfevents.{time.time():.6f}.torchmix"
        with writing(self._path):
            self._writer = RecordWriter(self._path.open("wb", buffering=0))
            self._write(file_version="brain.Event:2")
            for path in earlier:
                path.unlink()
        plain = {
            key if key in _LEADING else f"with/{key}": v if isinstance(v, int | float) else str(v)
            for key, v in settings.items()
        }
        for part in hparams(plain, {f"6_result/{key}": None for key in self._results}):
            self._write(summary=part)

    def close(self) -> None:
        if self._writer:
            self._writer.close()

    def _write(self, **event: Any) -> None:
        if self._writer:
            from tensorboard.compat.proto.event_pb2 import Event

            with writing(self._path):
                self._writer.write(Event(wall_time=time.time(), **event).SerializeToString())

    def _scalars(self, values: dict[str, float], step: int) -> None:
        entries = [{"tag": tag, "simple_value": value} for tag, value in values.items()]
        self._write(step=step, summary={"value": entries})

    def _images(self, group: str, picture: Picture, rho: Any, colours: Scale, step: int) -> None:
        """Log an image of each signed field in `picture`, and of the density, under `group`."""
        for name, field, scale in (
            *((p.name, p.values, Scale(vorticity_limit(p.values))) for p in picture.parts),
            (name_of_rho(self._ri), rho, colours),
        ):
            height, png = len(field), io.BytesIO()
            width = int(np.clip(height * self._lx / 2, 16, 4096))
            indices = shades(field, scale, (width, height), _SHADES)[::-1]
            painted(indices, palette(scale.colours, _SHADES)).save(png, "png", compress_level=4)
            image = {"height": height, "width": width, "colorspace": 3}
            entry = {
                "tag": f"{group}/{name}",
                "image": image | {"encoded_image_string": png.getvalue()},
            }
            self._write(step=step, summary={"value": [entry]})

    def iteration(self, number: int, values: dict[str, float]) -> None:
        """Log J, the residual and the other `values` of one iteration of a search."""
        tagged = {"1_optimisation/log10_residual": math.log10(values["residual"] or 1e-30)}
        for name, value in values.items():
            if name != "gradients":
                tagged[_ITERATION_TAGS.get(name, f"2_time_means/{name}")] = value
        self._scalars(tagged, number)

    def curves(self, group: str, number: int, values: dict[str, float]) -> None:
        """Add a point at step `number` to the curve `group`/name of each of the `values`."""
        self._scalars({f"{group}/{name}": value for name, value in values.items()}, number)

    def iterate(self, number: int, picture: Picture, snapshots: Samples) -> None:
        """Log images of one iteration of a search: its control, and its last snapshot's density."""
        rho = snapshots.side(self._lx).fields["rho"]
        self._images("7_iterates", picture, rho[-1], Scale.of_rho(rho, self._ri), number)

    def evolution(self, series: Series, snapshots: Samples) -> None:
        """Log a flow's time series and images of its fields, with 100 t as TensorBoard's step."""
        snapshots = snapshots.side(self._lx)
        steps, rows = np.unique(np.rint(series["t"] * STEPS_PER_TIME), return_index=True)
        tags = {f"{group}/{name}": name for group, names in _FLOW_GROUPS.items() for name in names}
        tags |= {f"3_kinetic_vs_100t/{name}": name for name in budget_columns()}
        tags |= {f"{tag}_uncontrolled": f"{name}_uncontrolled" for tag, name in tags.items()}
        for step, row in zip(steps, rows, strict=True):
            values = {tag: float(series[name][row]) for tag, name in tags.items() if name in series}
            self._scalars({tag: v for tag, v in values.items() if not math.isnan(v)}, int(step))
        colours = Scale.of_rho(snapshots.fields["rho"], self._ri)
        for step, n in zip(
            *np.unique(np.rint(snapshots.t * STEPS_PER_TIME), return_index=True), strict=True
        ):
            vorticity, rho = (snapshots.fields[name][n] for name in ("vorticity", "rho"))
            self._images("8_fields_vs_100t", Picture(vorticity), rho, colours, int(step))

    def results(self, values: dict[str, Any]) -> None:
        """Log the run's final numbers, which fill its row of the HParams table."""
        known = [key for key in self._results if values.get(key) is not None]
        self._scalars({f"6_result/{key}": values[key] for key in known}, 0)
