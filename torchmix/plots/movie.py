"""A movie of vorticity and density: GIF always, and MP4 where ffmpeg is found."""

import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from torchmix.io.atomic import replacing
from torchmix.plots.style import DENSITY_MAP, VORTICITY_MAP, draw_field, panels, vorticity_limit
from torchmix.schemes.snapshots import Snapshots

_FRAMES_PER_SECOND = 10


def _render(snapshots: Snapshots, lx: float) -> list[Image.Image]:
    vorticity, rho = snapshots.fields["vorticity"], snapshots.fields["rho"]
    figure, ((upper,), (lower,)) = panels(2, 1, 8, 0.9 + 2 * min(3.0, 13.5 / lx), sharex=True)
    images = (
        draw_field(
            upper, vorticity[0], lx, vorticity_limit(vorticity[:: len(rho) // 8 + 1]), VORTICITY_MAP
        ),
        draw_field(lower, rho[0], lx, 0.5, DENSITY_MAP),
    )
    for axes, image, label in zip((upper, lower), images, (r"$\omega$", r"$\rho$"), strict=True):
        figure.colorbar(image, cax=axes.inset_axes((1.015, 0, 0.015, 1)), label=label)
    lower.set_xlabel("$x$")
    clock, canvas = upper.set_title(" "), FigureCanvasAgg(figure)
    canvas.draw()
    background, frames = canvas.copy_from_bbox(figure.bbox), []
    for t, *fields in zip(snapshots.t, vorticity, rho, strict=True):
        canvas.restore_region(background)  # only the two images and the clock are drawn again
        clock.set_text(f"t = {t:.1f}")
        for image, field in zip(images, fields, strict=True):
            image.set_data(field)
        for artist in (*images, clock):
            figure.draw_artist(artist)
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())[..., :3]))
    return frames


def _palette() -> Image.Image:
    """A GIF's 256 colours: both maps at even steps, and greys for the text."""
    shares = {VORTICITY_MAP: 130, DENSITY_MAP: 110, "gray": 16}
    colours = [colormaps[name](np.linspace(0, 1, n), bytes=True) for name, n in shares.items()]
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.concatenate(colours)[:, :3].tobytes())
    return palette


def write(folder: Path, snapshots: Snapshots, lx: float) -> None:
    frames, palette = _render(snapshots, lx), _palette()
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    with replacing(folder / "movie.gif") as temporary:
        first.save(
            temporary, save_all=True, append_images=rest, duration=1000 // _FRAMES_PER_SECOND,
            loop=0, optimize=False,
        )  # fmt: skip
    if not (ffmpeg := shutil.which("ffmpeg")):
        return
    options = (
        f"-y -v error -f rawvideo -pix_fmt rgb24 -s {first.width}x{first.height} "
        f"-r {_FRAMES_PER_SECOND} -i - -vf pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white "
        "-pix_fmt yuv420p"
    )
    try:
        with replacing(folder / "movie.mp4") as temporary:
            command = [ffmpeg, *options.split(), str(temporary.resolve())]
            pixels = b"".join(frame.tobytes() for frame in frames)
            subprocess.run(command, input=pixels, capture_output=True, check=True)
    except subprocess.CalledProcessError as error:
        reason = error.stderr.decode(errors="replace").strip()
        warnings.warn(f"ffmpeg failed, so there is only the GIF: {reason}", stacklevel=2)
