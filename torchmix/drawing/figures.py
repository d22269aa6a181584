"""Matplotlib figures that a notebook displays, and `Figures`, which every `plot` method returns."""

import io
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

_SCREEN_DPI = 90  # pixels that a notebook gives to an inch of a figure


def write_png(figure: Figure, file: Path | BinaryIO) -> None:
    """Write a figure as PNG, with light compression, which is quicker than `savefig`."""
    (canvas := FigureCanvasAgg(figure)).draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.save(file, "png", compress_level=2, dpi=(figure.dpi, figure.dpi))


class NotebookFigure(Figure):
    """A Matplotlib figure that a notebook displays even if pyplot was never imported."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        write_png(self, png := io.BytesIO())
        return png.getvalue(), {"width": round(self.get_figwidth() * _SCREEN_DPI)}


class Figures(dict[str, Figure]):
    """The Matplotlib figures of a result, in a dict by name.

    A notebook displays all of them if this is the last value of a cell, and one of them if that
    is, as in `figures["energetics"]`. They are not registered with pyplot, so they open no window
    and need not be closed.

    Examples:
        >>> from torchmix.drawing.figures import Figures
        >>> from matplotlib.figure import Figure
        >>> figures = Figures(empty=Figure((1, 1)))
        >>> figures
        Figures(empty)
        >>> figures["empty"].savefig("empty.svg")
    """

    @classmethod
    def drawn(cls, makers: Mapping[str, Callable[[], Figure]]) -> "Figures":
        """Draw each figure, given by name as a function of no arguments that returns it."""
        return cls({name: make() for name, make in makers.items()})

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write each figure as NAME.png and NAME.pdf, as the command does.

        Args:
            folder: where to write. It is made if need be, and files of those names are replaced.
        """
        (path := Path(folder).expanduser()).mkdir(parents=True, exist_ok=True)
        for name, figure in self.items():
            write_png(figure, path / f"{name}.png")
            figure.savefig(path / f"{name}.pdf", dpi=figure.dpi)

    def __repr__(self) -> str:
        return f"Figures({', '.join(self)})"

    def _ipython_display_(self) -> None:
        from IPython import display

        show: Any = display.display
        show(*self.values())
