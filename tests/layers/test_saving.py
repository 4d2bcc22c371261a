import json
import zipfile

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.tasks.layers import PermuteSteps
from tests.oracle import IS_KERAS_3, assert_close, keras_2_only, randomize
from tests.paths import FIXTURES
from tests.processes import run_forked

TOKENS = np.array([[3, 1, 4, 1, 5], [9, 2, 6, 5, 3]], "int32")


def every_layer():
    """The fixtures hold this model. It must keep this shape: add a new one for new layers."""
    sequences = {"return_sequences": True}
    cells = [tt.TTLSTMCell(4, rank=2), tt.TTGRUCell(4, reset_after=False), tt.TTSimpleRNNCell(4)]
    return keras.Sequential(
        [
            keras.Input((5,), dtype="int32"),
            tt.TTEmbedding(17, 6, cores=3, rank=(2, 3)),
            PermuteSteps(0),
            keras.layers.Bidirectional(tt.TTLSTM(6, layout="gate_core", dropout=0.1, **sequences)),
            tt.TTGRU(17, layout="per_gate", rank=2, **sequences),
            keras.layers.RNN(cells, **sequences),
            tt.TTSimpleRNN(6, unit_factors=(3, 2), kernel_regularizer="l2"),
            tt.TTDense(3, activation="tanh"),
        ]
    )


@pytest.mark.slow
@pytest.mark.stack
def test_every_format_loads_in_a_new_process(tmp_path, rng):
    model = randomize(every_layer(), rng)
    assert not np.allclose(as_array(every_layer()(TOKENS)), as_array(model(TOKENS)))
    model.save(str(tmp_path / "model.keras"))
    model.save(str(tmp_path / "model.h5"))
    model.save_weights(str(tmp_path / "model.weights.h5"))
    code = f"""
import json, numpy as np, keras_ttrnn, {keras.__name__} as keras
models = [keras.models.load_model(name) for name in ("model.keras", "model.h5")]
models.append(keras.models.clone_model(models[0]))
models[-1].load_weights("model.weights.h5")
tokens = np.array({TOKENS.tolist()})
print(json.dumps([model.predict_on_batch(tokens).tolist() for model in models]))
"""
    outputs = json.loads(run_forked(code, cwd=tmp_path).splitlines()[-1])
    assert_close(np.array(outputs), np.stack([as_array(model(TOKENS))] * 3))


@pytest.mark.slow
@pytest.mark.stack
@pytest.mark.parametrize(
    "name", ["model.keras", "model.weights.h5", pytest.param("model.h5", marks=keras_2_only)]
)
def test_training_resumes_from_a_checkpoint(name, tmp_path, rng):
    def build():
        model = keras.Sequential(
            [keras.Input((4, 5)), tt.TTLSTM(np.int64(12), rank=(np.int32(2),))]
        )
        model.compile(keras.optimizers.Adam(0.01), "mse")
        return model

    path, only_weights = str(tmp_path / name), "weights" in name
    data, model = (rng.normal(size=(4, 4, 5)), rng.normal(size=(4, 12))), build()
    checkpoint = keras.callbacks.ModelCheckpoint(path, save_weights_only=only_weights)
    model.fit(*data, epochs=2, callbacks=[checkpoint], verbose=0)
    if only_weights:
        resumed = build()
        resumed.optimizer.build(resumed.trainable_weights)
        resumed.load_weights(path)
    else:
        resumed = keras.models.load_model(path)
    for each in (model, resumed):
        each.train_on_batch(*data)
    assert_close(resumed.get_weights(), model.get_weights(), 1e-6)


@pytest.mark.stack
def test_a_file_from_a_later_version_is_refused(tmp_path):
    keras.Sequential([keras.Input((4, 5)), tt.TTLSTM(4)]).save(str(tmp_path / "now.keras"))
    with (
        zipfile.ZipFile(tmp_path / "now.keras") as old,
        zipfile.ZipFile(tmp_path / "later.keras", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b'"format_version": 1', b'"format_version": 2')
            )
    with pytest.raises((TypeError, ValueError), match="Upgrade keras-ttrnn"):
        keras.models.load_model(str(tmp_path / "later.keras"))


@pytest.mark.backend
@pytest.mark.stack
@pytest.mark.parametrize("suffix", ["keras", "h5"])
def test_format_1_still_loads(suffix):
    """Never write these fixtures again: they stand for what users have stored."""
    model = keras.models.load_model(str(FIXTURES / f"format_1_keras_{2 + IS_KERAS_3}.{suffix}"))
    assert_close(model(TOKENS), np.loadtxt(FIXTURES / "format_1_outputs.txt"))


@pytest.mark.backend
@pytest.mark.stack
def test_a_format_1_orthogonal_layer_still_loads():
    """The file holds a `TTSimpleRNN`, and the `SimpleRNN` that `expand` makes of it."""
    path = FIXTURES / f"format_1_orthogonal_keras_{2 + IS_KERAS_3}.keras"
    expected = np.loadtxt(FIXTURES / "format_1_orthogonal_outputs.txt")
    assert_close(keras.models.load_model(str(path))(TOKENS[..., None] / 9), [expected] * 2)


@pytest.mark.stack
def test_weights_move_between_the_stacks():
    other = str(FIXTURES / f"format_1_keras_{3 - IS_KERAS_3}.h5")
    model = every_layer()
    model.load_weights(other)
    assert_close(model(TOKENS), np.loadtxt(FIXTURES / "format_1_outputs.txt"))
