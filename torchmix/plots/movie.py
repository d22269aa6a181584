"""A movie of vorticity and density: GIF always, and MP4 where ffmpeg is found."""

import shutil
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchmix.io.atomic import replacing
from torchmix.plots import style
from torchmix.plots.style import DENSITY_MAP, VORTICITY_MAP
from torchmix.schemes.snapshots import Snapshots
from torchmix.support import team

_FRAMES_PER_SECOND, _DPI = 10, 100
_SHADES, _GREY = 120, 240  # a GIF's 256 colours are 120 of each map, then 16 greys
_WIDTH, _CLOCK = 800, 30  # in pixels


def _background(lx: float, limit: float, size: tuple[int, int]) -> tuple[Any, list[Any]]:
    """All that does not move, as RGB, and the pixels inside each panel's frame."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    (width, height), left = size, (_WIDTH - size[0]) // 2 + 20
    figure, windows = style.blank(_WIDTH / _DPI, (2 * height + 200) / _DPI, _DPI), []
    canvas = FigureCanvasAgg(figure)
    rows = canvas.get_width_height()[1]
    bars = (limit, VORTICITY_MAP, r"vorticity $\omega$"), (0.5, DENSITY_MAP, r"density $\rho$")
    for n, bar in enumerate(bars):
        top = 115 + n * (height + 25)
        box = np.array([left - 1, rows - top - height, width + 1, height + 1]) / _DPI
        style.channel(figure, box, lx, last=n == 1)
        style.colour_bar(figure, (1.4 + 3.2 * n, rows / _DPI - 0.7, 2.4, 0.1), *bar)
        windows.append(np.s_[top : top + height, left : left + width])
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3], windows


def _render(snapshots: Snapshots, lx: float) -> Iterator[Image.Image]:
    """Each frame is the background with the fields and the clock pasted in, as palette indices."""
    from matplotlib.font_manager import findfont

    vorticity, rho = snapshots.fields["vorticity"], snapshots.fields["rho"]
    limit, height = style.vorticity_limit(vorticity[:: len(rho) // 8 + 1]), min(300, 1400 / lx)
    size = max(1, round(height * lx / 2)), max(1, round(height))
    rgb, windows = _background(lx, limit, size)
    colours = b"".join(style.palette(name, _SHADES) for name in (VORTICITY_MAP, DENSITY_MAP))
    colours += style.palette("gray", 256 - _GREY)
    nearest = Image.fromarray(rgb).quantize(
        palette=style.painted(rgb[:1, :1, 0], colours), dither=Image.Dither.NONE
    )
    grey = (rgb[..., 0] == rgb[..., 1]) & (rgb[..., 1] == rgb[..., 2])
    background = np.where(grey, _GREY + rgb[..., 0] // 16, np.asarray(nearest))
    font = ImageFont.truetype(str(findfont("DejaVu Sans")), 17)
    for t, *fields in zip(snapshots.t, vorticity, rho, strict=True):
        frame, clock = background.copy(), Image.new("L", (rgb.shape[1], _CLOCK), 255)
        ImageDraw.Draw(clock).text((_WIDTH / 2 - 15, 6), f"t = {t:.1f}", 0, font)
        frame[:_CLOCK] = _GREY + np.asarray(clock) // 16
        for n, (window, field, top) in enumerate(zip(windows, fields, (limit, 0.5), strict=True)):
            frame[window] = n * _SHADES + style.shades(field, top, size, _SHADES)[::-1]
        yield style.painted(frame, colours)


@team.leading
def write(folder: Path, snapshots: Snapshots, lx: float) -> None:
    first, *rest = frames = list(_render(snapshots, lx))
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
            pixels = b"".join(frame.convert("RGB").tobytes() for frame in frames)
            subprocess.run(command, input=pixels, capture_output=True, check=True)
    except subprocess.CalledProcessError as error:
        reason = error.stderr.decode(errors="replace").strip()
        warnings.warn(f"ffmpeg failed, so there is only the GIF: {reason}", stacklevel=2)
