"""Our event files are those that TensorBoard's and Torch's writers make."""

import io
import random

import pytest
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from torchmix.plots import events


@pytest.mark.parametrize("length", [*range(6), 1023, 1024, 1025, 1027, 1028, 2048, 70001])
def test_a_record_is_tensorboards(length):
    data, file = random.Random(length).randbytes(length), io.BytesIO()
    RecordWriter(file).write(data)
    assert events.record(data) == file.getvalue()


def test_the_table_of_settings_is_torchs():
    def opened(parts):
        entries = [(v.tag, v.metadata.plugin_data) for part in parts for v in part.value]
        return [(tag, d.plugin_name, HParamsPluginData.FromString(d.content)) for tag, d in entries]

    settings, metrics = {"ri": 0.2, "nx": 8, "movie": True, "objective": "é"}, ["a/J", "b"]
    theirs = summary.hparams(settings, dict.fromkeys(metrics))
    assert opened(events.hparams(settings, metrics)) == opened(theirs)
