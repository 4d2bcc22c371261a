"""Write files as Keras 2 did, with h5py, and work out in NumPy what that Keras computed.

Each function named for a layer returns an `Old`, with random weights.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field

import h5py
import numpy as np

ACTIVATIONS = {
    "linear": lambda z: z,
    "relu": lambda z: np.maximum(z, 0),
    "tanh": np.tanh,
    "sigmoid": lambda z: 1 / (1 + np.exp(-z)),
    "hard_sigmoid": lambda z: np.clip(0.2 * z + 0.5, 0, 1),
    "softmax": lambda z: np.exp(z) / np.exp(z).sum(-1, keepdims=True),
}
_GATES = {"LSTM": 4, "GRU": 3}


@dataclass
class Old:
    """`run` takes values and a mask, or None, and returns the same."""

    kind: str
    config: dict
    run: Callable = lambda x, mask: (x, mask)
    weights: dict = field(default_factory=dict)

    @property
    def stored(self):
        return {"class_name": self.kind, "config": self.config}


def drawn(rng, name, **shapes):
    return {f"{name}/{key}:0": rng.normal(0, 0.8, x).astype("f4") for key, x in shapes.items()}


def step(kind, config, weights, x, states):
    (w, u, b), h = weights, states[0]
    act, gate = (ACTIVATIONS[config[key]] for key in ("activation", "recurrent_activation"))
    if kind == "LSTM":
        i, f, g, o = np.split(x @ w + h @ u + b, 4, 1)
        c = gate(f) * states[1] + gate(i) * act(g)
        return [gate(o) * act(c), c]
    after = config.get("reset_after", False)
    xz, xr, xh = np.split(x @ w + (b[0] if after else b), 3, 1)
    hz, hr, hh = np.split(h @ u + (b[1] if after else 0), 3, 1)
    z, r = gate(xz + hz), gate(xr + hr)
    hh = r * hh if after else (r * h) @ np.split(u, 3, 1)[2]
    return [z * h + (1 - z) * act(xh + hh)]


def scan(kind, config, weights, x, mask=None, start=None):
    """Return the outputs in the order of reading, and the last states. Masked steps repeat."""
    zeros = np.zeros((len(x), config["units"]))
    states, outputs = start or [zeros] * (1 + (kind == "LSTM")), [zeros]
    for t in range(x.shape[1])[:: -1 if config.get("go_backwards") else 1]:
        is_real = True if mask is None else mask[:, t, None]
        new = step(kind, config, weights, x[:, t], states)
        states = [np.where(is_real, *pair) for pair in zip(new, states, strict=True)]
        outputs.append(np.where(is_real, new[0], outputs[-1]))
    return np.stack(outputs[1:], 1), states


def recurrent(rng, kind, name, width, units, **options):
    config = {
        **{"name": name, "units": units, "activation": "tanh", "implementation": 1},
        "recurrent_activation": "hard_sigmoid",
        **options,
    }
    size = _GATES[kind] * units
    bias = (2, size) if options.get("reset_after") else size
    weights = drawn(rng, name, kernel=(width, size), recurrent_kernel=(units, size), bias=bias)

    def run(x, mask):
        y, _ = scan(kind, config, weights.values(), x, mask)
        return (y, mask) if options.get("return_sequences") else (y[:, -1], None)

    return Old(kind, config, run, weights)


def bidirectional(rng, kind, name, width, units, zeroes_masked=False, **options):
    """`zeroes_masked` is what TensorFlow's Keras did, and the `keras` package up to 2.3 did not."""
    turned = {**options, "go_backwards": not options.get("go_backwards")}
    forward = recurrent(rng, kind, f"{name}_f", width, units, **options)
    backward = recurrent(rng, kind, f"{name}_b", width, units, **turned)

    def run(x, mask):
        (first, passed), (second, _) = forward.run(x, mask), backward.run(x, mask)
        y = np.concatenate([first, second[:, ::-1] if second.ndim == 3 else second], -1)
        return (y * passed[..., None] if zeroes_masked and passed is not None else y), passed

    config = {"name": name, "layer": forward.stored, "merge_mode": "concat"}
    return Old("Bidirectional", config, run, forward.weights | backward.weights)


