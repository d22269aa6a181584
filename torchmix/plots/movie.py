"""A movie of the flow and its forcing: GIF always, and MP4 where ffmpeg is found."""

import shutil
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchmix.grid.samples import Samples
from torchmix.plots import style
from torchmix.plots.run import at_walls
from torchmix.plots.style import VORTICITY_MAP, Scale
from torchmix.plots.volume import SURFACE_MAP, Surface
from torchmix.storage.atomic import replacing

_FRAMES_PER_SECOND, _DPI = 10, 100
# A GIF's 256 colours are those of vorticity, of density and of the 3D surface, then greys.
_SHADES, _SURFACE, _GREY = 104, 208, 240
_WIDTH, _CLOCK, _WALL, _DEPTH = 800, 30, 9, 330  # in pixels
_ARROWS_APART = 18
Bar = tuple[Scale, str]


def _background(
    lx: float, bars: list[Bar], size: tuple[int, int], below: int = 0
) -> tuple[Any, list[Any]]:
    """Draw the axes and colour bars that all frames share, for two panels of `size` pixels.

    Returns an RGB array, and the slices of it that each panel covers. `below` more rows of pixels
    are left empty at the bottom.
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    (width, height), left = size, (_WIDTH - size[0]) // 2 + 20
    figure, windows = style.blank(_WIDTH / _DPI, (2 * height + 200 + below) / _DPI, _DPI), []
    canvas = FigureCanvasAgg(figure)
    rows = canvas.get_width_height()[1]
    for n in range(2):
        top = 115 + n * (height + 25)
        box = np.array([left - 1, rows - top - height, width + 1, height + 1]) / _DPI
        style.channel(figure, box, lx, last=n == 1)
        windows.append(np.s_[top : top + height, left : left + width])
    pitch = 6.8 / len(bars)
    for n, bar in enumerate(bars):
        style.colour_bar(figure, (1.1 + pitch * n, rows / _DPI - 0.7, pitch - 0.7, 0.1), *bar)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3], windows


def _with_walls(panel: Any, values: Any, limit: float) -> None:
    """Paint a forcing's values at the (bottom, top) walls as strips along a panel's edges."""
    for rows, wall in zip((np.s_[-_WALL:], np.s_[:_WALL]), values, strict=True):
        panel[rows] = style.shades(wall[None], Scale(limit), (panel.shape[1], 1), _SHADES)


def _with_arrows(panel: Any, force: Any, y: Any, limit: float) -> None:
    """Draw a force (component, y, x) on a panel, as lines from a grid of dots.

    A force of size `limit` reaches the next dot.
    """
    (height, width), image = panel.shape, Image.fromarray(panel)
    draw, half = ImageDraw.Draw(image), _ARROWS_APART // 2
    for row in range(half, height, _ARROWS_APART):
        line = force[:, abs(y - (1 - 2 * row / height)).argmin()] * (_ARROWS_APART / limit)
        for column in range(half, width, _ARROWS_APART):
            fx, fy = line[:, round(column / width * line.shape[1]) % line.shape[1]]
            draw.line((column, row, column + fx, row - fy), _GREY)
            draw.rectangle((column - 1, row - 1, column, row), _GREY)
    panel[:] = np.asarray(image)


def _palette(of_rho: str) -> bytes:
    """The 256 colours of the GIF, with the colour map named `of_rho` for the density."""
    colours = b"".join(style.palette(name, _SHADES) for name in (VORTICITY_MAP, of_rho))
    return (
        colours + style.palette(SURFACE_MAP, _GREY - _SURFACE) + style.palette("gray", 256 - _GREY)
    )


def _indexed(rgb: Any, colours: bytes) -> Any:
    """An RGB array as indices of the nearest `colours`. Grey pixels, as of text, stay grey."""
    palette = style.painted(rgb[:1, :1, 0], colours)
    nearest = Image.fromarray(rgb).quantize(palette=palette, dither=Image.Dither.NONE)
    grey = (rgb[..., 0] == rgb[..., 1]) & (rgb[..., 1] == rgb[..., 2])
    return np.where(grey, _GREY + rgb[..., 0] // 16, np.asarray(nearest))


def _with_clock(frame: Any, t: float, font: Any) -> None:
    """Write the time `t` across the top of a frame."""
    clock = Image.new("L", (frame.shape[1], _CLOCK), 255)
    ImageDraw.Draw(clock).text((_WIDTH / 2 - 15, 6), f"t = {t:.1f}", 0, font)
    frame[:_CLOCK] = _GREY + np.asarray(clock) // 16


def _with_surface(frame: Any, brightness: Any) -> None:
    """Paste the 3D view of the dense fluid, from `Surface.brightness`, at the foot of a frame."""
    solid = _SURFACE + brightness * (_GREY - _SURFACE - 1)
    (rows, columns), left = solid.shape, (_WIDTH - solid.shape[1]) // 2
    frame[-rows - 5 : -5, left : left + columns] = np.nan_to_num(solid, nan=255)


def _render(
    snapshots: Samples,
    lx: float,
    forcing: Samples | None,
    ri: float = 0,
    idle: Samples | None = None,
) -> Iterator[Image.Image]:
    """Yield the movie's frames: a fixed background with the fields and the time pasted in.

    There is one for each time of `snapshots`, with any `forcing` drawn over it. If `idle`, the same
    flow without control, is given, its density takes the place of the vorticity.
    """
    from matplotlib.font_manager import findfont

    fields = snapshots.side(lx).fields
    vorticity, rho = fields["vorticity"], fields["rho"]
    some, height = np.s_[:: len(rho) // 8 + 1], min(300, 1400 / lx)
    swirl, dye = Scale(style.vorticity_limit(vorticity[some])), Scale.of_rho(rho[some], ri)
    size = max(1, round(height * lx / 2)), max(1, round(height))
    surface = None if snapshots.z is None else Surface(snapshots, (_WIDTH - 40, _DEPTH))
    where = " at $z=0$" if surface else ""
    bars = [
        (swirl, rf"vorticity $\omega${where}"),
        (dye, rf"{style.name_of_rho(ri)} $\rho${where}"),
    ]
    if idle:
        bars = [(dye, f"{bars[1][1]}: uncontrolled above, controlled below")]
        other = idle.side(lx).fields["rho"]
    pushes = np.stack(list(forcing.side(lx).fields.values())[:2], 1) if forcing else np.zeros(1)
    most, walls = float(np.abs(pushes).max()) or 1.0, forcing and at_walls(forcing)
    bars += [(Scale(most), f"{walls} of the walls")] if walls else []
    rgb, windows = _background(lx, bars, size, surface.size[1] + 10 if surface else 0)
    colours, font = _palette(dye.colours), ImageFont.truetype(str(findfont("DejaVu Sans")), 17)
    background = _indexed(rgb, colours)
    for n, t in enumerate(snapshots.t):
        frame = background.copy()
        _with_clock(frame, t, font)
        upper, lower = (frame[window] for window in windows)
        if idle:
            upper[:] = _SHADES + style.shades(other[n], dye, size, _SHADES)[::-1]
        else:
            upper[:] = style.shades(vorticity[n], swirl, size, _SHADES)[::-1]
        lower[:] = _SHADES + style.shades(rho[n], dye, size, _SHADES)[::-1]
        if walls:
            _with_walls(lower, pushes[n, 0], most)
        elif forcing and pushes[n].any():
            _with_arrows(lower if idle else upper, pushes[n], forcing.y, most)
        if surface:
            _with_surface(frame, surface.brightness(n))
        yield style.painted(frame, colours)


def write(
    folder: Path,
    snapshots: Samples,
    lx: float,
    forcing: Samples | None = None,
    ri: float = 0,
    idle: Samples | None = None,
) -> None:
    """Write movie.gif, and movie.mp4 if ffmpeg is found, with the vorticity above the density.

    There is a frame for each time of `snapshots`. `forcing`, at the same times, is drawn over the
    fields. If `idle`, the same flow without control, is given, its density takes the place of the
    vorticity.
    """
    first, *rest = frames = list(_render(snapshots, lx, forcing, ri, idle))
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
