"""Drop units from the layers that may lose some, because all that reads them can be refitted."""

import collections
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from keras_ttrnn.compression.candidates import WeightedLayer
from keras_ttrnn.layers.backend import internals
from keras_ttrnn.layers.backend.compat import Tensor, is_graph_model, keras, tree
from keras_ttrnn.layers.engine.activations import keras_2_hard_sigmoid
from keras_ttrnn.maths.tt.decomposition import Array, Indices, Weighted, least_useful_first
from keras_ttrnn.models import twins
from keras_ttrnn.models.rebuilding import additions, walk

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


def _graphs(model: keras.Model) -> list[keras.layers.Layer]:
    """Return the graph of each model in it, or none if code may count on a layer's width."""
    holders = {id(each): each for path in walk(model) for each in path[:-1]}.values()
    graphs = [getattr(x, "_functional", None) or x for x in holders if is_graph_model(x)]
    is_plain = not any(map(additions, holders)) and all(any(internals.calls(x)) for x in graphs)
    return graphs if is_plain else []


def _width(tensor: Tensor) -> Any:
    return tensor.shape[-1] if len(tensor.shape) else 0


def _parts(layer: keras.layers.Layer) -> list[keras.layers.Layer]:
    if type(layer) is _layers.Bidirectional:
        return [layer.forward_layer, layer.backward_layer]
    return [layer.layer if type(layer) is _layers.TimeDistributed else layer]


def _has_units(layer: keras.layers.Layer) -> bool:
    shows_state = getattr(layer, "return_state", False) or getattr(layer, "stateful", False)
    return type(layer) in _WITH_UNITS and not shows_state and _acts_unitwise(twins.holder(layer))


def _units(layer: keras.layers.Layer) -> int:
    return int(layer.filters if type(layer) is _layers.Conv1D else layer.units)


def _acts_unitwise(layer: keras.layers.Layer) -> bool:
    names = ("activation", "recurrent_activation")
    return all(getattr(layer, x) in _UNITWISE_FUNCTIONS for x in names if hasattr(layer, x))


def _is_unitwise(layer: keras.layers.Layer, tensors: list[Tensor]) -> bool:
    if type(layer) is _layers.Concatenate:
        return bool(layer.axis in (-1, len(tensors[0].shape) - 1))
    return (
        (type(layer) in _UNITWISE_LAYERS or getattr(type(layer), "is_unitwise", False))
        and len(tensors) == 1
        and _acts_unitwise(layer)
        and getattr(layer, "noise_shape", None) is None
        and getattr(layer, "data_format", "channels_last") == "channels_last"
    )


def _picks_steps(operation: keras.layers.Layer, args: Sequence[Tensor]) -> bool:
    """Whether this is indexing that leaves the last axis alone, such as `x[:, -1]`."""
    if not internals.is_a(operation, "keras.GetItem", "keras.SlicingOpLambda") or len(args) != 2:
        return False
    key = internals.indices(args[1])
    if not all(isinstance(each, int | slice) for each in key):
        return False
    return len(key) < len(args[0].shape) or key[-1] == slice(None)
