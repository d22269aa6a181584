"""The bytes of TensorBoard's event files.

TensorBoard's own writer is slow to import, and works out its checksums a byte at a time in Python.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, plugin_data_pb2

_BLOCK = 1024  # bytes
_CASTAGNOLI, _MASK, _ONES = 0x82F63B78, 0xA282EAD8, 0xFFFFFFFF


@cache
def _remainders() -> tuple[Any, Any]:
    """The CRC of each byte at each place in a block of zeros, and where each place's row starts."""
    last = np.arange(256, dtype=np.uint32)
    for _ in range(8):
        last = (last >> 1) ^ (last & 1) * np.uint32(_CASTAGNOLI)
    rows = [last]
    while len(rows) < _BLOCK:
        rows.append((rows[-1] >> 8) ^ last[rows[-1] & 255])
    return np.concatenate(rows[::-1]), 256 * np.arange(_BLOCK)


def _checksum(data: bytes) -> bytes:
    """The masked CRC-32C. It is linear, so a block's is the exclusive or of those of its bytes."""
    (table, starts), crc = _remainders(), _ONES
    for at in range(0, len(data), _BLOCK):
        block = data[at : at + _BLOCK]
        head = crc ^ int.from_bytes(block[:4], "little")
        values = np.frombuffer((head.to_bytes(4, "little") + block[4:])[: len(block)], np.uint8)
        total = np.bitwise_xor.reduce(table.take(starts[-len(block) :] + values))
        crc = int(total) ^ (crc >> 8 * len(block))
    crc ^= _ONES
    return ((((crc >> 15) | (crc << 17)) + _MASK) & _ONES).to_bytes(4, "little")


def record(data: bytes) -> bytes:
    length = len(data).to_bytes(8, "little")
    return length + _checksum(length) + data + _checksum(data)


def hparams(settings: dict[str, float | str], metrics: Iterable[str]) -> Iterator[Summary]:
    """A run's row in the HParams table, whose `metrics` are the tags of scalars."""
    columns, row = api_pb2.Experiment(), plugin_data_pb2.SessionStartInfo()
    for name, value in settings.items():
        if isinstance(value, str):
            kind, row.hparams[name].string_value = api_pb2.DATA_TYPE_STRING, value
        else:
            kind, row.hparams[name].number_value = api_pb2.DATA_TYPE_FLOAT64, value
        columns.hparam_infos.add(name=name, type=kind)
    for tag in metrics:
        columns.metric_infos.add(name={"tag": tag})
    for name, part in (
        ("experiment", columns),
        ("session_start_info", row),
        ("session_end_info", {"status": api_pb2.STATUS_SUCCESS}),
    ):
        content = plugin_data_pb2.HParamsPluginData(**{name: part}).SerializeToString()
        about = {"plugin_data": {"plugin_name": "hparams", "content": content}}
        yield Summary(value=[Summary.Value(tag=f"_hparams_/{name}", metadata=about)])
