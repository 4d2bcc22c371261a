"""What a config does not hold comes through `expand` and `compress`, or they say why not."""

import functools
import types

import numpy as np
import pytest
import tensorflow as tf

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import (
    BACKEND,
    KERAS_VERSION,
    BackendError,
    all_layers,
    keras,
    tree,
)
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.models.expansion import TT_LAYERS, with_twins
from keras_ttrnn.models.twins import Rebuilder
from tests.oracle import assert_close, keras_2_only, keras_3_only, randomize, tensorflow_only

pytestmark = [pytest.mark.stack, pytest.mark.backend]

layers = keras.layers
ON_TENSORFLOW = BACKEND == "tensorflow"
X = np.random.default_rng(1).normal(size=(2, 3, 16)).astype("float32")
SCRIPT_LAYER = None


def run(model, x=X):
    return tree.map_structure(as_array, model(x))


class Expanding:
    """Builds with TT layers, and expands."""

    dense = functools.partial(tt.TTDense, 16, rank=2)
    lstm = functools.partial(tt.TTLSTM, 16, rank=2)
    cell = functools.partial(tt.TTGRUCell, 16, rank=2)
    convert = staticmethod(tt.expand)

    @staticmethod
    def is_converted(layer):
        return type(layer) in (layers.Dense, layers.LSTM, layers.GRUCell)


class Compressing:
    """Builds with Keras's layers, and compresses at a tolerance that loses nothing."""

    dense = functools.partial(layers.Dense, 16)
    lstm = functools.partial(layers.LSTM, 16)
    cell = functools.partial(layers.GRUCell, 16)
    convert = staticmethod(functools.partial(tt.compress, tolerance=1e-4, verbose=False))

    @staticmethod
    def is_converted(layer):
        return isinstance(layer, TT_LAYERS)


@pytest.fixture(params=[Expanding, Compressing][: 1 + ON_TENSORFLOW])
def way(request):
    return request.param


def sequential(*stack, kind=keras.Sequential, **kwargs):
    return kind([keras.Input((3, 16), **kwargs), *stack])


def trained(model, rng, x=X):
    """Give random weights, with each dense kernel a Kronecker product."""
    model(x)
    randomize(model, rng)
    for layer in all_layers(model):
        for name in ("kernel", "recurrent_kernel"):
            if (kernel := getattr(layer, name, None)) is not None and kernel.shape[0] == 16:
                source = tt.TTDense(kernel.shape[1], rank=1, use_bias=False)
                source.build((None, 16))
                kernel.assign(randomize(source, rng).dense_weights()[0])
    return model


def check(way, model, rng, x=X, converted=1):
    """Convert, compare, and make sure that changing either model leaves the other alone."""
    expected = run(trained(model, rng, x), x)
    copy = way.convert(model)
    assert_close(run(copy, x), expected, 1e-4)
    assert sum(way.is_converted(each) and each.built for each in all_layers(copy)) >= converted
    weights = copy.get_weights()
    randomize(copy, rng)
    assert_close(run(model, x), expected, 0)
    copy.set_weights(weights)
    randomize(model, rng)
    assert_close(run(copy, x), expected, 1e-4)
    return copy


class Tenfold(keras.Sequential):
    def call(self, inputs, training=None, mask=None):
        return 10 * super().call(inputs, training=training, mask=mask)


class Scaled(keras.Model):
    def __init__(self, layer, factor):
        inputs = keras.Input((3, 16))
        super().__init__(inputs, layer(inputs))
        self.factor, self.inner = factor, layer
        self.shift = self.add_weight(name="shift", shape=(16,))

    def call(self, inputs, training=None):
        return self.factor * super().call(inputs) + self.inner(inputs) + self.shift

    def train_step(self, data):
        return {**super().train_step(data), "factor": self.factor}


class Gain(layers.Layer):
    """It takes no **kwargs, holds a layer, and has no config."""

    def __init__(self, inner):
        super().__init__()
        self.parts = {"inner": [inner]}
        self.gain = self.add_weight(name="gain", shape=(16,), trainable=False)
        self.factor = 1

    def call(self, inputs):
        return self.factor * self.gain * self.parts["inner"][0](inputs)


def test_subclasses_keep_their_call_at_any_depth(way, rng):
    model = sequential(Scaled(way.dense(), 3.0), Tenfold([way.dense()]), kind=Tenfold)
    copy = check(way, model, rng, converted=2)
    assert [type(each) for each in (copy, *copy.layers)] == [Tenfold, Scaled, Tenfold]


@tensorflow_only
@pytest.mark.slow
def test_the_copy_of_a_fitted_model_is_uncompiled_and_trains_by_itself(way, rng):
    model = Scaled(way.dense(), 3.0)
    model.compile("adam", lambda target, output: (target - output) ** 2, metrics=["mae"])
    model.fit(X, X, validation_data=(X, X), verbose=0)
    copy, weights = check(way, model, rng), model.get_weights()
    assert copy.optimizer is None
    before = copy.get_weights()
    copy.compile("sgd", "mse")
    assert copy.fit(X, X, verbose=0).history["factor"] == [3]
    assert all((old != new).any() for old, new in zip(before, copy.get_weights(), strict=True))
    assert_close(model.get_weights(), weights, 0)


