"""Find the layers that have a TT twin, and make that twin."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import all_layers, keras
from keras_ttrnn.backend.internals import Copy
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.embedding import TTEmbedding
from keras_ttrnn.layers.gru import TTGRU, TTGRUCell
from keras_ttrnn.layers.lstm import TTLSTM, TTLSTMCell
from keras_ttrnn.layers.sequence import TTSequenceLayer
from keras_ttrnn.layers.simple_rnn import TTSimpleRNN, TTSimpleRNNCell
from keras_ttrnn.models import twins
from keras_ttrnn.models.obstacles import find_obstacles
from keras_ttrnn.models.rebuilding import walk
from keras_ttrnn.tt.decomposition import Array
from keras_ttrnn.tt.designs import Design, Matrices

_RECURRENT: tuple[Any, ...] = (TTLSTM, TTGRU, TTSimpleRNN, TTLSTMCell, TTGRUCell, TTSimpleRNNCell)
# By exact type: a subclass may compute something else.
TT_CLASSES = {each.twin: each for each in (*_RECURRENT, TTDense, TTEmbedding)}


@dataclass(frozen=True)
class Candidate:
    """A layer that could be replaced.

    Attributes:
        name: Its path from the model, such as "encoder/bidirectional/forward_lstm".
        obstacle: Why it must stay as it is, if it must.
    """

    layer: Any
    name: str
    obstacle: str | None = None

    @property
    def kernels(self) -> list[Array]:
        kernel, recurrent, _ = twins.by_role(self.layer)
        return [np.asarray(each.numpy(), "float64") for each in (*kernel, *recurrent)]

    @property
    def matrices(self) -> Matrices:
        (kernel,), recurrent, bias = twins.by_role(self.layer)
        inputs, columns = kernel.shape
        units = recurrent[0].shape[0] if recurrent else columns
        biases = sum(int(np.prod(each.shape)) for each in bias)
        return Matrices(inputs, units, biases, columns // units, bool(recurrent))

    def twin(self, design: Design, copy: Copy = lambda value: value) -> Any:
        """Return an unbuilt TT layer with all of this layer's options."""
        config = twins.live_config(self.layer, self.layer.get_config, copy)
        tt_class = TT_CLASSES[type(self.layer)]
        for name in ("implementation", "use_cudnn"):  # Both only choose how Keras multiplies.
            config.pop(name, None)
        if issubclass(tt_class, TTSequenceLayer):
            config["supports_masking"] = self.layer.supports_masking
        return tt_class.from_config({**config, **design.arguments()})


def find_candidates(model: Any, chosen: Iterable[Any] | None) -> list[Candidate]:
    """Return each such layer once. `chosen` holds layers, containers of them, or names."""
    paths = list(walk(model))
    wanted = None if chosen is None else _resolve(paths, chosen)
    obstacles = find_obstacles(model, [path[-1] for path in paths if type(path[-1]) in TT_CLASSES])
    found: dict[int, Candidate] = {}
    for path in paths:
        layer, is_wanted = path[-1], wanted is None or any(id(each) in wanted for each in path)
        if type(layer) in TT_CLASSES and (is_wanted or id(layer) not in found):
            obstacle = (_obstacle(layer) or obstacles.get(id(layer))) if is_wanted else "not chosen"
            found[id(layer)] = Candidate(layer, _name(path), obstacle)
        elif is_wanted and isinstance(layer, keras.Model) and _holds_candidate(layer):
            raise subclassed(layer)
    return list(found.values())


def subclassed(model: Any) -> TypeError:
    return TypeError(
        "`compress` takes Sequential and functional models, and cannot see inside "
        f"{type(model).__name__}. It also takes one built layer, and returns its TT layer: "
        "pass `tt.compress(model.lstm, rank=8)`, say, to a new instance of your model."
    )


def _name(path: tuple[Any, ...]) -> str:
    return "/".join(each.name for each in path[1:] or path)


def _holds_candidate(layer: Any) -> bool:
    return any(type(inner) in TT_CLASSES for inner in all_layers(layer))


def _resolve(paths: list[tuple[Any, ...]], chosen: Iterable[Any]) -> set[int]:
    reachable = [path for path in paths if type(path[-1]) in TT_CLASSES]
    starts = [path[:end] for path in reachable for end in range(1, len(path) + 1)]
    wanted = set()
    for item in [chosen] if isinstance(chosen, str | keras.layers.Layer) else chosen:
        matches = {
            id(path[-1]) for path in starts if item in (path[-1], path[-1].name, _name(path))
        }
        if not matches:
            raise ValueError(
                f"{getattr(item, 'name', item)!r} is no layer that can be compressed. Choose from "
                f"{list(dict.fromkeys(map(_name, reachable)))}."
            )
        wanted |= matches
    return wanted


def _obstacle(layer: Any) -> str | None:
    if getattr(layer, "lora_enabled", False) or getattr(layer, "quantization_mode", None):
        return "has LoRA or is quantized"
    owner = twins.holder(layer)
    if getattr(owner, "use_bias", False) != (getattr(owner, "bias", None) is not None):
        return "`use_bias` was changed after it was built"
    if not all(np.isfinite(weight).all() for weight in layer.get_weights()):
        raise ValueError(f"The weights of layer {layer.name!r} hold NaN or infinity.")
    return None
