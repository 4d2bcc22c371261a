"""Compare Keras 2 files, as they are read here, with what their own Keras computes.

    python -m tests.models.compare_keras2 FILE...

Run it on the classic stack first, which writes FILE.npz with inputs and Keras 2.15's outputs.
Then run it on Keras 3, which prints the errors in Python and in C.
"""

import json
import sys
from pathlib import Path

import h5py
import numpy as np

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import KERAS_VERSION, keras, tree
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.models.keras2.files import text_of
from keras_ttrnn.models.loading import load_model
from tests.models.keras2 import ACTIVATIONS, scan

EXAMPLES = 64


def inputs_for(model, rng):
    """Ids for a first `Embedding`. Otherwise normal numbers, with a spread from 0.03 to 3.

    A fifth of the steps of a sequence are zero, which a mask may skip.
    """
    tables = [x.input_dim for x in model.layers if isinstance(x, keras.layers.Embedding)]
    for index, tensor in enumerate(model.inputs):
        shape = (EXAMPLES, *(size or 12 for size in tensor.shape[1:]))
        if tables and index == 0:
            x = rng.integers(tables[0], size=shape)
        else:
            x = (rng.normal(size=shape).T * np.geomspace(0.03, 3, EXAMPLES)).T
        x[rng.random(shape[:2]) < 0.2] = 0
        yield x.astype("float32")


def by_numpy(file, x):
    """Run a Sequential model with an early GRU, which Keras 2.15 cannot load."""
    for layer in json.loads(file.attrs["model_config"])["config"]:
        kind, config = layer["class_name"], layer["config"]
        group = file["model_weights"][config["name"]]
        weights = [np.array(group[name], "float64") for name in group.attrs["weight_names"]]
        if kind == "GRU":
            x, _ = scan(kind, config, weights, x)
            x = x if config["return_sequences"] else x[:, -1]
        elif kind == "Dense":
            x = ACTIVATIONS[config["activation"]](x @ weights[0] + weights[1])
        elif kind == "Embedding" and not config["mask_zero"]:
            x = weights[0][x.astype(int)]
        elif kind != "Dropout":
            raise ValueError(f"There is no NumPy form of {kind}.")
    return x


def record(path):
    xs = list(inputs_for(load_model(path), np.random.default_rng(0)))
    with h5py.File(path) as file:
        config = text_of(file.attrs["model_config"])
        if '"GRU"' in config and "reset_after" not in config:
            ys = [by_numpy(file, *xs)]
        elif '"CuDNNLSTM"' in config:  # Keras converts the weights as it loads them.
            start = '"LSTM", "config": {"recurrent_activation": "sigmoid", '
            model = keras.models.model_from_json(config.replace('"CuDNNLSTM", "config": {', start))
            model.load_weights(str(path))
            ys = tree.flatten(model(xs))
        else:
            ys = tree.flatten(keras.models.load_model(str(path), compile=False)(xs))
    np.savez(f"{path}.npz", *xs, **{f"y{index}": y for index, y in enumerate(ys)})


def compare(path):
    """An error is the largest difference, over the largest output if that is above 1."""
    with np.load(f"{path}.npz") as stored:
        xs, ys = ([stored[key] for key in stored if key.startswith(x)] for x in ("arr", "y"))
    errors = []
    for where, make in {"Python": load_model, "C": tt.native}.items():
        try:
            outputs = make(path)(xs if len(xs) > 1 else xs[0])
        except ValueError as refusal:
            errors.append(f"{where}: {refusal}")
            continue
        outputs = outputs.values() if isinstance(outputs, dict) else tree.flatten(outputs)
        pairs = zip(map(as_array, outputs), ys, strict=True)
        error = max(abs(ours - y).max() / max(1, abs(y).max()) for ours, y in pairs)
        errors.append(f"{where} {error:.1e}")
    print(path.name, *errors, f"outputs from {ys[0].min():.2g} to {ys[0].max():.2g}", sep=", ")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        (record if KERAS_VERSION == 2 else compare)(Path(name))
