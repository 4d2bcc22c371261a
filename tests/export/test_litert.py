import numpy as np
import pytest
import tensorflow as tf
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from tests.export.test_overwriting import RELEASED
from tests.oracle import assert_close, randomize, recurrent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.tflite"


def sequential(shape, *layers, **kwargs):
    return keras.Sequential([keras.Input(shape, **kwargs), *layers])


def load(path):
    """Return the file's runner, after checking that it has built-in operators only."""
    content = path.read_bytes()
    model = schema.ModelT.InitFromPackedBuf(content, 0)
    assert not [code.customCode for code in model.operatorCodes if code.customCode]
    return Interpreter(model_content=content).get_signature_runner()


def check(model, path, x, **kwargs):
    report = tt.export_litert(model, path, len(x), **kwargs)
    assert report.size_bytes == path.stat().st_size
    assert report.max_error < 1e-5
    assert_close(load(path)(input=x)["output"], model(x))


@pytest.mark.parametrize(
    ("kind", "form", "inputs", "options"),
    [
        ("lstm", "layer", 1, {"cores": 2, "rank": 1, "dropout": 0.5, "recurrent_dropout": 0.5}),
        pytest.param(
            "gru",
            "cell",
            17,
            {"cores": 3, "layout": "gate_core", "reset_after": False},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "lstm", "cell", 6, {"cores": 4, "layout": "per_gate", "rank": 2}, marks=pytest.mark.slow
        ),
        ("rnn", "layer", 7, {"cores": 5, "return_sequences": True}),
        pytest.param(
            "gru", "layer", 6, {"cores": 6, "rank": 2, "go_backwards": True}, marks=pytest.mark.slow
        ),
    ],
)
def test_cores_layouts_and_factors_of_one(kind, form, inputs, options, path, rng):
    model = sequential((4, inputs), recurrent(kind, form, 23, **options), tt.TTDense(3, cores=3))
    check(randomize(model, rng, 0.3), path, rng.normal(size=(2, 4, inputs)).astype("float32"))


@pytest.mark.slow
def test_masked_text_model(path, rng):
    both_ways = keras.layers.Bidirectional(tt.TTGRU(12))
    model = sequential((4,), tt.TTEmbedding(97, 6, cores=3, mask_zero=True), both_ways)
    check(randomize(model, rng), path, np.float32([[96, 3, 0, 0]]))


@pytest.mark.parametrize("return_sequences", [False, True])
@pytest.mark.slow
def test_the_length_stays_open(return_sequences, path, rng):
    model = sequential((None, 5), tt.TTLSTM(12, return_sequences=return_sequences), tt.TTDense(2))
    check(model, path, rng.normal(size=(1, 7, 5)).astype("float32"))


@pytest.mark.slow
def test_the_speaker_model_is_small_and_quantizes(path):
    model = sequential((160, 40), tt.TTLSTM(768, rank=2), tt.TTDense(256, rank=2))
    full, half, byte = (
        tt.export_litert(model, path, quantize=q) for q in (None, "float16", "int8")
    )
    assert byte.size_bytes < 0.7 * full.size_bytes > half.size_bytes
    assert full.size_bytes < 100_000
    assert not full.notes
    assert "stay in float32" in byte.notes[0]
    assert full.max_error < 1e-4
    assert full.max_error < half.max_error < byte.max_error < 0.05


def test_cores_stay_cores_where_training_would_merge_them(path):
    model = sequential((8, 64), tt.TTLSTM(64, rank=12))
    assert len(model.layers[0].cell.sequence_recurrence(1, 8).recurrent_plan.steps) == 1
    assert tt.export_litert(model, path).size_bytes < 4 * model.count_params() + 20_000


@pytest.mark.slow
@pytest.mark.stack
def test_streaming_with_a_mask_a_stateful_layer_and_stacked_cells(path, rng):
    options = {"return_sequences": True, "stateful": True}
    stack = keras.layers.RNN([tt.TTLSTMCell(6), keras.layers.GRUCell(4)], return_sequences=True)
    layers = [keras.layers.Masking(), tt.TTLSTM(12, **options), stack, tt.TTDense(3)]
    model = randomize(sequential((6, 5), *layers, batch_size=1), rng)
    assert tt.export_litert(model, path, streaming=True).max_error < 1e-5
    step, x = load(path), rng.normal(size=(1, 6, 5)).astype("float32")
    x[:, 2] = 0
    states = {f"state_{i}": np.zeros((1, n), "float32") for i, n in enumerate((12, 12, 6, 6, 4))}
    expected = model(x)
    for t in range(6):
        states = step(input=x[:, t : t + 1], **states)
        assert_close(states.pop("output"), expected[:, t : t + 1])


