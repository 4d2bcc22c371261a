import json

import numpy as np

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from tests.oracle import assert_close, recurrent
from tests.processes import run_forked

SERVE = """
import json, sys, numpy as np, tensorflow as tf
sys.modules["keras_ttrnn"] = None
served = tf.saved_model.load("served")
inputs = [np.load(f"{index}.npy") for index in (0, 0, 1)]
print(json.dumps([served.serve(x).numpy().tolist() for x in inputs]))
"""


def test_it_serves_any_batch_and_length_without_the_package(tmp_path, rng):
    dropout = {"dropout": 0.5, "recurrent_dropout": 0.5}
    model = keras.Sequential(
        [
            keras.Input((None, 5)),
            tt.TTLSTM(12, return_sequences=True, **dropout),
            recurrent("gru", "cell", **dropout),
            tt.TTDense(2),
        ]
    )
    inputs = [rng.normal(size=shape).astype("float32") for shape in ((4, 6, 5), (7, 40, 5))]
    model.compile("adam", "mse")
    model.fit(inputs[0], np.ones((4, 2)), verbose=0)
    model.export(str(tmp_path / "served"))
    for index, x in enumerate(inputs):
        np.save(tmp_path / f"{index}.npy", x)
    first, again, longer = map(
        np.array, json.loads(run_forked(SERVE, cwd=tmp_path).splitlines()[-1])
    )
    assert np.array_equal(first, again)
    assert_close([first, longer], [model(x) for x in inputs])
