"""Write the files in `tests/fixtures/onnx`: small models of random weights, by the real exporters.

python -m tests.models.importing.write_fixtures torch    # It needs torch and onnxscript.
python -m tests.models.importing.write_fixtures tf2onnx  # Run it on each stack.
"""

import sys
from pathlib import Path

import numpy as np
import onnx

FOLDER = Path(__file__).parents[2] / "fixtures" / "onnx"
BATCH, BOTH = {0: "batch"}, {0: "batch", 1: "steps"}


def torch_models():
    """Yield each one's name, its function, its modules, its inputs and their free axes."""
    import torch
    from torch import nn, randn
    from torch.nn import functional

    first = {"batch_first": True}

    def ids(m, x):
        return m["head"](torch.cat([*m["rnn"](m["table"](x))[1][0][-2:]], 1))

    table, rnn = nn.Embedding(11, 5), nn.LSTM(5, 4, 2, bidirectional=True, **first)
    modules = {"table": table, "rnn": rnn, "head": nn.Linear(8, 3)}
    yield "ids", ids, modules, [torch.randint(11, (2, 9))], [BOTH]

    def tagger(m, x):
        return functional.log_softmax(m["head"](m["rnn"](x)[0]), -1)

    modules = {"rnn": nn.GRU(5, 4, bidirectional=True), "head": nn.Linear(8, 3)}
    yield "tagger", tagger, modules, [randn(9, 2, 5)], [{1: "batch"}]

    def plain(m, x):
        return m["norm"](m["rnn"](x)[0]).mean(1)

    modules = {"rnn": nn.RNN(5, 4, nonlinearity="relu", **first), "norm": nn.LayerNorm(4)}
    yield "plain", plain, modules, [randn(2, 4, 5)], [BATCH]

    def convolutions(m, x):
        return m["rnn"](m["front"](x).permute(0, 2, 1))[0].max(1)[0]

    front = nn.Sequential(
        *(nn.Conv1d(4, 8, 5, 2, 2), nn.PReLU(8), nn.Conv1d(8, 8, 3, 1, 2, dilation=2, groups=8)),
        *(nn.LeakyReLU(), nn.MaxPool1d(2), nn.Conv1d(8, 6, 2, groups=2), nn.ELU()),
        *(nn.BatchNorm1d(6), nn.AvgPool1d(2)),
    )
    modules = {"front": front, "rnn": nn.GRU(6, 4, **first)}
    yield "convolutions", convolutions, modules, [randn(2, 4, 40)], [BATCH]

    def attention(m, x):
        y = m["rnn"](x)[0]
        return functional.normalize(torch.softmax(m["score"](y), 1).transpose(1, 2).bmm(y)[:, 0])

    modules = {"rnn": nn.GRU(5, 4, **first), "score": nn.Linear(4, 1)}
    yield "attention", attention, modules, [randn(2, 9, 5)], [BATCH]

    def step(m, x, state):
        y, after = m["rnn"](x, (state[0], state[1]))
        return m["head"](y), torch.stack(after)

    modules = {"rnn": nn.LSTM(5, 16, 2), "head": nn.Linear(16, 3)}
    yield "step", step, modules, [randn(1, 3, 5), randn(2, 2, 3, 16)], [{1: "batch"}, {2: "batch"}]

    def cached(m, x, state, past):
        window = torch.cat([past, x], 2)
        h = m["cell"](functional.silu(m["conv"](window))[:, :, 0], state)
        return m["head"](h), h, window[:, :, 1:]

    modules = {"conv": nn.Conv1d(4, 8, 3), "cell": nn.GRUCell(8, 12), "head": nn.Linear(12, 2)}
    yield "cached", cached, modules, [randn(1, 4, 1), randn(1, 12), randn(1, 4, 2)], None


def write_torch():
    import torch

    class Model(torch.nn.ModuleDict):
        def forward(self, x, state=None, past=None):
            return self.function(self, *(each for each in (x, state, past) if each is not None))

    torch.manual_seed(0)
    for name, function, modules, inputs, axes in torch_models():
        model = Model(modules).eval()
        model.function, names = function, ["x", "state", "past"][: len(inputs)]
        outputs = ["y", *(f"next_{each}" for each in names[1:])]
        for exporter, free in (
            ("script", {"dynamic_axes": axes and dict(zip(names, axes, strict=True))}),
            ("dynamo", {"dynamic_shapes": axes, "external_data": False}),
        ):
            path, is_dynamo = FOLDER / f"{exporter}_{name}.onnx", exporter == "dynamo"
            ends = {"input_names": names, "output_names": outputs}
            torch.onnx.export(model, tuple(inputs), path, dynamo=is_dynamo, **ends, **free)
            _strip(path)


def keras_models():
    import keras
    from keras import layers

    every = {"return_sequences": True}
    hard = {"recurrent_activation": "hard_sigmoid", **every}
    yield (
        "loops",
        keras.Input((6, 5)),
        layers.GRU(4, activation="relu", **hard),
        layers.GRU(4, activation="linear", reset_after=False, go_backwards=True, **hard),
        layers.LSTM(4, activation="softsign", **hard),
        layers.SimpleRNN(4, **every),
        layers.TimeDistributed(layers.Dense(3)),
    )
    yield (
        "convolutions",
        keras.Input((24, 5)),
        layers.Conv1D(6, 3, padding="causal", activation="relu"),
        layers.BatchNormalization(),
        layers.SeparableConv1D(5, 3, padding="same", strides=2),
        layers.LayerNormalization(),
        layers.Bidirectional(layers.LSTM(4)),
        layers.Dense(1, "sigmoid"),
    )
    yield (
        "ids",
        keras.Input((None,), dtype="int32"),
        layers.Embedding(11, 5),
        layers.Bidirectional(layers.GRU(4, **every)),
        layers.GlobalAveragePooling1D(),
        layers.Dense(3, "softmax"),
    )
    yield (
        "masked",
        keras.Input((7,), dtype="int32"),
        layers.Embedding(11, 5, mask_zero=True),
        layers.Bidirectional(layers.LSTM(4, **every)),
        layers.GRU(4),
    )


def write_tf2onnx():
    import keras
    import tensorflow as tf
    import tf2onnx

    rng = np.random.default_rng(0)
    for name, *layers in keras_models():
        model = keras.Sequential(layers)
        drawn = (rng.normal(0, 0.4, each.shape) for each in model.get_weights())
        model.set_weights([abs(each) if each.ndim == 1 else each for each in drawn])
        signature = [tf.TensorSpec(layers[0].shape, layers[0].dtype, name="x")]
        path = FOLDER / f"tf2onnx_keras_{keras.__version__[0]}_{name}.onnx"
        tf2onnx.convert.from_function(tf.function(model), signature, output_path=str(path))
        _strip(path)


def _strip(path):
    """An exporter notes where each node came from, with the paths of the machine."""
    model = onnx.load(path)
    for each in (model, model.graph, *model.graph.node):
        each.ClearField("doc_string")
        each.ClearField("metadata_props")
    onnx.save(model, path)


if __name__ == "__main__":
    {"torch": write_torch, "tf2onnx": write_tf2onnx}[sys.argv[1]]()