def test_a_subclassed_model_streams_and_is_left_as_it_was(path, rng):
    class Squares(keras.Model):
        def __init__(self):
            super().__init__()
            self.gru = tt.TTGRU(6, return_sequences=True, recurrent_dropout=0.5)

        def call(self, x):
            return self.gru(x * x)

    model, x = Squares(), rng.normal(size=(1, 3, 5)).astype("float32")
    expected = model(x)
    tt.export_litert(model, path, streaming=True, data=x)
    step, states = load(path), {"state_0": np.zeros((1, 6), "float32")}
    for t in range(3):
        states = step(input=x[:, t : t + 1], **states)
        assert_close(states.pop("output"), expected[:, t : t + 1])
    assert model.gru.cell.recurrent_dropout == 0.5
    assert_close(model(x), expected, 0)


@pytest.mark.slow
def test_subclassed_model_with_two_inputs(path, rng):
    class Pair(keras.Model):
        def __init__(self):
            super().__init__()
            self.encoder = tt.TTGRU(12)

        def call(self, inputs):
            return self.encoder(inputs[0]) - self.encoder(inputs[1])

    model, data = Pair(), [rng.normal(size=(1, 3, 5)).astype("float32") for _ in range(2)]
    with pytest.raises(ValueError, match="`data`"):
        tt.export_litert(model, path)
    tt.export_litert(model, path, data=data)
    assert_close(load(path)(input_0=data[1], input_1=data[0])["output"], -model(data))


@pytest.mark.parametrize(
    ("layers", "options", "message"),
    [
        (lambda: [tt.TTGRU(4)], {"quantize": "full_int8"}, "weights alone"),
        (
            lambda: [tt.TTGRU(4)],
            {"quantize": "int8", "data": np.full((1, 4, 5), -np.inf)},
            "infinity",
        ),
        (
            lambda: [tt.TTGRU(4)],
            {"data": np.ones((1, 4, 6))},
            r"shape \(4, 5\), but the data gives \(4, 6\)",
        ),
        (lambda: [tt.TTGRU(4)], {"steps": 9}, "does not fit"),
        (lambda: [tt.TTGRU(4, stateful=True)], {}, "Export with streaming"),
        (lambda: [keras.layers.Bidirectional(tt.TTGRU(4))], {"streaming": True}, "backwards"),
        (
            lambda: [tt.TTGRU(4, return_sequences=True), keras.layers.GlobalAveragePooling1D()],
            {"streaming": True},
            "cannot stream",
        ),
        (lambda: [keras.layers.Conv1D(2, 3), tt.TTGRU(4)], {"streaming": True}, "cannot stream"),
        (lambda: [keras.layers.Lambda(tf.math.bessel_i0e)], {}, "cannot express.*BesselI0e"),
    ],
)
def test_refusals_leave_an_earlier_file_alone(layers, options, message, path):
    path.write_bytes(earlier := (RELEASED / "m.tflite").read_bytes())
    with pytest.raises(ValueError, match=message):
        tt.export_litert(sequential((4, 5), *layers(), batch_size=1), path, **options)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [earlier]


def two_named_inputs(as_dict):
    words, extra = (keras.Input((4, 5), name=name) for name in ("words", "extra"))
    hidden = tt.TTGRU(6)(keras.layers.Concatenate()([words, extra]))
    outputs = [tt.TTDense(2, name="topic")(hidden), tt.TTDense(3, name="mood")(hidden)]
    if as_dict:
        return keras.Model(
            {"words": words, "extra": extra}, {"topic": outputs[0], "mood": outputs[1]}
        )
    return keras.Model([words, extra], outputs)


@pytest.mark.parametrize(
    ("as_dict", "streaming"), [(True, False), pytest.param(False, True, marks=pytest.mark.slow)]
)
def test_several_named_inputs_get_a_second_signature(as_dict, streaming, path, rng):
    model = randomize(two_named_inputs(as_dict), rng)
    data = {name: rng.normal(size=(1, 4, 5)).astype("float32") for name in ("words", "extra")}
    assert tt.export_litert(model, path, data=data, streaming=streaming).max_error < 1e-5
    expected, order = tf.nest.flatten(model(data)), -1 if as_dict else 1
    file = Interpreter(str(path))
    for key, inputs, outputs in [
        ("serving_default", ["input_0", "input_1"][::order], ["output_0", "output_1"]),
        ("with_names", ["words", "extra"], ["topic", "mood"][::order]),
    ]:
        run = file.get_signature_runner(key)
        states = {"state_0": np.zeros((1, 6), "float32")} if streaming else {}
        for t in [slice(t, t + 1) for t in range(4)] if streaming else [slice(4)]:
            states = run(
                **{n: x[:, t] for n, x in zip(inputs, data.values(), strict=True)}, **states
            )
            actual = [states.pop(name) for name in outputs]
        assert_close(actual, expected)


