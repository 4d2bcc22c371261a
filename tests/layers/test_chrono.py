import json

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.ops import as_array
from tests.oracle import assert_close, tensor

LSTM = {"unit_forget_bias": False}
LSTMS = [keras.layers.LSTMCell, tt.TTLSTMCell]
GRUS = [keras.layers.GRUCell, tt.TTGRUCell]


def one_step(cell_class, options):
    """Return what is left of a state of ones, after a step in which only the biases act."""
    zeros = {"kernel_initializer": "zeros", "recurrent_initializer": "zeros"}
    cell = cell_class(240, bias_initializer=tt.ChronoBias(240, 50, seed=1), **zeros, **options)
    states = [tensor(np.ones((1, 240)))] * (2 if cell_class in LSTMS else 1)
    _, states = cell(tensor(np.zeros((1, 3))), states)
    return as_array(states[-1])[0]


@pytest.mark.backend
@pytest.mark.parametrize(
    ("cell_class", "options"),
    [
        *((each, LSTM) for each in LSTMS),
        *((each, {"reset_after": after}) for each in GRUS for after in (True, False)),
    ],
)
def test_states_fade_over_times_spread_evenly_up_to_the_steps(cell_class, options):
    memories = np.sort(1 / (1 - one_step(cell_class, options)))
    assert 2 <= memories[0] < 3
    assert 49 < memories[-1] <= 50
    assert memories == pytest.approx(np.linspace(2, 50, 240), abs=4)


@pytest.mark.parametrize("cell_class", LSTMS)
def test_an_lstm_writes_as_much_as_it_forgets(cell_class):
    # This activation makes every candidate 1, so a state of 1 must stay 1.
    options = {**LSTM, "activation": lambda x: x * 0 + 1}
    assert_close(one_step(cell_class, options), np.ones(240))


@pytest.mark.parametrize("shape", [(32,), (24,), (2, 24)])
def test_the_other_gates_have_no_bias(shape):
    bias = as_array(tt.ChronoBias(8, 50)(shape))
    assert np.count_nonzero(bias) == (16 if shape == (32,) else 8)


@pytest.mark.parametrize(
    ("layer_class", "units"),
    [(keras.layers.LSTM, 12), (tt.TTLSTM, 12), (tt.TTGRU, 13), (tt.TTSimpleRNN, 12)],
)
def test_unit_forget_bias_another_width_and_a_layer_without_gates_are_refused(layer_class, units):
    layer = layer_class(units, bias_initializer=tt.ChronoBias(12, 50))
    with pytest.raises(ValueError, match=r"GRU of 12 units.*unit_forget_bias=False"):
        layer.build((None, 5, 3))


@pytest.mark.parametrize(("units", "steps"), [(0, 9), (4.5, 9), (4, 1), (4, None)])
def test_bad_arguments(units, steps):
    with pytest.raises(ValueError, match="`steps` must" if units == 4 else "`units` must"):
        tt.ChronoBias(units, steps)


@pytest.mark.stack
def test_seeds():
    def draw(seed=None):
        return as_array(tt.ChronoBias(4, 50, seed)((12,))).tolist()

    assert draw(1) == draw(1) != draw(2)
    keras.utils.set_random_seed(0)
    first, second = draw(), draw()
    keras.utils.set_random_seed(0)
    assert draw() == first != second


@pytest.mark.stack
@pytest.mark.parametrize("name", ["model.keras", "model.h5"])
def test_saving_keeps_the_initializer(name, tmp_path):
    chrono = tt.ChronoBias(*np.array([4, 50, 7]))
    layers = [
        keras.layers.Bidirectional(tt.TTGRU(4, bias_initializer=chrono, return_sequences=True)),
        keras.layers.LSTM(4, bias_initializer=chrono, **LSTM),
    ]
    keras.Sequential([keras.Input((5, 3)), *layers]).save(str(tmp_path / name))
    first, second = keras.models.load_model(str(tmp_path / name)).layers
    for layer in (first.backward_layer, second):
        assert isinstance(layer.bias_initializer, tt.ChronoBias)
        config = json.dumps(layer.bias_initializer.get_config())
        assert config == '{"units": 4, "steps": 50, "seed": 7}'
