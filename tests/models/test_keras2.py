import io
import json
import zipfile

import h5py
import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.loading import load_model
from tests.models import keras2 as old
from tests.models.keras2 import Old
from tests.oracle import assert_close, keras_3_only, tensorflow_only
from tests.paths import FIXTURES

pytestmark = [pytest.mark.stack, pytest.mark.backend]

IDS = np.array([[3, 1, 4, 0, 0], [0, 0, 2, 6, 5], [8, 0, 7, 0, 1]], "float32")
SEQUENCES = {"return_sequences": True}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "old.h5"


@pytest.fixture
def x(rng):
    return rng.normal(size=(3, 5, 3)).astype("float32")


def reloaded(model, path, name="new.keras"):
    model.save(str(path.with_name(name)))
    return load_model(path.with_name(name))


def call(*names, **keywords):
    return [
        [*name, keywords] if isinstance(name, tuple) else [name, 0, 0, keywords] for name in names
    ]


@pytest.mark.parametrize(
    ("version", "options"),
    [
        ("2.0.5", {"implementation": 0}),
        ("2.2.4", {"kernel_initializer": {"class_name": "MyOwnInitializer", "config": {}}}),
        ("2.2.4-tf", {"time_major": False, "reset_after": False}),
        ("2.12.0", {"time_major": False, "reset_after": True}),
    ],
)
def test_a_sequential_model_gives_what_its_keras_gave(version, options, path, x, rng):
    expected = old.write_sequential(
        path,
        version,
        [None, 5, 3],
        old.recurrent(rng, "GRU", "gru", 3, 4, **SEQUENCES, **options),
        old.bidirectional(rng, "LSTM", "both", 4, 2, go_backwards=True, **SEQUENCES),
        Old("SpatialDropout1D", {"name": "drop", "rate": 0.2, "trainable": True}),
        old.batch_normalization(rng, "scale", 4, [2] if "time_major" in options else -1),
        old.distributed(old.dense(rng, "out", 4, 2, "hard_sigmoid")),
    )(x)
    assert_close(load_model(path)(x), expected, 1e-5)


def compressed(path, layer):
    """Compress one layer, save and load the model, and give the oracle that layer's new weights."""
    name = layer.config["name"]
    small = reloaded(tt.compress(path, rank=2, layers=[name], verbose=False), path)
    for array, new in zip(
        layer.weights.values(), small.get_layer(name).dense_weights(), strict=True
    ):
        array[:] = new
    return small


@tensorflow_only
@pytest.mark.slow
def test_the_old_hard_sigmoid_survives_saving_compression_and_export(path, x, rng, set_engine):
    path, lstm = path.with_suffix(".net"), old.recurrent(rng, "LSTM", "lstm", 3, 9, **SEQUENCES)
    rest = old.recurrent(rng, "GRU", "gru", 9, 4), old.dense(rng, "out", 4, 2, "hard_sigmoid")
    oracle = old.write_sequential(path, "2.1.4", [None, 5, 3], lstm, *rest)
    assert_close(tt.native(path)(x), oracle(x), 1e-5)
    small = compressed(path, lstm)
    for engine in ("native", "tensorflow"):
        set_engine(engine)
        assert_close(small(x), oracle(x), 1e-5)
    assert_close(tt.native(small, integer=True, data=x)(x), oracle(x), 0.01)
    tt.export_onnx(small, path.with_suffix(".onnx"))
    runtime = pytest.importorskip("onnxruntime").InferenceSession(str(path.with_suffix(".onnx")))
    assert_close(runtime.run(None, {"input": x})[0], oracle(x), 1e-5)


@pytest.mark.parametrize(
    "version", ["2.3.1", *(pytest.param(x, marks=pytest.mark.slow) for x in ("2.0.5", "2.10.0"))]
)
def test_a_mask_reaches_every_later_layer_also_after_saving(version, path, rng):
    """The outputs at masked steps count too: only TensorFlow's `Bidirectional` zeroed them."""
    dtype = "int32" if version == "2.0.5" else "float32"
    expected = old.write_sequential(
        path,
        version,
        [None, 5],
        old.embedding(rng, "words", 3, input_length=5, dtype=dtype),
        old.recurrent(rng, "LSTM", "first", 3, 3, **SEQUENCES),
        old.distributed(old.dense(rng, "between", 3, 3)),
        old.sequential("inner", old.recurrent(rng, "LSTM", "second", 3, 3, **SEQUENCES)),
        old.bidirectional(rng, "LSTM", "both", 3, 2, version == "2.10.0", **SEQUENCES),
    )(IDS)
    model = load_model(path)
    assert_close(model(IDS), expected, 1e-5)
    again = reloaded(model, path, "new.h5" if version == "2.0.5" else "new.keras")
    assert_close(again(IDS), expected, 1e-5)
    assert_close(tt.native(again)(IDS), expected, 1e-5)


