import os

import pytest

from tests.processes import run_forked


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_process_held_to_one_core_cuts_one_shard():
    code = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
os.cpu_count = lambda: 64
import tensorflow as tf
import keras_ttrnn as tt
from keras_ttrnn.layers.engine.xla.tiling import BatchTiling, workers
cell = tt.TTLSTMCell(8)
cell.build((None, 3))
print(workers(), BatchTiling(tf.zeros((32, 5, 3)), cell.kernel_shape).shards)
"""
    assert run_forked(code).split()[-2:] == ["1", "1"]