def test_a_subclass_that_only_builds_becomes_a_model_that_loads(way, rng, tmp_path):
    class Net(keras.Model):
        def __init__(self):
            inputs, layer = keras.Input((3, 16)), way.dense()
            super().__init__(inputs, layer(inputs))
            self.body = layer

    copy = check(way, Net(), rng)
    copy.save(str(tmp_path / "copy.keras"))
    assert_close(run(keras.models.load_model(str(tmp_path / "copy.keras"))), run(copy))


def test_a_subclass_keeps_a_weight_that_no_layer_holds(way, rng):
    class Net(keras.Sequential):
        def __init__(self):
            super().__init__([keras.Input((3, 16)), way.dense()])
            self.temperature = self.add_weight(name="temperature", shape=(2,))

    model = trained(Net(), rng)
    assert_close(way.convert(model).temperature.numpy(), model.temperature.numpy(), 0)


@tensorflow_only
def test_a_vocabulary(way, rng):
    reader, text = layers.TextVectorization(output_sequence_length=3), tf.constant([["c a"]])
    reader.adapt(["a b c c"])
    body = trained(keras.Sequential([layers.Embedding(5, 16), way.dense()]), rng, reader(text))
    model = keras.Sequential([keras.Input((1,), dtype="string"), reader, body])
    assert_close(way.convert(model)(text), model(text), 1e-4)


@pytest.mark.skipif(ON_TENSORFLOW, reason="they run there")
def test_what_needs_tensorflow_says_so(tmp_path):
    model = sequential(layers.Dense(16))
    with pytest.raises(BackendError, match=r"^`compress` needs .*KERAS_BACKEND=tensorflow.*$"):
        tt.compress(model, rank=2)
    with pytest.raises(BackendError, match=r"^`export_litert` needs"):
        tt.export_litert(model, tmp_path / "model.tflite")


@pytest.mark.parametrize("suffix", ["keras", "h5"])
@pytest.mark.slow
def test_wrappers_around_new_layers_load(way, suffix, rng, tmp_path):
    both_ways = layers.Bidirectional(way.lstm(return_sequences=True), merge_mode="sum")
    stack = layers.RNN([way.cell(), way.cell()], return_sequences=True)
    model = sequential(both_ways, stack, layers.TimeDistributed(way.dense()))
    copy, path = check(way, model, rng, converted=5), str(tmp_path / f"copy.{suffix}")
    copy.save(path)
    assert_close(run(keras.models.load_model(path)), run(copy))


def test_layers_that_stay_need_no_config(way, rng):
    class Doubled(layers.Dense):
        def call(self, inputs):
            return 2 * super().call(inputs)

    gain, patched, slope = Gain(layers.PReLU()), layers.LayerNormalization(), layers.PReLU()
    gain.factor = 2
    call = patched.call
    patched.call = lambda inputs: call(inputs) - 1
    slope(X)
    model = sequential(
        gain, Doubled(16), patched, slope, layers.Lambda(lambda x: slope(-x)), way.dense()
    )
    model.call = types.MethodType(lambda self, x, **_: 3 * keras.Sequential.call(self, x), model)
    check(way, model, rng)


def test_a_function_that_reads_a_layer_from_a_script(way, rng, monkeypatch):
    monkeypatch.setitem(globals(), "SCRIPT_LAYER", layers.PReLU())
    check(way, sequential(SCRIPT_LAYER, way.dense(), layers.Lambda(lambda x: SCRIPT_LAYER(x))), rng)


@pytest.mark.slow
def test_activations_that_are_layers_or_closures(way, rng):
    shared, factor = layers.PReLU(shared_axes=[1]), 0.5
    inner = [layers.PReLU() for _ in range(2)]
    for each in inner:
        each(X[:, 0])
    squash = functools.partial(lambda x, by: by * keras.activations.tanh(x), by=factor)
    model = sequential(
        way.dense(activation=shared),
        way.lstm(activation=inner[0], recurrent_activation=squash, return_sequences=True),
        layers.RNN(way.cell(activation=inner[1]), return_sequences=True),
        way.dense(activation=shared),
        way.dense(activation=lambda x: factor * x),
    )
    copy = check(way, model, rng, converted=5)
    assert copy.layers[0].activation is copy.layers[3].activation


@pytest.mark.slow
def test_an_activation_layer_in_both_directions(way, rng):
    both_ways = layers.Bidirectional(way.lstm(activation=layers.PReLU()))
    for each in (both_ways.forward_layer, both_ways.backward_layer):
        each.cell.activation(X[:, 0])
    check(way, sequential(both_ways), rng, converted=2)