@tensorflow_only
@pytest.mark.slow
def test_a_compressed_model_keeps_its_masks(path, rng):
    first = old.embedding(rng, "words", 3), old.bidirectional(rng, "GRU", "both", 3, 2, **SEQUENCES)
    last = old.recurrent(rng, "LSTM", "last", 4, 9)
    oracle = old.write_sequential(path, "2.2.4", [None, 5], *first, last)
    small = compressed(path, last)
    assert_close(small(IDS), oracle(IDS), 1e-5)
    assert_close(tt.native(small)(IDS), oracle(IDS), 1e-5)


@pytest.mark.parametrize("kind", ["Add", "Multiply", "Concatenate"])
def test_a_merge_masks_the_steps_that_any_input_masks(kind, path, rng):
    words, other = old.embedding(rng, "words", 3), IDS[::-1].copy()
    (a, first), (b, second) = words.run(IDS, None), words.run(other, None)
    joined = {"Add": a + b, "Multiply": a * b, "Concatenate": np.concatenate([a, b], -1)}[kind]
    lstm = old.recurrent(rng, "LSTM", "lstm", joined.shape[-1], 2)
    calls = [
        (words, call("a"), call("b")),
        (Old(kind, {"name": "join"}), call("words", ("words", 1, 0))),
        (lstm, call("join")),
    ]
    ends = [["join", 0, 0], ["lstm", 0, 0]]
    old.write_functional(path, "2.4.0", {"a": [None, 5], "b": [None, 5]}, calls, ends)
    assert_close(load_model(path)([IDS, other]), [joined, lstm.run(joined, first & second)[0]])


def write_encoder_and_decoder(path, version, rng):
    words = old.embedding(rng, "words", 3)
    encoder = old.recurrent(rng, "LSTM", "encoder", 3, 4, return_state=True)
    decoder = old.recurrent(rng, "LSTM", "decoder", 3, 4, **SEQUENCES)
    calls = [
        (words, call("a")),
        (encoder, call("words")),
        (decoder, call("words", ("encoder", 0, 1), ("encoder", 0, 2))),
    ]
    old.write_functional(path, version, {"a": [None, None]}, calls, [["decoder", 0, 0]])
    given = words.run(IDS, None)
    _, states = old.scan("LSTM", encoder.config, encoder.weights.values(), *given)
    return old.scan("LSTM", decoder.config, decoder.weights.values(), *given, states)[0]


@tensorflow_only  # Before the first unmasked step, Keras's other back ends give other outputs.
def test_a_layer_with_an_initial_state_gets_its_mask(path, rng):
    expected = write_encoder_and_decoder(path, "2.3.1", rng)
    assert_close(load_model(path)(IDS), expected, 1e-5)
    assert_close(tt.native(path)(IDS), expected, 1e-5)
    write_encoder_and_decoder(path, "2.2.4", rng)
    with pytest.raises(ValueError, match=r"'decoder' \(LSTM\) has a mask and an initial state"):
        load_model(path)


@tensorflow_only
@pytest.mark.slow
def test_an_encoder_that_gives_only_its_states_is_distilled(path, x, rng):
    encoder = old.recurrent(rng, "LSTM", "encoder", 3, 9, return_state=True)
    ends = [["encoder", 0, 1], ["encoder", 0, 2]]
    old.write_functional(path, "2.2.4", {"a": [None, 5, 3]}, [(encoder, call("a"))], ends)
    small = tt.compress(path, rank=2, data=np.repeat(x, 8, 0), steps=2, verbose=False)
    weights = small.get_layer("encoder").dense_weights()
    assert_close(small(x), old.scan("LSTM", encoder.config, weights, x)[1], 1e-5)


