"""Make today's layer from a Keras 2 layer's config, and give it the old weights."""

import re
from collections import Counter
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend.compat import KERAS_VERSION, keras
from keras_ttrnn.layers.engine.activations import keras_2_hard_sigmoid
from keras_ttrnn.models.keras2.files import Arrays, Entry, Json, KerasRelease, entry_of

# Keras's layers that compute the same in both versions, given the arguments below.
_KINDS = re.compile(
    r"(LSTM|GRU|SimpleRNN)(Cell)?|RNN|StackedRNNCells|Bidirectional|TimeDistributed|Dense|Embedding"
    r"|(Conv|SeparableConv|ConvLSTM|(Global)?(Max|Average)Pooling|ZeroPadding|Cropping)[123]D"
    r"|UpSampling1D|Flatten|Reshape|Permute|RepeatVector|Masking|Identity|Rescaling"
    r"|(Batch|Layer|Unit)?Normalization|Activation|(Leaky|P)?ReLU|ELU|Softmax"
    r"|(Alpha|Gaussian)?Dropout|SpatialDropout[123]D|GaussianNoise|ActivityRegularization"
    r"|Add|Subtract|Multiply|Average|Maximum|Minimum|Concatenate|Dot|(Additive|MultiHead)?Attention"
)
_ACTIVATIONS = (
    *("linear", "tanh", "sigmoid", "relu", "relu6", "leaky_relu", "elu", "selu", "gelu", "swish"),
    *("silu", "mish", "softplus", "softsign", "exponential", "softmax", "log_softmax"),
)
# Arguments with no effect on what a trained model computes. Some name the user's own code.
_IGNORED = re.compile(
    r".*_(initializer|regularizer|constraint)|(batch_input|query|key|value)_shape"
    r"|implementation|input_length|fused|synchronized|renorm_(clipping|momentum)"
)
# Options that Keras 3 lacks. Keras 2 recorded them even where they were off.
_REMOVED = ("time_major", "num_constants", "renorm", "causal", "sparse", "ragged")


class UntranslatableError(ValueError):
    def __init__(self, entry: Entry, reason: str) -> None:
        super().__init__(f"its layer {entry.name!r} ({entry.kind}) {reason}.")


def make_layer(entry: Entry, release: KerasRelease, **changes: str) -> keras.layers.Layer:
    """Return an unbuilt layer. The layers that it wraps must be made already."""
    kind, config = _modern(entry, release)
    config |= changes
    parts = [part.layer for part in entry.parts]
    if kind == "Bidirectional":
        # Left to itself, Keras 3 runs the second layer backwards even if the first does too.
        layer = keras.layers.Bidirectional(parts[0], backward_layer=parts[1], **config)
        entry.parts[0].layer = layer.forward_layer  # It makes a copy.
    elif parts:
        layer = _class_of(entry, kind)(parts if kind == "StackedRNNCells" else parts[0], **config)
    else:
        layer = _class_of(entry, kind).from_config(config)
    entry.layer = layer
    return layer


def _class_of(entry: Entry, kind: str) -> Any:
    if _KINDS.fullmatch(kind):
        return getattr(keras.layers, kind)
    # Inside a wrapper, Keras 2 wrote a registered class without its package.
    for each in map(keras.utils.get_registered_object, (kind, f"keras_ttrnn>{kind}")):
        if isinstance(each, type) and issubclass(each, keras.layers.Layer):
            return each
    raise UntranslatableError(
        entry,
        "is not among the layers that are read from a Keras 2 file. If the class is your own, "
        "register it in `keras.utils.get_custom_objects()`, and give the path to the Python "
        "function. Otherwise replace the layer in the program that defines the model, call "
        "`load_weights` on this file, and save the model again",
    )


