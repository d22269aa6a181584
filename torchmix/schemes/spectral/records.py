"""Large arrays in the host's memory, for both kinds of kernel."""

import math
import threading
import weakref
from typing import Any

import numpy as np

_KEPT_BYTES = 6e8
_LOCK = threading.Lock()


def empty(shape: tuple[int, ...], dtype: Any) -> Any:
    """Aligned to cache lines. NumPy asks for huge pages, which makes large records cheap."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


class Records:
    """Memory for records, which is used again once they are freed: fresh pages are slow."""

    def __init__(self) -> None:
        self._free: list[Any] = []

    def take(self, shape: tuple[int, ...], dtype: Any) -> Any:
        with _LOCK:
            fits = [n for n, block in enumerate(self._free) if block.shape == shape]
            if not fits:
                self._free.clear()  # so that the peak is no higher for keeping them
            block = self._free.pop(fits[0]) if fits else empty(shape, dtype)
        weakref.finalize(lent := block[...], self._give_back, block).atexit = False
        return lent

    def _give_back(self, block: Any) -> None:
        if sum(kept.nbytes for kept in [block, *self._free]) < _KEPT_BYTES:
            self._free.append(block)
