"""Make today's layers from a Keras 2 file, and call them with the masks that Keras 2 gave them.

The result is one functional model, with the layers of nested models in line. Keras 3 drops a mask
behind a recurrent layer, and its files cannot record otherwise. So each layer that reads a mask
gets it as an argument, which every way of saving and copying keeps.
"""

import functools
import graphlib
import inspect
import operator
import re
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend.compat import KERAS_VERSION, Tensor, all_layers, keras, tree
from keras_ttrnn.layers.backend.internals import indices
from keras_ttrnn.layers.engine.activations import keras_2_hard_sigmoid
from keras_ttrnn.layers.plumbing import Steps
from keras_ttrnn.models.carrying import Nest
from keras_ttrnn.models.keras2.files import MODELS, Arrays, Entry, Json, KerasRelease, entry_of

_layers = keras.layers
_RECURRENT = _layers.RNN, _layers.Bidirectional
_CONSTANT, _SLICE = "_CONSTANT_VALUE", "__operators__.getitem"
_DIRECTION_MERGES = {"concat": "Concatenate", "sum": "Add", "ave": "Average", "mul": "Multiply"}
# Keras 3's layers of these names change the values at masked steps. Its operators do not.
_ARITHMETIC = {"Add": operator.add, "Average": operator.add}
_ARITHMETIC |= {"Subtract": operator.sub, "Multiply": operator.mul}

# TensorFlow's functions that were applied outside any layer: Python's operator, or Keras's name.
_OPERATORS = {"__operators__.add": operator.add, "math.truediv": operator.truediv}
_OPERATORS |= {f"math.{x.lower()}": _ARITHMETIC[x] for x in ("Add", "Subtract", "Multiply")}
_FUNCTIONS = {"math.tanh": "tanh", "math.sigmoid": "sigmoid", "nn.relu": "relu"}
_FUNCTIONS |= {"nn.softmax": "softmax", "concat": "concatenate", "expand_dims": "expand_dims"}
_FUNCTIONS |= {f"math.reduce_{name}": name for name in ("sum", "mean", "max")}
_FUNCTIONS |= {"compat.v1.squeeze": "squeeze"}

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


def translated(model: Entry, arrays: dict[Entry, Arrays], release: KerasRelease) -> keras.Model:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Layer .* was passed an input with a mask")
        made = _Translator(release).model(model)
    waiting = [model]
    for entry in waiting:
        if entry.parts and entry not in arrays:  # Each part has a list of its own.
            waiting += entry.parts
        elif any(leaf.layer for leaf in entry.leaves()):  # Or else it leads to no output.
            _set_weights(entry, arrays.get(entry, []))
    return made