def test_options_that_cannot_be_serialized(way, rng):
    class Penalty:
        def __call__(self, weight):
            return 7 + 0 * weight[0]

    class Halves(keras.initializers.Initializer):
        def __call__(self, shape, dtype=None):
            return np.full(shape, 0.5, "float32")

    options = {"bias_initializer": Halves(), "bias_constraint": lambda bias: 0 * bias}
    model = sequential(way.dense(bias_regularizer=Penalty(), **options))
    copy = check(way, model, rng)
    assert [float(loss) for loss in copy.losses] == [7]
    assert copy.layers[0].bias.constraint is options["bias_constraint"]


def test_flags_and_policies(way, rng):
    cell = way.cell(dtype="mixed_float16", trainable=False, name="mine")
    model = sequential(way.dense(), layers.RNN(cell, dtype="mixed_float16"))
    if KERAS_VERSION == 3:
        model.layers[0].bias.trainable = False
    dense, rnn = way.convert(trained(model, rng)).layers
    assert way.is_converted(rnn.cell)
    assert (rnn.cell.compute_dtype, rnn.cell.name, rnn.trainable_weights) == ("float16", "mine", [])
    assert len(dense.non_trainable_weights) == (KERAS_VERSION == 3)


def test_dicts_and_states_passed_along(way, rng):
    inputs = {name: keras.Input((3, 16), name=name) for name in ("words", "extra")}
    _, *states = way.lstm(return_state=True)(inputs["extra"])
    outputs = {"z": way.lstm()(inputs["words"], initial_state=states), "a": 2 * states[1]}
    check(way, keras.Model(inputs, outputs), rng, {"words": X, "extra": -X[::-1]}, converted=2)


@pytest.mark.slow
def test_stateful_layers_go_on_from_where_they_were(way, rng):
    options = {"stateful": True, "return_sequences": True}
    both_ways = layers.Bidirectional(way.lstm(**options))
    model = trained(sequential(layers.RNN(way.cell(), **options), both_ways, batch_size=2), rng)
    copy = way.convert(model)
    assert_close([run(copy), run(copy)], [run(model), run(model)], 1e-4)


@keras_3_only
def test_a_plain_copy_draws_the_same_dropout():
    model = sequential(layers.Dropout(0.5, seed=3))
    model(X, training=True)
    copy = Rebuilder().rebuild(model)
    assert_close(*(run(functools.partial(each, training=True)) for each in (copy, model)), 0)


def test_an_untrained_twin_owns_its_weights(rng):
    model = sequential(tt.TTDense(16), layers.Dense(2))
    dense, weights = with_twins(model, lambda *_: None), model.get_weights()
    dense.compile("sgd", "mse")
    dense.fit(X, X[..., :2], verbose=0)
    assert_close(model.get_weights(), weights, 0)
    assert_close(run(model), run(tt.expand(model)))


@pytest.mark.skipif(BACKEND != "torch", reason="a feature of PyTorch")
def test_pytorch_sees_the_weights_of_the_copy_alone():
    model = sequential(Gain(layers.PReLU()), tt.TTDense(16), layers.Dense(2))
    model(X)
    copy = tt.expand(model)
    assert set(map(id, copy.parameters())) == {id(weight.value) for weight in copy.weights}


class Reader(layers.Layer):
    def __init__(self, source):
        super().__init__()
        self.source = source

    def call(self, inputs):
        return inputs + self.source.bias


class Peeking(keras.Sequential):
    def call(self, inputs, training=None, mask=None):
        first = self.layers[0]
        kernel = first.kernel if isinstance(first, layers.Dense) else first.kernel_cores[0]
        return super().call(inputs) * kernel[0, 0]


def tied(way):
    layer = way.dense()
    return sequential(layer, Reader(layer))


def patched(way):
    layer = way.dense()
    call = layer.call
    layer.call = lambda inputs: 2 * call(inputs)
    return sequential(layer)


def subclassed(way):
    class Louder(way.lstm.func):
        def call(self, sequences, initial_state=None, mask=None, training=False):
            return 2 * super().call(sequences)

    return sequential(Louder(16))


def wrapped(way):
    class Each(layers.TimeDistributed):
        def call(self, inputs, training=None, mask=None):
            return 2 * super().call(inputs)

    return sequential(Each(way.dense()))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (tied, "tied to Reader"),
        (patched, "TTDense has its own `call`"),
        (subclassed, "Louder has its own `call`"),
        (wrapped, "inside Each"),
        (lambda way: sequential(way.dense(), kind=Peeking), "Peeking reads `kernel_cores`"),
    ],
)
def test_a_layer_that_code_depends_on_is_refused_or_left_alone(way, build, cause, rng):
    if way is Expanding:
        with pytest.raises(TypeError, match=cause):
            tt.expand(build(way))
    else:
        copy = check(way, build(way), rng, converted=0)
        assert not any(map(way.is_converted, all_layers(copy)))


@keras_2_only
def test_losses_added_to_the_graph(way, rng):
    inputs = keras.Input((3, 16))
    model = keras.Model(inputs, way.dense()(inputs))
    model.add_loss(keras.backend.mean(model.output**2))
    copy = way.convert(trained(model, rng))
    copy(X), model(X)
    assert_close(copy.losses, model.losses, 1e-4)