@pytest.mark.parametrize("has_names", [True, False])
def test_a_shared_nested_model_gets_its_weights(has_names, path, x, rng):
    inner = old.sequential(
        "inner",
        old.batch_normalization(rng, "scale", 3, -1),
        old.dense(rng, "mix", 3, 3, "tanh"),
        old.batch_normalization(rng, "again", 3, -1),
    )
    if has_names:  # In another order, as where a model in between was frozen.
        inner.weights = dict(sorted(inner.weights.items(), key=lambda x: x[0].split("/")[0]))
    else:
        inner.weights = {f"param_{i}": w for i, w in enumerate(inner.weights.values())}
    calls = [(inner, call("a"), call(("inner", 1, 0)))]
    old.write_functional(path, "2.2.4", {"a": [None, 5, 3]}, calls, [["inner", 2, 0]])
    assert_close(load_model(path)(x), inner.run(inner.run(x)[0])[0], 1e-5)


def test_a_stateful_layer_goes_on_from_its_state(path, x, rng):
    layer = old.recurrent(rng, "GRU", "gru", 3, 4, stateful=True)
    whole = old.write_sequential(path, "2.1.2", [3, None, 3], layer)(x)
    model = load_model(path)
    model(x[:, :2])
    assert_close(model(x[:, 2:]), whole, 1e-5)


