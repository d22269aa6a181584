"""Large arrays in the host's memory, aligned and reused, for the Torch path and the kernels."""

import math
import threading
import weakref
from typing import Any, ClassVar

import numpy as np

from torchmix.support import machine

_KEPT_BYTES = min(machine.memory_gb() / 8, 8) * 1e9  # the most free memory that a pool keeps
_IDLE_BYTES = 1e8  # a pool with more free memory than this releases it when another must allocate
_LOCK = threading.Lock()


def empty(shape: tuple[int, ...], dtype: Any) -> Any:
    """An uninitialised NumPy array that starts on a 64-byte cache line.

    NumPy asks the system for huge pages, which makes large arrays cheap to fill.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


class RecordPool:
    """A pool of memory for one grid's records: the fields that are stored for the adjoint.

    An array returns to the pool when its last reference goes, since fresh pages are slow to fill.
    """

    _all: ClassVar["weakref.WeakSet[RecordPool]"] = weakref.WeakSet()

    def __init__(self) -> None:
        self._free: list[Any] = []
        with _LOCK:
            self._all.add(self)

    def take(self, shape: tuple[int, ...], dtype: Any) -> Any:
        """An uninitialised array of `shape`, from the smallest free block that fits, or new.

        The first axis counts time steps, and a block with more of them fits too.
        """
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
        """Release this pool's unused memory, and that of any pool with much, before allocating.

        Pooling then adds little to the peak memory.
        """
        for records in self._all:
            if records is self or records._bytes > _IDLE_BYTES:
                records._free.clear()

    @property
    def _bytes(self) -> int:
        return sum(block.nbytes for block in self._free)

    def _give_back(self, block: Any) -> None:
        if self._bytes + block.nbytes < _KEPT_BYTES:
            self._free.append(block)