def _modern(entry: Entry, release: KerasRelease) -> tuple[str, dict[str, Any]]:
    """Return the name of today's class, and its arguments."""
    kind = entry.kind.removeprefix("CuDNN")
    config = {key: value for key, value in entry.config.items() if not _IGNORED.fullmatch(key)}
    for key in _REMOVED:
        if config.pop(key, None):
            raise UntranslatableError(entry, f"sets `{key}`, which cannot be translated")
    is_window = "Conv" in kind or ("Pooling" in kind and config.get("padding") == "same")
    if is_window and release.backend != "tensorflow":
        raise UntranslatableError(
            entry, f"ran on {release.backend!r}, which may flip or pad a window in another way"
        )
    if is_cudnn := kind != entry.kind:
        config["recurrent_activation"] = "sigmoid"
    if kind in ("GRU", "GRUCell"):
        config.setdefault("reset_after", is_cudnn)  # Keras's own had no choice before 2.1.5.
    elif kind == "ThresholdedReLU":
        kind, config["threshold"] = "ReLU", config.pop("theta")
    elif kind == "LeakyReLU" and KERAS_VERSION == 3:
        config["negative_slope"] = config.pop("alpha")
    elif kind == "BatchNormalization":
        config["axis"] = np.ravel(config.get("axis", -1)).item()
    elif kind.startswith("SpatialDropout"):
        config = {key: config[key] for key in config.keys() - {"trainable", "noise_shape"}}
    elif kind.startswith("SeparableConv"):
        config.pop("groups", None)
    for key in config.keys() & {"activation", "recurrent_activation"}:
        config[key] = _activation(config[key], entry, release)
    dtype = config.get("dtype") or "float32"
    dtype = dtype if isinstance(dtype, str) else dtype["config"]["name"]
    # An early first layer records the type of its input, which for an `Embedding` is an integer.
    config["dtype"] = dtype if "float" in dtype else "float32"
    return kind, config


def _activation(stored: Json, entry: Entry, release: KerasRelease) -> object:
    if isinstance(stored, dict):
        if isinstance(stored["config"], dict):
            return make_layer(entry_of(stored), release)
        stored = stored["config"]
    if stored == "hard_sigmoid":
        return keras_2_hard_sigmoid if KERAS_VERSION == 3 else stored
    if (name := str(stored or "linear").removesuffix("_v2")) in _ACTIVATIONS:
        return name
    if stored == "modrelu" and entry.kind.rpartition(">")[2].startswith("TT"):
        return stored
    if own := keras.utils.get_registered_object(stored):
        return own
    raise UntranslatableError(
        entry,
        f"has the activation {stored!r}, which is not Keras's. Register your function in "
        "`keras.utils.get_custom_objects()`, and give the path to the Python function",
    )


def set_weights(entry: Entry, arrays: Arrays) -> None:
    """Give a built layer, or all the layers in a wrapper or nested model, their weights."""
    layers = {leaf: leaf.layer for leaf in entry.leaves() if leaf.layer and leaf.layer.weights}
    # Keras 2 wrote the trainable weights of all layers first, and then the others.
    owners = [leaf for leaf, layer in layers.items() for _ in layer.trainable_weights]
    owners += [leaf for leaf, layer in layers.items() for _ in layer.non_trainable_weights]
    if len(arrays) != len(owners):
        raise UntranslatableError(
            entry, f"has {len(owners)} arrays of weights, and the file holds {len(arrays)} for it"
        )
    # A file does not record that a whole model was frozen, so names are surer where they tell.
    matches = [[leaf for leaf in layers if leaf.name in name.split("/")] for name, _ in arrays]
    named = [match[0] for match in matches if len(match) == 1]
    if Counter(named) == Counter(owners):
        owners = named
    for leaf, layer in layers.items():
        values = [array for owner, (_, array) in zip(owners, arrays, strict=True) if owner is leaf]
        values = _from_cudnn(*values) if leaf.kind.startswith("CuDNN") else values
        variables = [*layer.trainable_weights, *layer.non_trainable_weights]
        for variable, value in zip(variables, values, strict=True):
            if tuple(variable.shape) != value.shape:
                raise UntranslatableError(
                    leaf, f"needs weights of shape {variable.shape}, and the file has {value.shape}"
                )
            variable.assign(value)
        if isinstance(layer, keras.layers.Normalization):
            layer.finalize_state()


def _from_cudnn(kernel: np.ndarray, recurrent: np.ndarray, bias: np.ndarray) -> list[np.ndarray]:
    """cuDNN reads each gate's matrix as (units, inputs), and has two biases for each gate."""
    units = len(recurrent)
    gates = kernel.shape[1] // units
    matrices = [
        np.hstack([gate.reshape(units, -1).T for gate in np.hsplit(matrix, gates)])
        for matrix in (kernel, recurrent)
    ]
    biases = bias.reshape(2, -1)
    return [*matrices, biases.sum(0) if gates == 4 else biases]