@pytest.mark.parametrize("kind", ["LSTM", "GRU"])
def test_a_cudnn_layer_runs_on_a_cpu(kind, path, x, rng):
    options = {"reset_after": True} if kind == "GRU" else {}
    plain = old.recurrent(rng, kind, "rnn", 3, 4, recurrent_activation="sigmoid", **options)
    w, u, b = plain.weights.values()
    if kind == "LSTM":
        part = rng.normal(size=b.shape).astype("float32")
        b = np.stack([part, b - part])
    # cuDNN is given each gate's block as it lies in memory, and reads it as (units, inputs).
    blocks = [
        [gate.T.reshape(gate.shape) for gate in np.hsplit(m, m.shape[1] // 4)] for m in (w, u)
    ]
    weights = dict(zip(plain.weights, [*map(np.hstack, blocks), b.ravel()], strict=True))
    layer = Old(f"CuDNN{kind}", {"name": "rnn", "units": 4}, plain.run, weights)
    expected = old.write_sequential(path, "2.2.4-tf", [None, 5, 3], layer)(x)
    assert_close(load_model(path)(x), expected, 1e-5)


def test_slices_and_arithmetic_between_layers(path, x, rng):
    def function(name, symbol, kind="TFOpLambda"):
        return Old(kind, {"name": name, "function": symbol})

    lstm = old.recurrent(rng, "LSTM", "lstm", 3, 2, **SEQUENCES)
    key = {"class_name": "__tuple__", "items": [dict.fromkeys(("start", "stop", "step")), -1]}
    calls = [
        (lstm, call("a")),
        (
            function("last", "__operators__.getitem", "SlicingOpLambda"),
            *call("lstm", slice_spec=key),
        ),
        (function("scaled", "math.multiply"), *call("last", y=[2.0, 3.0], name=None)),
        (function("rest", "math.subtract"), ["_CONSTANT_VALUE", -1, 1.0, {"y": ["scaled", 0, 0]}]),
        (function("mean", "math.reduce_mean"), *call("rest", axis=1, keepdims=True)),
        (function("both", "concat"), call("rest", "mean", axis=-1)),
    ]
    old.write_functional(path, "2.9.0", {"a": [None, 5, 3]}, calls, [["both", 0, 0]])
    rest = 1 - lstm.run(x, None)[0][:, -1] * [2, 3]
    assert_close(load_model(path)(x), np.c_[rest, rest.mean(1)], 1e-5)


@keras_3_only
@pytest.mark.parametrize("top", ["layers/", "_layer_checkpoint_dependencies\\"])
def test_a_keras_2_zip(top, tmp_path, x, rng):
    first = old.recurrent(rng, "LSTM", "a", 3, 3, batch_input_shape=[None, 5, 3], **SEQUENCES)
    second = old.recurrent(rng, "LSTM", "b", 3, 3, time_major=False)
    model, content = old.sequential("model", first, second), io.BytesIO()
    with h5py.File(content, "w") as file:
        for name, layer in {"lstm": first, "lstm_1": second}.items():
            for index, array in enumerate(layer.weights.values()):
                file[f"{top}{name}{top[-1]}cell/vars/{index}"] = array
    with zipfile.ZipFile(tmp_path / "old.keras", "w") as archive:
        archive.writestr("metadata.json", json.dumps({"keras_version": "2.13.1"}))
        archive.writestr("config.json", json.dumps(model.stored))
        archive.writestr("model.weights.h5", content.getvalue())
    assert_close(load_model(tmp_path / "old.keras")(x), model.run(x)[0], 1e-5)


@pytest.mark.parametrize("suffix", ["h5", "keras"])
@pytest.mark.slow
def test_our_own_layers_open_from_keras_2_files(suffix):
    tokens = np.array([[3, 1, 4, 1, 5], [9, 2, 6, 5, 3]], "int32")
    expected = np.loadtxt(FIXTURES / "format_1_outputs.txt")
    assert_close(load_model(FIXTURES / f"format_1_keras_2.{suffix}")(tokens), expected)


def test_the_loss_and_metrics_come_along(path, x, rng):
    metric = {"class_name": "MeanMetricWrapper", "config": {"fn": "mean_absolute_error"}}
    training = {"loss": "mse", "metrics": [[metric]], "optimizer_config": {"config": {"lr": 1}}}
    layer = old.recurrent(rng, "GRU", "gru", 3, 2)
    y = old.write_sequential(path, "2.3.1", [None, 5, 3], layer, training_config=training)(x)
    scores = load_model(path, compile=True).evaluate(x, y + 2, verbose=0)
    assert scores == pytest.approx([4, 2], 1e-4)


def test_a_registered_layer_is_used(path, x):
    class Doubled(keras.layers.Layer):
        def call(self, x):
            return 2 * x

    old.write_sequential(path, "2.2.4", [None, 5, 3], Old("Doubled", {"name": "own"}))
    with pytest.raises(ValueError, match=r"'own' \(Doubled\) .* register it"):
        load_model(path)
    with keras.utils.custom_object_scope({"Doubled": Doubled}):
        assert_close(load_model(path)(x), 2 * x)


@pytest.mark.parametrize(
    ("kind", "config", "version", "cause"),
    [
        ("Lambda", {"function": ["4wE=", None, None]}, "2.2.4", "Lambda .* call `load_weights`"),
        ("Activation", {"activation": "mine"}, "2.2.4", "the activation 'mine'"),
        ("Softmax", {}, "2.3.1", r"\(Softmax\) gets a mask"),
        ("Dense", {"units": 2}, "2.2.4", "has 2 arrays of weights, and the file holds 0"),
        ("Dense", {"units": 2, "colour": 1}, "2.2.4", "'odd' .* cannot be translated. .*colour"),
        ("Dense", {"units": 2}, "1.2.2", "Keras 1 wrote it"),
        pytest.param("ReLU", {}, "2.3.0-tf", "dropped it there", marks=keras_3_only),
        pytest.param(
            "LSTM", {"units": 2, "time_major": True}, "2.9.0", "`time_major`", marks=keras_3_only
        ),
        pytest.param(
            "TFOpLambda", {"function": "io.read_file"}, "2.9.0", "tf.io.read", marks=keras_3_only
        ),
    ],
)
def test_what_has_no_exact_translation_is_refused(kind, config, version, cause, path, rng):
    layers = old.embedding(rng, "words", 3), Old(kind, {"name": "odd", **config})
    old.write_sequential(path, version, [None, 5], *layers)
    with pytest.raises(ValueError, match=cause):
        load_model(path)


def test_a_convolution_from_theano_is_refused(path):
    layer = Old("Conv1D", {"name": "conv", "filters": 2, "kernel_size": [2]})
    old.write_sequential(path, "2.0.8", [None, 5, 3], layer, backend="theano")
    with pytest.raises(ValueError, match="ran on 'theano'"):
        load_model(path)


def test_an_array_in_another_file_is_not_read(path, rng):
    old.write_sequential(path, "2.2.4", [None, 3], old.dense(rng, "out", 3, 2))
    np.ones(2, "float32").tofile(other := path.with_name("other"))
    with h5py.File(path, "a") as file:
        del file[name := "model_weights/out/out/bias:0"]
        file.create_dataset(name, (2,), "float32", external=[(str(other), 0, 8)])
    with pytest.raises(ValueError, match="stored in another file"):
        load_model(path)
