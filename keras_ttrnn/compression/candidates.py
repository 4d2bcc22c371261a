"""The layers that have a TT twin, their weights, and which of their units may be dropped."""

import collections
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend import internals
from keras_ttrnn.layers.backend.compat import Tensor, is_graph_model, keras, tree
from keras_ttrnn.layers.backend.internals import Copy
from keras_ttrnn.layers.convolution import TTConv1D
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.layers.engine.activations import keras_2_hard_sigmoid
from keras_ttrnn.layers.gru import TTGRU, TTGRUCell
from keras_ttrnn.layers.initializers import ChronoBias
from keras_ttrnn.layers.lstm import TTLSTM, TTLSTMCell
from keras_ttrnn.layers.sequence import TTSequenceLayer
from keras_ttrnn.layers.simple_rnn import TTSimpleRNN, TTSimpleRNNCell
from keras_ttrnn.maths.tt.decomposition import Array, Indices, Weighted, least_useful_first
from keras_ttrnn.maths.tt.designs import Design, Matrices
from keras_ttrnn.models import twins
from keras_ttrnn.models.twins import Layer, additions, find_obstacles, walk

_RECURRENT: tuple[Any, ...] = (TTLSTM, TTGRU, TTSimpleRNN, TTLSTMCell, TTGRUCell, TTSimpleRNNCell)
# By exact type: a subclass may compute something else.
TT_CLASSES = {each.twin: each for each in (*_RECURRENT, TTDense, TTConv1D, TTEmbedding)}
TT_CLASSES[keras.layers.EinsumDense] = TTDense

_MATRIX = re.compile(r"([a-zA-Z.]+)([a-zA-Z]),\2([a-zA-Z])->\1\3")  # Such as "abc,cd->abd".
# These only say how Keras multiplies.
_NOT_FOR_TWINS = (
    *("implementation", "use_cudnn", "equation", "output_shape", "bias_axes"),
    *("filters", "data_format", "groups"),
)
_OF_WINDOWS = ("kernel_size", "strides", "padding", "dilation_rate")