def test_data_is_matched_by_name(path):
    words, extra = keras.Input((2,), name="words"), keras.Input((3,), name="extra")
    model = keras.Model([words, extra], keras.layers.Concatenate()([words, extra]))
    data = {"extra": np.ones((1, 3)), "words": np.ones((1, 2)), "label": 1}
    assert tt.export_litert(model, path, data=data).max_error == 0
    for wrong in ({"words": data["words"]}, {"a": 1, "b": 2}):
        with pytest.raises(ValueError, match=r"'extra'\] are missing"):
            tt.export_litert(model, path, data=wrong)


def test_other_files_keep_their_one_signature(path, rng):
    x, audio = rng.normal(size=(1, 5)).astype("float32"), keras.Input((5,), name="audio")
    model = keras.Model(audio, [tt.TTDense(2, name="topic")(audio), tt.TTDense(3)(audio)])
    tt.export_litert(model, path)
    topic, other = model(x)
    assert_close(load(path)(input=x), {"output_0": topic, "output_1": other, "topic": topic})

    unnamed = [keras.Input((5,)), keras.Input((5,))]
    tt.export_litert(keras.Model(unnamed, keras.layers.Subtract()(unnamed)), path)
    assert_close(load(path)(input_0=3 * x, input_1=x)["output"], 2 * x)


@pytest.mark.slow
@pytest.mark.stack
def test_what_fit_froze_is_free_again(path, rng):
    model = keras.Sequential([tt.TTGRU(4), tt.TTDense(1)])
    model.compile("sgd", "mse")
    model.fit(rng.normal(size=(20, 6, 5)), np.ones(20), batch_size=10, verbose=0)
    model.save(str(path.with_suffix(".keras")))
    shape, x = model.input_shape, rng.normal(size=(2, 9, 5)).astype("float32")
    tt.export_litert(model, path, 2, steps=9)
    assert model.input_shape == shape
    assert_close(load(path)(input=x)["output"], model(x))
    check(keras.models.load_model(str(path.with_suffix(".keras"))), path, x[:1, :6])


@pytest.mark.parametrize(
    ("policy", "is_global", "streaming"),
    [
        pytest.param("mixed_float16", True, False, marks=pytest.mark.slow),
        ("mixed_bfloat16", False, True),
        pytest.param("float16", False, False, marks=pytest.mark.slow),
    ],
)
@pytest.mark.stack
def test_half_precision_is_exported_in_float32(policy, is_global, streaming, path, rng):
    def build(**dtype):
        scale = keras.layers.Normalization(**dtype)
        scale.build((None, 4, 5))
        scale.adapt(np.random.default_rng(0).normal(3, size=(8, 4, 5)))
        recurrent = [tt.TTGRU(6, return_sequences=True, **dtype), keras.layers.LSTM(3, **dtype)]
        model = keras.Sequential([scale, *recurrent, tt.TTDense(2, **dtype)])
        model.build((None, 4, 5))
        return model

    single, x = build(), rng.normal(3, size=(1, 4, 5)).astype("float32")
    keras.mixed_precision.set_global_policy(policy if is_global else "float32")
    try:
        model = build() if is_global else build(dtype=policy)
        before = np.float32(model(x))
        assert tt.export_litert(model, path, streaming=streaming).max_error < 1e-5
    finally:
        keras.mixed_precision.set_global_policy("float32")
    assert {layer.dtype_policy.name for layer in model.layers} == {policy}
    assert_close(np.float32(model(x)), before, 0)
    single.set_weights(model.get_weights())
    single.layers[0].finalize_state()
    run = load(path)
    states = {
        f"state_{i}": np.zeros((1, n), "float32") for i, n in enumerate((6, 3, 3) * streaming)
    }
    for part in np.split(x, 4 if streaming else 1, axis=1):
        states = run(input=part, **states)
        output = states.pop("output")
    assert_close(output, single(x))


@pytest.mark.parametrize("kind", ["TextVectorization", "StringLookup", "Hashing"])
@pytest.mark.stack
def test_a_layer_that_reads_strings_is_named(kind, path):
    options = {"num_bins": 4} if kind == "Hashing" else {"vocabulary": ["a", "b"]}
    reader = getattr(keras.layers, kind)(name="reader", **options)
    model = sequential((1,), reader, tt.TTEmbedding(4, 4), dtype="string")
    with pytest.raises(ValueError, match=rf"'reader' \({kind}\).*from the ids on"):
        tt.export_litert(model, path)


@pytest.mark.stack
def test_a_plain_lstm_keeps_no_state_between_calls(path, rng):
    model = randomize(sequential((3, 2), keras.layers.LSTM(4)), rng)
    tt.export_litert(model, path)
    run, x = load(path), rng.normal(size=(1, 3, 2)).astype("float32")
    for _ in range(2):
        assert_close(run(input=x)["output"], model(x))
