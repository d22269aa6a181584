"""Large arrays in the host's memory, aligned and reused, for both kinds of kernel."""

import math
import threading
import weakref
from typing import Any, ClassVar

import numpy as np

from torchmix.support import machine

_KEPT_BYTES = min(machine.memory_gb() / 8, 8) * 1e9
_IDLE_BYTES = 1e8  # that one grid may keep while another asks the system for more
_LOCK = threading.Lock()


def empty(shape: tuple[int, ...], dtype: Any) -> Any:
    """Aligned to cache lines. NumPy asks for huge pages, which makes large records cheap."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


class Records:
    """Memory for a grid's records, used again once they are freed: fresh pages are slow."""

    _all: ClassVar["weakref.WeakSet[Records]"] = weakref.WeakSet()

    def __init__(self) -> None:
        self._free: list[Any] = []
        with _LOCK:
            self._all.add(self)

    def take(self, shape: tuple[int, ...], dtype: Any) -> Any:
        """`shape` begins with the steps. A block with more of them will do."""
        with _LOCK:
            fits = [
                (len(block), n)
                for n, block in enumerate(self._free)
                if block.shape[1:] == shape[1:] and len(block) >= shape[0]
            ]
            if not fits:
                self._make_room()
            block = self._free.pop(min(fits)[1]) if fits else empty(shape, dtype)
        weakref.finalize(lent := block[: shape[0]], self._give_back, block).atexit = False
        return lent

    def _make_room(self) -> None:
        """Free what is kept, so that the peak is no higher for keeping it."""
        for records in self._all:
            if records is self or records._bytes > _IDLE_BYTES:
                records._free.clear()

    @property
    def _bytes(self) -> int:
        return sum(block.nbytes for block in self._free)

    def _give_back(self, block: Any) -> None:
        if self._bytes + block.nbytes < _KEPT_BYTES:
            self._free.append(block)