@dataclass(frozen=True)
class CandidateLayer:
    """A layer that could be replaced.

    Attributes:
        name: Its path from the model, such as "encoder/bidirectional/forward_lstm".
        obstacle: Why it must stay as it is, if it must.
    """

    layer: Layer
    name: str
    obstacle: str | None = None

    @property
    def is_table(self) -> bool:
        return type(self.layer) is keras.layers.Embedding

    @property
    def taps(self) -> int:
        """How many steps the kernel reads at once. Its rows hold one after the other."""
        return self.layer.kernel_size[0] if type(self.layer) is keras.layers.Conv1D else 1

    @property
    def kernels(self) -> list[Array]:
        kernel, recurrent, _ = twins.by_role(self.layer)
        return list(map(_as_matrix, (*kernel, *recurrent)))

    @property
    def bias(self) -> Array:
        """`(rows, columns)`, with no row, one, or one for each kernel."""
        (kernel,), _, bias = twins.by_role(self.layer)
        return _as_matrix(*bias) if bias else np.zeros((0, kernel.shape[-1]))

    @property
    def matrices(self) -> Matrices:
        (kernel,), recurrent, _ = twins.by_role(self.layer)
        inputs, columns = self.taps * kernel.shape[-2], kernel.shape[-1]
        units = recurrent[0].shape[0] if recurrent else columns
        return Matrices(inputs, units, self.bias.size, columns // units, bool(recurrent))

    def twin(self, design: Design, units: int, copy: Copy = lambda value: value) -> Layer:
        """Return an unbuilt TT layer with all of this layer's options."""
        config = twins.live_config(self.layer, self.layer.get_config, copy)
        config = {name: value for name, value in config.items() if name not in _NOT_FOR_TWINS}
        tt_class = TT_CLASSES[type(self.layer)]
        if tt_class is TTConv1D and (self.taps, *self.layer.strides) == (1, 1):
            tt_class = TTDense
            config = {name: value for name, value in config.items() if name not in _OF_WINDOWS}
        if not self.is_table:
            width = "filters" if tt_class is TTConv1D else "units"
            config |= {width: units, "use_bias": bool(self.bias.size)}
        if isinstance(chrono := config.get("bias_initializer"), ChronoBias):
            config["bias_initializer"] = ChronoBias(units, chrono.steps, chrono.seed)
        if issubclass(tt_class, TTSequenceLayer | TTDense):
            config["supports_masking"] = self.layer.supports_masking
        return tt_class.from_config({**config, **design.arguments()})


@dataclass(frozen=True, eq=False)
class WeightedLayer:
    """The kernels and the bias that a new layer is to come close to.

    Attributes:
        live_taps: How many of a convolution's taps are not all zeros.
    """

    candidate: CandidateLayer
    kernels: list[Weighted]
    bias: Array
    live_taps: int

    @classmethod
    def of(cls, candidate: CandidateLayer, kernels: list[Weighted]) -> "WeightedLayer":
        is_live = kernels[0].matrix.reshape(candidate.taps, -1).any(1)
        return cls(candidate, kernels, candidate.bias, int(is_live.sum()))

    @property
    def matrices(self) -> Matrices:
        (inputs, columns), whole = self.kernels[0].matrix.shape, self.candidate.matrices
        return replace(whole, inputs=inputs, units=columns // whole.gates, biases=self.bias.size)

    @property
    def is_whole(self) -> bool:
        return self.matrices == self.candidate.matrices

    def fitted(self, design: Design, is_measured: bool) -> list[Array]:
        """Return the best weights that the design can hold, as Keras has them."""
        fits = []
        for kernel, shape in zip(self.kernels, design.kernels(self.matrices), strict=True):
            if shape.train.is_low_rank:
                fits.append(kernel.low_rank(shape.train.ranks[-1]))
            elif is_measured and shape.train.cores > 1:
                fits.append(kernel.in_train(shape))
            else:  # The layer's own TT-SVD is the fit.
                fits.append(kernel.matrix)
        pairs = zip(self.kernels, fits, strict=True)
        bias = self._shifted([kernel.mean @ (kernel.matrix - fit) for kernel, fit in pairs])
        return [*fits, bias[0] if len(bias) == 1 else bias][: len(fits) + bool(bias.size)]

    def cut(self, inputs: Indices, units: Indices) -> tuple["WeightedLayer", float]:
        """Return the layer with these inputs and units alone, refitted, and what that loses."""
        whole, kernels, shifts, total = self.matrices, [], [], 0.0
        columns = (whole.units * np.arange(whole.gates)[:, None] + units).ravel()
        for old, rows in zip(self.kernels, (inputs, units), strict=False):
            new, loss = old.of_rows(rows)
            kernels.append(new.of_columns(columns))
            shifts.append(old.mean @ old.matrix - new.mean @ new.matrix)
            total += loss
        return replace(self, kernels=kernels, bias=self._shifted(shifts)[:, columns]), total

    def _shifted(self, shifts: Sequence[Array]) -> Array:
        return self.bias + (shifts if len(self.bias) == len(shifts) else sum(shifts))


def find_candidates(
    model: keras.Model, chosen: Iterable[str | Layer] | None
) -> list[CandidateLayer]:
    """Return each such layer once. `chosen` holds layers, containers of them, or names."""
    paths = [path for path in walk(model, opens_subclasses=True) if _has_twin(path[-1])]
    wanted = None if chosen is None else _resolve(paths, chosen)
    obstacles = find_obstacles(model, [path[-1] for path in paths], opens_subclasses=True)
    found: dict[int, CandidateLayer] = {}
    for path in paths:
        layer, is_wanted = path[-1], wanted is None or any(id(each) in wanted for each in path)
        if is_wanted or id(layer) not in found:
            obstacle = (_obstacle(layer) or obstacles.get(id(layer))) if is_wanted else "not chosen"
            found[id(layer)] = CandidateLayer(layer, _name(path), obstacle)
    return list(found.values())


def _as_matrix(weight: Tensor) -> Array:
    return np.asarray(weight.numpy(), "float64").reshape(-1, weight.shape[-1])


def _name(path: tuple[Layer, ...]) -> str:
    return "/".join(each.name for each in path[1:] or path)


def _has_twin(layer: Layer) -> bool:
    """A layer of a subclassed model that was never called has no weights."""
    if type(layer) not in TT_CLASSES or not twins.holder(layer).built:
        return False
    if type(layer) is keras.layers.EinsumDense:
        match = _MATRIX.fullmatch(layer.equation.replace(" ", ""))
        return match is not None and layer.bias_axes in (None, match[3])
    return True


def _resolve(paths: list[tuple[Layer, ...]], chosen: Iterable[str | Layer]) -> set[int]:
    starts = [path[:end] for path in paths for end in range(1, len(path) + 1)]
    wanted = set()
    for item in [chosen] if isinstance(chosen, str | Layer) else chosen:
        matches = {
            id(path[-1]) for path in starts if item in (path[-1], path[-1].name, _name(path))
        }
        if not matches:
            raise ValueError(
                f"{getattr(item, 'name', item)!r} is no layer that can be compressed. Choose from "
                f"{list(dict.fromkeys(map(_name, paths)))}."
            )
        wanted |= matches
    return wanted


def _obstacle(layer: Layer) -> str | None:
    if getattr(layer, "lora_enabled", False) or getattr(layer, "quantization_mode", None):
        return "has LoRA or is quantized"
    if getattr(layer, "groups", 1) > 1:
        return "its channels are in groups"
    if getattr(layer, "data_format", None) == "channels_first":
        return "its channels come before its steps"
    owner = twins.holder(layer)
    has_bias = getattr(owner, "bias", None) is not None
    if getattr(owner, "use_bias", has_bias) != has_bias:
        return "`use_bias` was changed after it was built"
    if not all(np.isfinite(weight).all() for weight in layer.get_weights()):
        raise ValueError(f"The weights of layer {layer.name!r} hold NaN or infinity.")
    return None


# Narrowing. A layer may lose units if all that reads them can be refitted.

# A tensor's last axis, in runs: the id of the layer whose units each is, if any, and its width.
Channels = list[tuple[int | None, int]]

_layers = keras.layers
_UNITWISE_LAYERS = (
    *(_layers.Dropout, _layers.SpatialDropout1D, _layers.GaussianNoise, _layers.GaussianDropout),
    *(_layers.Activation, _layers.ReLU, _layers.LeakyReLU, _layers.MaxPooling1D),
    *(_layers.GlobalAveragePooling1D, _layers.GlobalMaxPooling1D, _layers.AveragePooling1D),
    *(_layers.ZeroPadding1D, _layers.Cropping1D, _layers.UpSampling1D, _layers.RepeatVector),
)
_UNITWISE_NAMES = ("elu", "gelu", "hard_sigmoid", "linear", "relu", "sigmoid", "swish", "tanh")
_UNITWISE_FUNCTIONS = (keras_2_hard_sigmoid, *map(keras.activations.get, _UNITWISE_NAMES))
_WITH_UNITS = (_layers.LSTM, _layers.GRU, _layers.SimpleRNN, _layers.Dense, _layers.Conv1D)


class Narrower:
    """Drops the least useful units of every layer that may lose some."""

    def __init__(self, layers: Sequence[WeightedLayer], reads: Mapping[int, Channels]) -> None:
        self._layers, self._reads = {id(each.candidate.layer): each for each in layers}, reads
        readers: dict[int, list[tuple[Weighted, Indices]]] = {}
        for reader in reads:
            for source, rows in self._runs(reader):
                if source is not None:
                    kernel = self._layers[reader].kernels[0]
                    readers.setdefault(source, []).extend((kernel, tap) for tap in rows)
        for source, found in readers.items():
            found += [(own, np.arange(len(own.matrix))) for own in self._layers[source].kernels[1:]]
        self._orders: dict[int, Indices] = {}
        self._sizes: dict[int, int] = {}  # The parameters that go with a unit.
        self._prices: dict[int, Array] = {}  # What dropping each in turn loses for a parameter.
        for source, found in readers.items():
            losses, layer = least_useful_first(found), self._layers[source].matrices
            own = layer.parameters // layer.units
            self._orders[source] = np.array(list(losses))
            self._sizes[source] = own + sum(reader.matrix.shape[1] for reader, _ in found)
            prices = np.maximum.accumulate(list(losses.values())) / self._sizes[source]
            self._prices[source] = prices

    def widths(self, share: float, multiple: int) -> tuple[int, ...]:
        """Keep this share of all the units, counted by their parameters, where they do most."""
        units = sorted((x, key) for key, prices in self._prices.items() for x in prices)[::-1]
        ends = np.cumsum([self._sizes[key] for _, key in units])
        kept = collections.Counter(
            key for (_, key), end in zip(units, ends, strict=True) if end <= share * ends[-1]
        )
        return tuple(_rounded(kept[key], len(x), multiple) for key, x in self._orders.items())

    def at(self, widths: Sequence[int]) -> tuple[list[WeightedLayer], float]:
        """Return the layers with so many units, and what dropping the others loses."""
        pairs = zip(self._orders.items(), widths, strict=True)
        kept = {key: np.sort(order[-width:]) for (key, order), width in pairs}
        cuts = [self._cut(key, kept) for key in self._layers]
        return [layer for layer, _ in cuts], sum(loss for _, loss in cuts)

    def _cut(self, key: int, kept: Mapping[int, Indices]) -> tuple[WeightedLayer, float]:
        layer = self._layers[key]
        inputs = [
            rows if source is None else rows[:, kept[source]] for source, rows in self._runs(key)
        ]
        units = kept.get(key, np.arange(layer.matrices.units))
        return layer.cut(np.hstack(inputs).ravel(), units)

    def _runs(self, reader: int) -> Iterator[tuple[int | None, Indices]]:
        """Yield a layer's input kernel's rows, `(taps, units)`, by the layer that they read."""
        layer, start = self._layers[reader], 0
        rows = np.arange(layer.matrices.inputs).reshape(layer.candidate.taps, -1)
        for source, width in self._reads.get(reader, [(None, rows.shape[1])]):
            yield source, rows[:, start : start + width]
            start += width


def _rounded(kept: int, units: int, multiple: int) -> int:
    return units if kept == units else min(units, multiple * max(1, round(kept / multiple)))


def trace_units(model: keras.Model, replaceable: Collection[int]) -> dict[int, Channels]:
    """Return what each layer reads, with an id only on the runs that may be narrowed.

    Args:
        replaceable: The ids of the layers that may be replaced.
    """
    graphs = _graphs(model)
    calls = [call for graph in graphs for call in internals.calls(graph)]
    called = (path[-1] for layer, *_ in calls if not is_graph_model(layer) for path in walk(layer))
    once = {key for key, count in collections.Counter(map(id, called)).items() if count == 1}
    carried: dict[int, Channels] = {}
    reads: dict[int, Channels] = {}
    pinned: set[int | None] = set()
    for layer, (args, kwargs), outputs in calls:
        given = tree.flatten([args, {**kwargs, "mask": None}])
        tensors = [each for each in given if hasattr(each, "_keras_history")]
        channels = [run for x in tensors for run in carried.get(id(x)) or [(None, _width(x))]]
        parts, output = _parts(layer), id(tree.flatten(outputs)[0])
        if len(tensors) == 1 and all(
            id(each) in replaceable and id(each) in once for each in parts
        ):
            reads |= {id(each): channels for each in parts if type(each) is not _layers.Embedding}
            if getattr(layer, "merge_mode", "concat") == "concat" and all(map(_has_units, parts)):
                carried[output] = [(id(x), _units(x)) for x in parts]
        elif _is_unitwise(layer, tensors) or _picks_steps(layer, args):
            carried[output] = channels
        else:
            pinned.update(source for source, _ in channels)
    ends = (each for graph in graphs for each in graph.outputs)
    pinned.update(source for each in ends for source, _ in carried.get(id(each), []))
    return {
        reader: [(None if source in pinned else source, width) for source, width in channels]
        for reader, channels in reads.items()
    }


def _graphs(model: keras.Model) -> list[Layer]:
    """Return the graph of each model in it, or none if code may count on a layer's width."""
    holders = {id(each): each for path in walk(model) for each in path[:-1]}.values()
    graphs = [getattr(x, "_functional", None) or x for x in holders if is_graph_model(x)]
    is_plain = not any(map(additions, holders)) and all(any(internals.calls(x)) for x in graphs)
    return graphs if is_plain else []


def _width(tensor: Tensor) -> Any:
    return tensor.shape[-1] if len(tensor.shape) else 0


def _parts(layer: Layer) -> list[Layer]:
    if type(layer) is _layers.Bidirectional:
        return [layer.forward_layer, layer.backward_layer]
    return [layer.layer if type(layer) is _layers.TimeDistributed else layer]


def _has_units(layer: Layer) -> bool:
    shows_state = getattr(layer, "return_state", False) or getattr(layer, "stateful", False)
    return type(layer) in _WITH_UNITS and not shows_state and _acts_unitwise(twins.holder(layer))


def _units(layer: Layer) -> int:
    return int(layer.filters if type(layer) is _layers.Conv1D else layer.units)


def _acts_unitwise(layer: Layer) -> bool:
    names = ("activation", "recurrent_activation")
    return all(getattr(layer, x) in _UNITWISE_FUNCTIONS for x in names if hasattr(layer, x))


def _is_unitwise(layer: Layer, tensors: list[Tensor]) -> bool:
    if type(layer) is _layers.Concatenate:
        return bool(layer.axis in (-1, len(tensors[0].shape) - 1))
    return (
        (type(layer) in _UNITWISE_LAYERS or getattr(type(layer), "is_unitwise", False))
        and len(tensors) == 1
        and _acts_unitwise(layer)
        and getattr(layer, "noise_shape", None) is None
        and getattr(layer, "data_format", "channels_last") == "channels_last"
    )


def _picks_steps(operation: Layer, args: Sequence[Tensor]) -> bool:
    """Whether this is indexing that leaves the last axis alone, such as `x[:, -1]`."""
    if not internals.is_a(operation, "keras.GetItem", "keras.SlicingOpLambda") or len(args) != 2:
        return False
    key = internals.indices(args[1])
    if not all(isinstance(each, int | slice) for each in key):
        return False
    return len(key) < len(args[0].shape) or key[-1] == slice(None)
