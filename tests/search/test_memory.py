import gc
import weakref

import numpy as np
import pytest
import tensorflow as tf

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.search.scoring import destroy_xla_cache, freeing_compiled_code
from tests.oracle import assert_close


@pytest.fixture
def _no_collection():
    """Here it is needed."""


def run_trial(is_by_xla):
    """Return a weak reference to the graph that trained. The model ends with this frame."""
    graphs, x = [], np.ones((2, 3, 4), "float32")

    def loss(y, outputs):
        graphs.append(weakref.ref(tf.compat.v1.get_default_graph()))
        return tf.reduce_sum(outputs)

    model = keras.Sequential([keras.Input((3, 4)), tt.TTSimpleRNN(4)])
    model.compile("sgd", loss)
    with freeing_compiled_code():
        model.train_on_batch(x, x[:, 0])
        expected = model(x)
    assert not destroy_xla_cache()
    assert_close(model(x), expected, 0)
    assert destroy_xla_cache() == is_by_xla
    return graphs[-1]


@pytest.mark.stack
def test_a_trial_leaves_no_graph_and_no_compiled_code(engine):
    graph = run_trial(is_by_xla=engine == "tensorflow")
    keras.backend.clear_session()
    gc.collect()
    assert graph() is None