def dense(rng, name, width, units, activation="linear"):
    weights = drawn(rng, name, kernel=(width, units), bias=units)
    w, b = weights.values()
    config = {"name": name, "units": units, "activation": activation}
    return Old("Dense", config, lambda x, mask: (ACTIVATIONS[activation](x @ w + b), mask), weights)


def distributed(inner):
    config = {"name": f"each_{inner.config['name']}", "layer": inner.stored}
    return Old("TimeDistributed", config, inner.run, inner.weights)


def embedding(rng, name, units, **options):
    weights = drawn(rng, name, embeddings=(9, units))
    config = {"name": name, "input_dim": 9, "output_dim": units, "mask_zero": True, **options}
    (table,) = weights.values()
    return Old("Embedding", config, lambda x, _: (table[x.astype(int)], x != 0), weights)


def batch_normalization(rng, name, width, axis):
    weights = drawn(rng, name, gamma=width, beta=width, moving_mean=width, moving_variance=width)
    gamma, beta, mean, variance = weights.values()
    np.exp(variance, out=variance)

    def run(x, mask):
        return (x - mean) / np.sqrt(variance + 1e-3) * gamma + beta, mask

    return Old("BatchNormalization", {"name": name, "axis": axis, "epsilon": 1e-3}, run, weights)


def sequential(name, *layers):
    """Its weights are listed with the trainable ones first."""

    def run(x, mask=None):
        for layer in layers:
            x, mask = layer.run(x, mask)
        return x, mask

    weights = [pair for layer in layers for pair in layer.weights.items()]
    weights = dict(sorted(weights, key=lambda pair: "moving" in pair[0]))
    return Old("Sequential", {"name": name, "layers": [x.stored for x in layers]}, run, weights)


def write(path, version, config, layers, backend="tensorflow", **attributes):
    with h5py.File(path, "w") as file:
        about = {"keras_version": np.bytes_(version), "backend": np.bytes_(backend)}
        file.attrs.update(about, model_config=np.bytes_(json.dumps(config)))
        file.attrs.update({key: json.dumps(value) for key, value in attributes.items()})
        top = file.create_group("model_weights")
        top.attrs.update(about, layer_names=[np.bytes_(x.config["name"]) for x in layers])
        for layer in layers:
            group = top.create_group(layer.config["name"])
            group.attrs["weight_names"] = list(map(np.bytes_, layer.weights))
            group.update(layer.weights)
    return path


def write_sequential(path, version, shape, *layers, **options):
    """Return the model's function. Early releases wrote a bare list of layers."""
    layers[0].config["batch_input_shape"] = shape
    model = sequential("model", *layers)
    config = model.config["layers"] if version.startswith(("2.0", "2.1.")) else model.config
    write(path, version, {"class_name": "Sequential", "config": config}, layers, **options)
    return lambda x: model.run(x)[0]


def write_functional(path, version, inputs, calls, outputs):
    """`inputs` has shapes by name, and `calls` has each layer followed by its calls."""
    starts = [
        (Old("InputLayer", {"name": name, "batch_input_shape": shape, "dtype": "float32"}),)
        for name, shape in inputs.items()
    ]
    layers = [
        {**layer.stored, "name": layer.config["name"], "inbound_nodes": nodes}
        for layer, *nodes in (*starts, *calls)
    ]
    ends = {"input_layers": [[name, 0, 0] for name in inputs], "output_layers": outputs}
    config = {"class_name": "Model", "config": {"name": "model", "layers": layers, **ends}}
    return write(path, version, config, [layer for layer, *_ in calls])
