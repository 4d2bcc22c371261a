"""Fixtures for all tests. TensorFlow is imported late: xdist's controller has no use for it."""

import functools
import gc
import importlib.util
import os
import sys
import traceback
from pathlib import Path

import hypothesis
import pytest

# The matrices are small, and idle threads would spin on the core that another test needs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked as slow")
    parser.addoption(
        "--without-tensorflow",
        action="store_true",
        help="make TensorFlow unimportable, with KERAS_BACKEND=jax or torch",
    )


def pytest_configure(config):
    if config.getoption("numprocesses", None) and not hasattr(config, "workerinput"):
        return
    gc.set_threshold(100_000)  # Importing and tracing make millions of objects, and keep most.

    if config.getoption("without_tensorflow"):
        sys.modules.update(dict.fromkeys(["tensorflow", "tensorboard", "ai_edge_litert"]))

    from tests import xla

    xla.set_flags(is_optimized=True)
    _as_for_users()
    if not importlib.util.find_spec("tensorflow"):
        return
    import tensorflow as tf

    # Two logical devices for MirroredStrategy. They can only be set before TensorFlow starts.
    tf.config.set_logical_device_configuration(
        tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
    )


def _is_optimized(item):
    return item.get_closest_marker("optimized") is not None


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if not config.getoption("slow"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
    items.sort(key=_is_optimized, reverse=True)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    from keras_ttrnn.targets.c.lanes import passes
    from tests import xla

    xla.set_flags(_is_optimized(item))
    passes.OPTIMIZATION = _as_for_users() if _is_optimized(item) else "-O1"


@functools.cache
def _as_for_users():
    from keras_ttrnn.targets.c.lanes import passes

    return passes.OPTIMIZATION


@pytest.fixture(autouse=True, scope="module")
def _short_collections():
    """Keras and keras-tuner ask for full collections. Spare them what earlier modules left."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seeded():
    from keras_ttrnn.layers.backend.compat import keras

    keras.utils.set_random_seed(0)


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    """Workers share what they compile, with each other and with no earlier run."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
    os.environ["KERAS_TTRNN_CACHE"] = os.environ.get("KERAS_TTRNN_TEST_CACHE", f"{folder}/cache")


@pytest.fixture(autouse=True, scope="session")
def _as_if_on_a_gpu():
    """NumPy cannot read PyTorch's tensors on a GPU. So here too, the package has to ask Keras."""
    from keras_ttrnn.layers.backend.compat import BACKEND, framework

    if BACKEND != "torch":
        yield
        return
    as_array = framework.Tensor.__array__

    def checked(tensor, *args, **kwargs):
        frames = traceback.walk_stack(sys._getframe(1))
        packages = (frame.f_globals["__name__"].partition(".")[0] for frame, _ in frames)
        caller = next(package for package in packages if package != "numpy")
        assert caller != "keras_ttrnn", "Use `ops.convert_to_numpy`."
        return as_array(tensor.detach() if caller == "tests" else tensor, *args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(framework.Tensor, "__array__", checked)
        yield


@pytest.fixture
def set_engine():
    """For the length of one test."""
    import keras_ttrnn as tt

    yield tt.set_engine
    tt.set_engine("auto")


@pytest.fixture(params=["auto", "tensorflow"])
def engine(request, set_engine):
    set_engine(request.param)
    return request.param


@pytest.fixture(params=[("layer", "auto"), ("layer", "tensorflow"), ("cell", "auto")], ids="-".join)
def form(request, set_engine):
    """The sequence layer on each engine, and its cell inside `keras.layers.RNN`."""
    set_engine(request.param[1])
    return request.param[0]


@pytest.fixture
def rng():
    import numpy as np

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
    from keras_ttrnn.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(line):
        capsys.readouterr()
        try:
            status = main(line.split(" "))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