class _Translator:
    """Builds one functional model, whose layers have distinct names."""

    def __init__(self, release: KerasRelease) -> None:
        self._release = release
        self._names: set[str] = set()

    def model(self, entry: Entry, shape: tuple[int | None, ...] | None = None) -> keras.Model:
        """`shape` is that of the input, with its batch, if the file's own is not to be used."""
        if entry.kind == "Sequential":
            inputs = self._input(_input_of(entry), shape)
        else:
            parts = {part.name: part for part in entry.parts}
            references = entry.config["input_layers"]
            inputs = _mapped(references, lambda x: self._input(parts[x[0]], shape))
        outputs = self._inline(entry, inputs)
        entry.layer = keras.Model(_single(inputs), outputs, name=self._name(entry.name))
        return entry.layer

    def _input(self, entry: Entry, shape: tuple[int | None, ...] | None) -> Tensor:
        config = entry.config
        if config.get("sparse") or config.get("ragged"):
            raise UntranslatableError(entry, "is sparse or ragged")
        if not (shape := shape or config.get("batch_input_shape")):
            raise ValueError("it does not record the shape of its input.")
        dtype = config.get("dtype") if isinstance(config.get("dtype"), str) else None
        return keras.Input(tuple(shape[1:]), shape[0], name=self._name(entry.name), dtype=dtype)

    def _name(self, name: str) -> str:
        """Keras 3 forbids slashes, and the layers of two nested models may share a name."""
        name = name.replace("/", "_")
        while name in self._names:
            name += "_"
        self._names.add(name)
        return name

    def _inline(self, model: Entry, inputs: Nest) -> Nest:
        """Apply a model's layers to `inputs`. Those that lead to no output are left out."""
        if model.kind == "Sequential":
            for part in model.parts:
                inputs = inputs if part.kind == "InputLayer" else self._call(part, inputs, {})
            return inputs
        parts, ends = {part.name: part for part in model.parts}, model.config["output_layers"]
        # The calls of a nested model are counted from 1, if it was built with its own input.
        first: dict[str, int] = {}
        for name, index, *_ in _references([ends, [part.calls for part in model.parts]]):
            first[name] = min(index, first.get(name, index)) if parts[name].kind in MODELS else 0
        starts = zip(_references(model.config["input_layers"]), tree.flatten(inputs), strict=True)
        results = {(name, index): x for (name, index, *_), x in starts}

        def tensor(reference: Json) -> Tensor:
            name, index, place = reference[:3]
            return place if name == _CONSTANT else tree.flatten(results[name, index])[place]

        needs: dict[tuple[str, int], list[tuple[str, int]]] = {}
        waiting = [(name, index) for name, index, *_ in _references(ends)]
        while waiting:
            name, index = call = waiting.pop()
            if call not in needs and call not in results:
                sources = _references(parts[name].calls[index - first[name]])
                needs[call] = [(source[0], source[1]) for source in sources]
                waiting += needs[call]
        for name, index in graphlib.TopologicalSorter(needs).static_order():
            if (name, index) in needs:
                stored = parts[name].calls[index - first[name]]
                given = _keywords(stored).items()
                kwargs = {key: _mapped(x, tensor) for key, x in given if x is not None}
                results[name, index] = self._call(parts[name], _mapped(stored, tensor), kwargs)
        return _single(_mapped(ends, tensor))

    def _call(self, entry: Entry, inputs: Nest, kwargs: dict[str, Json]) -> Nest:
        try:
            return self._outputs(entry, _single(inputs), kwargs)
        except UntranslatableError:
            raise
        except (TypeError, ValueError) as error:
            raise UntranslatableError(entry, "cannot be translated") from error

    def _outputs(self, entry: Entry, x: Nest, kwargs: dict[str, Json]) -> Nest:
        if entry.kind in ("TFOpLambda", "SlicingOpLambda"):
            return _function(entry, x, kwargs)
        masks = [mask for mask in map(_mask_of, tree.flatten([x, kwargs])) if mask is not None]
        lost_until = {"ReLU": (2, 4, 0), "Sequential": (2, 2, 4)}.get(entry.kind, ())
        if masks and not self._release.is_standalone and self._release.number <= lost_until:
            raise UntranslatableError(
                entry,
                "gets a mask. Some releases of TensorFlow that record this version of Keras "
                "dropped it there, and the file does not say which one wrote it",
            )
        if entry.kind in MODELS:
            if kwargs.get("training") or "mask" in kwargs:
                raise UntranslatableError(entry, "is called with `training=True` or with `mask`")
            return self._inline(entry, x)
        if masks and entry.kind in (*_ARITHMETIC, "Concatenate") and KERAS_VERSION == 3:
            return self._merged(entry, x)
        is_early = entry.kind == "Bidirectional" and self._release.is_standalone
        if masks and is_early and entry.parts[0].config.get("return_sequences"):
            return self._both_directions(entry, x, kwargs)
        layer = entry.layer or self._layer(entry, x)
        if isinstance(layer, _RECURRENT):
            x = self._take_states(entry, x, kwargs, bool(masks))
        if isinstance(layer, _layers.TimeDistributed):
            _check_distributed(entry, layer, masks)
        elif masks and isinstance(layer, (*_RECURRENT, _layers.GlobalAveragePooling1D)):
            if KERAS_VERSION == 3:
                kwargs.setdefault("mask", _mask_of(x))
        elif masks and entry.kind in ("Attention", "AdditiveAttention"):
            kwargs.setdefault("mask", [_mask_of(x[0]), _mask_of(x[1])])
        elif masks and _reads_mask(layer):
            raise UntranslatableError(entry, "gets a mask, which Keras 3 reads in another way")
        return layer(x, **kwargs)

    def _layer(self, entry: Entry, x: Tensor, prefix: str = "") -> keras.layers.Layer:
        """Make a layer and those that it wraps. `x` is its input, or that of its wrapper."""
        if entry.kind in MODELS:  # Inside `TimeDistributed`.
            return _Translator(self._release).model(entry, (None, *x.shape[2:]))
        for index, part in enumerate(entry.parts):
            is_backward = entry.kind == "Bidirectional" and index and KERAS_VERSION == 3
            self._layer(part, x, "backward_" if is_backward else "")
        layer = entry.layer = _new_layer(entry, self._release, name=self._name(prefix + entry.name))
        for each in all_layers(layer):
            if isinstance(each, (*_RECURRENT, _layers.TimeDistributed)):
                each.supports_masking = True
        return layer

    def _take_states(
        self, entry: Entry, x: Nest, kwargs: dict[str, Json], is_masked: bool
    ) -> Tensor:
        """Keras 2 lists the initial states behind the input. Move them to `kwargs`."""
        x, *states = tree.flatten(x)
        if states:
            kwargs["initial_state"] = states
        is_stack = any(part.kind == "StackedRNNCells" for part in entry.parts)
        if is_stack and (states or entry.config.get("return_state")):
            raise UntranslatableError(
                entry, "takes or gives the states of stacked cells, whose order changed in Keras 2"
            )
        is_early = self._release.is_standalone and self._release.number < (2, 2, 5)
        if states and is_masked and is_early:
            raise UntranslatableError(
                entry,
                "has a mask and an initial state. Before the first unmasked step its Keras gave "
                "that state, where later ones give zeros. If your sequences are padded at the end "
                "only, load the model in Keras 2.2.5 or later and save it again",
            )
        return x

    def _merged(self, entry: Entry, inputs: list[Tensor]) -> Tensor:
        """Keras 2 masks a step that any input masks, and Keras 3 one that all do."""
        ranks = {len(x.shape) for x in inputs}
        if len(ranks) > 1 or entry.config.get("axis", -1) not in (-1, min(ranks) - 1):
            raise UntranslatableError(entry, "joins masked inputs other than step by step")
        if entry.kind == "Concatenate":
            y = (entry.layer or self._layer(entry, inputs))(inputs)
        else:
            y = functools.reduce(_ARITHMETIC[entry.kind], inputs)
            y = y / len(inputs) if entry.kind == "Average" else y
        masks = {id(mask): mask for mask in map(_mask_of, inputs) if mask is not None}
        y._keras_mask = functools.reduce(keras.ops.logical_and, masks.values())
        return y

    def _both_directions(self, entry: Entry, x: Nest, kwargs: dict[str, Json]) -> Nest:
        """At a masked step, this `Bidirectional` repeated its last output. Today's gives zeros."""
        if not (mode := entry.config.get("merge_mode", "concat")):
            raise UntranslatableError(entry, "gets a mask, and has `merge_mode=None`")
        x, *states = tree.flatten(x)
        halves = states[: len(states) // 2], states[len(states) // 2 :]
        (forward, *forward_states), (backward, *backward_states) = (
            tree.flatten(self._call(part, [x, *half], dict(kwargs)))
            for part, half in zip(entry.parts, halves, strict=True)
        )
        reverse = Steps(stride=-1, name=self._name(f"{entry.name}_reverse"))
        reverse.supports_masking = True  # A backward layer passes its mask on in the input's order.
        merge = Entry(_DIRECTION_MERGES[mode], {"name": entry.name})
        y = self._call(merge, [forward, reverse(backward)], {})
        return _single([y, *forward_states, *backward_states])


def _function(entry: Entry, x: Nest, kwargs: dict[str, Json]) -> Tensor:
    name = entry.config["function"]
    if KERAS_VERSION == 2 or name not in (_SLICE, *_OPERATORS, *_FUNCTIONS):
        raise UntranslatableError(entry, f"calls `tf.{name}`, which has no translation")
    kwargs.pop("name", None)
    if name == _SLICE:
        return x[tuple(indices(kwargs["slice_spec"]))]
    if name in _OPERATORS:  # A constant array is stored as a list.
        pair = (np.array(y, "float32") if isinstance(y, list) else y for y in (x, *kwargs.values()))
        return _OPERATORS[name](*pair)
    return getattr(keras.ops, _FUNCTIONS[name])(x, **kwargs)


def _input_of(model: Entry) -> Entry:
    """Early Sequential models have no input layer: the first layer holds the shape."""
    first = model
    while first.parts and "batch_input_shape" not in first.config:
        first = first.parts[0]
    if first.kind == "InputLayer":
        return first
    shape = first.config.get("batch_input_shape") or model.config.get("build_input_shape")
    config = {"batch_input_shape": shape, "dtype": first.config.get("dtype")}
    return Entry("InputLayer", {**config, "name": f"{model.parts[0].name}_input"})


def _check_distributed(entry: Entry, layer: keras.layers.Layer, masks: list[Tensor]) -> None:
    """Keras 3's `TimeDistributed` can pass on a mask of its own steps, and no other."""
    inner = layer.layer
    makes_mask = getattr(inner, "mask_zero", False) or isinstance(inner, _layers.Masking)
    makes_mask |= any(_mask_of(y) is not None for y in getattr(inner, "outputs", []))
    reads_mask = any(
        x.layer and (x.kind in _ARITHMETIC or _reads_mask(x.layer)) for x in entry.leaves()
    )
    if makes_mask or any(reads_mask or len(mask.shape) > 2 for mask in masks):
        raise UntranslatableError(entry, "makes or reads a mask within each step")


def _reads_mask(layer: keras.layers.Layer) -> bool:
    """Whether one of Keras's own layers gives other values, in inference, when it has a mask."""
    if isinstance(layer, _layers.Maximum | _layers.Minimum):
        return True
    is_own = type(layer).__name__ in vars(_layers)
    takes = any(name.endswith("mask") for name in inspect.signature(layer.call).parameters)
    return is_own and takes and not isinstance(layer, _layers.BatchNormalization)


def _mask_of(x: object) -> Tensor | None:
    return getattr(x, "_keras_mask", None)


def _single(value: Nest) -> Nest:
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _mapped(value: Json, function: Callable[[Json], object]) -> Nest:
    """Apply a function to each `[layer, call, output, keywords]` in a nest of them."""
    if isinstance(value, dict):
        return {key: _mapped(each, function) for key, each in value.items()}
    if not isinstance(value, list | tuple):
        return value
    if len(value) in (3, 4) and isinstance(value[0], str) and isinstance(value[1], int):
        return function(value)
    return [_mapped(each, function) for each in value]


def _keywords(call: Json) -> dict[str, Json]:
    """Each tensor of a call's first argument is followed by all its other arguments."""
    keywords: dict[str, Json] = {}
    _mapped(call, lambda reference: keywords.update(*reference[3:]))
    return keywords


def _references(value: Json) -> list[Json]:
    """Return the tensors that a nest names, those in keywords too. A dict's are sorted by key."""
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value)]
    found: list[Json] = []
    _mapped(value, lambda x: found.extend([x, *_references(x[3:])]))
    return [each for each in found if each[0] != _CONSTANT]


# One layer


def _new_layer(entry: Entry, release: KerasRelease, **changes: str) -> keras.layers.Layer:
    """Return an unbuilt layer. The layers that it wraps must be made already."""
    kind, config = _modern(entry, release)
    config |= changes
    parts = [part.layer for part in entry.parts]
    if kind == "Bidirectional":
        # Left to itself, Keras 3 runs the second layer backwards even if the first does too.
        layer = keras.layers.Bidirectional(parts[0], backward_layer=parts[1], **config)
        entry.parts[0].layer = layer.forward_layer  # It makes a copy.
        return layer
    if parts:
        return _class_of(entry, kind)(parts if kind == "StackedRNNCells" else parts[0], **config)
    return _class_of(entry, kind).from_config(config)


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
            return _new_layer(entry_of(stored), release)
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


def _set_weights(entry: Entry, arrays: Arrays) -> None:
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
