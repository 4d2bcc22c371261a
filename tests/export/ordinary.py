"""Models with several inputs and outputs, or with layers that move steps about."""

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.convolution import TTConv1D
from keras_ttrnn.layers.plumbing import Elementwise, Reduce, ReflectionPadding1D, Steps, Take
from keras_ttrnn.models.carrying import named_inputs
from tests.export.models import L, sequential
from tests.oracle import IS_KERAS_3

EVERY = {"return_sequences": True}
CARRY = {"stateN": "state"}


def convolutions():
    return sequential(
        (None, 4),
        L.Conv1D(6, 3, padding="same", dilation_rate=2, groups=2),
        L.DepthwiseConv1D(2, depth_multiplier=2, activation="tanh"),
        L.Conv1D(12, 2, padding="causal", groups=12),
        L.ZeroPadding1D((1, 2)),
        L.SeparableConv1D(5, 3),
        TTConv1D(3, 4, strides=2, padding="same"),
        L.MaxPooling1D(3, 1, "same"),
        L.Cropping1D((1, 1)),
        L.AveragePooling1D(3, 2, "same"),
        L.GRU(3, **EVERY),
    )


def residual():
    x = keras.Input((None, 3))
    y = x + L.Conv1D(3, 3, padding="same", activation="tanh")(x)
    branches = [L.Conv1D(2, width, padding="same")(y) for width in (1, 4, 5)]
    return keras.Model(x, L.LSTM(4, **EVERY)(L.Concatenate()(branches)))


def slices():
    x = keras.Input((None, 6))
    y = L.GRU(5, **EVERY)(x)
    vectors = [y[:, -1], y[:, 0], x[:, -3, 1:4], y[:, 2], Steps(index=-2)(x), Reduce("sum", 1)(x)]
    vectors += [L.Flatten()(each) for each in (y[:, -3:], y[:, 1:6:2], x[:, :1, ::-2])]
    features = y[..., 1:3] if IS_KERAS_3 else y[:, :, 1:3]  # Keras 2 cannot save the dots.
    sequences = x[:, 1:-2], features, y[:, ::-1], x[:, ::3], Steps(stride=-1)(Take([4, 0])(x))
    vectors += [L.SimpleRNN(2)(each) for each in (*sequences, Reduce("max", -1)(y))]
    return keras.Model(x, L.Concatenate()(vectors)[:, 1:])


def fixed_lengths():
    x = keras.Input((6, 3))
    summary = L.RepeatVector(6)(L.GRU(2)(x))
    y = L.Concatenate()([x, summary])
    y = L.Permute((2, 1))(L.Concatenate(axis=1)([y[:, 4:], y]))
    y = L.GRU(4, **EVERY)(ReflectionPadding1D((2, 1))(y))[:, 1:7]
    return keras.Model(x, L.Reshape((2, 2, 3))(L.Dense(12)(L.Flatten()(y))))


def conditioned():
    """Ids beside floats, vectors beside sequences, and states from outside and from a constant."""
    inputs = {
        "words:0": keras.Input((None,), dtype="int32"),
        "Words/0": keras.Input((None, 3)),
        "int": keras.Input((), dtype="int32"),
        "*/ state": keras.Input((2, 4)),
    }
    words, frames, speaker, state = inputs.values()
    who, is_word = L.Embedding(5, 4)(speaker), Elementwise("if_equal", [None, 0, 0, 1])
    numbers = L.Rescaling(1.0)(L.Reshape((-1, 1))(words))
    x = L.Concatenate()([L.Embedding(9, 2)(words), frames, is_word([numbers])])
    starts = [Take(range(4))(L.Flatten()(state)), Steps(index=1)(L.Reshape((2, 4))(state))]
    y, h, c = tt.TTLSTM(4, return_state=True, **EVERY)(x, initial_state=starts)
    y = Elementwise("if_less", [None, 0.1, None, [0, 0.1, 0.2, 0.3]])([who, y])
    learnt = L.Dense(3)(L.Rescaling(0.0, [0.5, -1, 2, 0.1])(h))
    outputs = {
        "each": y,
        "pooled": L.MaxPooling1D(2)(y),
        "last": L.GRU(3)(y, initial_state=learnt),
        "next state": L.Activation("linear")(L.Reshape((2, 4))(L.Concatenate()([h, c]))),
    }
    return keras.Model(inputs, outputs)


