"""Call the translated layers as the file says, with the masks that Keras 2 gave them.

The result is one functional model, with the layers of nested models in line. Keras 3 drops a mask
behind a recurrent layer, and its files cannot record otherwise. So each layer that reads a mask
gets it as an argument, which every way of saving and copying keeps.
"""

import functools
import graphlib
import inspect
import operator
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from keras_ttrnn.layers.backend.compat import KERAS_VERSION, Tensor, all_layers, keras, tree
from keras_ttrnn.layers.backend.internals import indices
from keras_ttrnn.layers.plumbing import Steps
from keras_ttrnn.models.carrying import Nest
from keras_ttrnn.models.keras2.files import MODELS, Arrays, Entry, Json, KerasRelease
from keras_ttrnn.models.keras2.layers import UntranslatableError, make_layer, set_weights

_layers = keras.layers
_RECURRENT = _layers.RNN, _layers.Bidirectional
_CONSTANT = "_CONSTANT_VALUE"
_DIRECTION_MERGES = {"concat": "Concatenate", "sum": "Add", "ave": "Average", "mul": "Multiply"}
# Keras 3's layers of these names change the values at masked steps. Its operators do not.
_ARITHMETIC = {"Add": operator.add, "Average": operator.add}
_ARITHMETIC |= {"Subtract": operator.sub, "Multiply": operator.mul}


def _reduction(name: str) -> Callable[..., Tensor]:
    return lambda x, axis=None, keepdims=False: getattr(keras.ops, name)(x, axis, keepdims)


# TensorFlow's functions that were applied outside any layer, with TensorFlow's argument names.
_FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    "__operators__.getitem": lambda x, slice_spec: x[tuple(indices(slice_spec))],
    "__operators__.add": lambda x, y: x + y,
    "math.add": lambda x, y: x + y,
    "math.subtract": lambda x, y: x - y,
    "math.multiply": lambda x, y: x * y,
    "math.truediv": lambda x, y: x / y,
    "math.tanh": lambda x: keras.ops.tanh(x),
    "math.sigmoid": lambda x: keras.ops.sigmoid(x),
    "nn.relu": lambda x: keras.ops.relu(x),
    "nn.softmax": lambda x, axis=-1: keras.ops.softmax(x, axis),
    "concat": lambda x, axis: keras.ops.concatenate(x, axis),
    "expand_dims": lambda x, axis: keras.ops.expand_dims(x, axis),
    "compat.v1.squeeze": lambda x, axis: keras.ops.squeeze(x, axis),
    **{f"math.reduce_{name}": _reduction(name) for name in ("sum", "mean", "max")},
}


def translated(model: Entry, arrays: dict[Entry, Arrays], release: KerasRelease) -> keras.Model:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Layer .* was passed an input with a mask")
        made = _Translator(release).model(model)
    for entry in _owners(model, arrays):
        if any(leaf.layer for leaf in entry.leaves()):  # Or else it leads to no output.
            set_weights(entry, arrays.get(entry, []))
    return made


def _owners(entry: Entry, arrays: dict[Entry, Arrays]) -> Iterator[Entry]:
    """Yield each layer that has a list of arrays in the file, or must do without."""
    if entry in arrays or not entry.parts:
        yield entry
    else:
        for part in entry.parts:
            yield from _owners(part, arrays)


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
            if (name := entry.config["function"]) not in _FUNCTIONS or KERAS_VERSION == 2:
                raise UntranslatableError(entry, f"calls `tf.{name}`, which has no translation")
            kwargs.pop("name", None)
            if "y" in kwargs:
                x, kwargs["y"] = _operand(x), _operand(kwargs["y"])
            return _FUNCTIONS[name](x, **kwargs)
        masks = [mask for mask in map(_mask_of, tree.flatten([x, kwargs])) if mask is not None]
        if masks and self._may_have_lost_mask(entry):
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

    def _may_have_lost_mask(self, entry: Entry) -> bool:
        last = {"ReLU": (2, 4, 0), "Sequential": (2, 2, 4)}.get(entry.kind, ())
        return not self._release.is_standalone and self._release.number <= last

    def _layer(self, entry: Entry, x: Tensor, prefix: str = "") -> keras.layers.Layer:
        """Make a layer and those that it wraps. `x` is its input, or that of its wrapper."""
        if entry.kind in MODELS:  # Inside `TimeDistributed`.
            return _Translator(self._release).model(entry, (None, *x.shape[2:]))
        for index, part in enumerate(entry.parts):
            is_backward = entry.kind == "Bidirectional" and index and KERAS_VERSION == 3
            self._layer(part, x, "backward_" if is_backward else "")
        layer = make_layer(entry, self._release, name=self._name(prefix + entry.name))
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
        if (
            states
            and is_masked
            and self._release.is_standalone
            and self._release.number < (2, 2, 5)
        ):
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


def _operand(x: Tensor | list[float]) -> Tensor:
    """A constant array is stored as a list."""
    return np.array(x, "float32") if isinstance(x, list) else x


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
