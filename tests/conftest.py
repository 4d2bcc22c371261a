import os
from pathlib import Path

import hypothesis
import numpy as np
import pytest
import tensorflow as tf

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.cli.main import main

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

# Two logical devices for MirroredStrategy. They can only be set before TensorFlow starts.
tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)


@pytest.fixture(autouse=True)
def _seeded():
    keras.utils.set_random_seed(0)


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    os.environ["KERAS_TTRNN_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def shared_data():
    """The folder that holds `data/mnist.npz`, `data/LibriSpeech` and `paper/counts.csv`."""
    folder = os.environ.get("KERAS_TTRNN_SHARED")
    if not folder:
        pytest.skip("KERAS_TTRNN_SHARED does not name a folder of real data")
    return Path(folder)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run `keras-ttrnn` in an empty folder, and return its status, output and error output."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        capsys.readouterr()
        try:
            status = main(line.split(" "))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