def translator():
    source, target = keras.Input((None, 3), name="source"), keras.Input((None, 2), name="target")
    _, *states = L.Bidirectional(L.GRU(4, return_state=True))(source)
    y = L.Bidirectional(L.GRU(4, **EVERY))(target, initial_state=states)
    y = L.Multiply()([y, y[:, :1]]) + y[:, -1:]
    again = L.LSTM(2, name="again", **EVERY)(L.RepeatVector(3)(states[0]))
    return keras.Model([source, target], [L.Dense(2, name="words")(y), again])


def masked_from_a_state():
    ids, start = keras.Input((None,), name="ids", dtype="int32"), keras.Input((3,), name="start")
    x = L.Embedding(5, 2, mask_zero=True)(ids)
    mask = {"mask": keras.ops.not_equal(ids, 0)} if IS_KERAS_3 else {}
    told = L.GRU(3, **EVERY)(x, initial_state=start, **mask)
    untold = tt.TTGRU(3, **EVERY)(x, initial_state=start)
    return keras.Model([ids, start], [told, L.GRU(2)(untold)])


def two_vectors():
    a, b = keras.Input((3,), name="a"), keras.Input((1,), name="b", dtype="int32")
    joined = L.Concatenate()([a, L.Flatten()(L.Embedding(5, 2)(b))])
    return keras.Model([a, b], L.Dense(2, "tanh")(joined))


def voice_detector(samples=72, width=32, units=8):
    """One step of a stream, whose state lies outside: a spectrum, convolutions and an LSTM."""
    audio, state = keras.Input((samples,)), keras.Input((2, units))
    x = ReflectionPadding1D((0, width // 4))(L.Reshape((-1, 1))(audio))
    bins = width // 2 + 1
    x = L.Conv1D(2 * bins, width, strides=width // 2, use_bias=False)(x)
    halves = [Take(range(start, start + bins))(x) for start in (0, bins)]
    squares = [Elementwise("multiply", [None, None])([half, half]) for half in halves]
    x = Elementwise("sqrt", [None])([Elementwise("add", [None, None])(squares)])
    for filters, stride in ((units, 1), (units // 2, 2), (units // 2, 2), (units, 1)):
        x = L.Conv1D(filters, 3, strides=stride, activation="relu")(L.ZeroPadding1D(1)(x))
    starts = [Take(range(at, at + units))(L.Flatten()(state)) for at in (0, units)]
    y, h, c = L.LSTM(units, return_state=True)(x, initial_state=starts)
    outputs = {
        "output": L.Dense(1, "sigmoid")(L.Activation("relu")(y)),
        "stateN": L.Activation("linear")(L.Reshape((2, units))(L.Concatenate()([h, c]))),
    }
    return keras.Model({"input": audio, "state": state}, outputs)


def chunked():
    """One call takes three steps of ids and of floats."""
    inputs = {"ids": keras.Input((3,), dtype="int32"), "x": keras.Input((3, 2))}
    inputs["state"] = keras.Input((5,))
    x = L.Concatenate()([tt.TTEmbedding(9, 4)(inputs["ids"]), inputs["x"]])
    x = L.LayerNormalization()(L.Conv1D(4, 2, padding="causal")(x))
    y, h = tt.TTGRU(5, return_state=True, **EVERY)(x, initial_state=inputs["state"])
    mean = L.Concatenate()([L.GlobalAveragePooling1D()(y), L.Rescaling(0.1)(inputs["ids"])])
    return keras.Model(inputs, {"rows": y, "mean": mean, "stateN": h})


STREAMING = (convolutions, residual, conditioned, masked_from_a_state, two_vectors, chunked)
MODELS = (*STREAMING, slices, fixed_lengths, translator, voice_detector)


def inputs_for(model, rng, steps=23, count=3, carry=None):
    """Under `carry` they get an axis of `steps`. A target is shorter than its source."""
    arrays = {}
    for name, x in named_inputs(model).items():
        shape = [size or steps - 5 * (name == "target") for size in x.shape[1:]]
        shape = (count, *[steps] * bool(carry), *shape)
        is_id = "int" in str(x.dtype)
        values = rng.integers(5, size=shape) if is_id else rng.normal(size=shape)
        arrays[name] = values.astype("int32" if is_id else "float32")
    return {name: x for name, x in arrays.items() if name not in (carry or {}).values()}
