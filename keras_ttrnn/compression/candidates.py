"""The layers that have a TT twin, and their weights as something to approximate."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.backend.internals import Copy
from keras_ttrnn.layers.convolution import TTConv1D
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.layers.gru import TTGRU, TTGRUCell
from keras_ttrnn.layers.initializers import ChronoBias
from keras_ttrnn.layers.lstm import TTLSTM, TTLSTMCell
from keras_ttrnn.layers.sequence import TTSequenceLayer
from keras_ttrnn.layers.simple_rnn import TTSimpleRNN, TTSimpleRNNCell
from keras_ttrnn.maths.tt.decomposition import Array, Indices, Weighted
from keras_ttrnn.maths.tt.designs import Design, Matrices
from keras_ttrnn.models import twins
from keras_ttrnn.models.rebuilding import find_obstacles, walk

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

    layer: keras.layers.Layer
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

    def twin(
        self, design: Design, units: int, copy: Copy = lambda value: value
    ) -> keras.layers.Layer:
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
    model: keras.Model, chosen: Iterable[str | keras.layers.Layer] | None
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


def _name(path: tuple[keras.layers.Layer, ...]) -> str:
    return "/".join(each.name for each in path[1:] or path)


def _has_twin(layer: keras.layers.Layer) -> bool:
    """A layer of a subclassed model that was never called has no weights."""
    if type(layer) not in TT_CLASSES or not twins.holder(layer).built:
        return False
    if type(layer) is keras.layers.EinsumDense:
        match = _MATRIX.fullmatch(layer.equation.replace(" ", ""))
        return match is not None and layer.bias_axes in (None, match[3])
    return True


def _resolve(
    paths: list[tuple[keras.layers.Layer, ...]], chosen: Iterable[str | keras.layers.Layer]
) -> set[int]:
    starts = [path[:end] for path in paths for end in range(1, len(path) + 1)]
    wanted = set()
    for item in [chosen] if isinstance(chosen, str | keras.layers.Layer) else chosen:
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


def _obstacle(layer: keras.layers.Layer) -> str | None:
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
