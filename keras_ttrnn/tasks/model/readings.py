"""The layers that let a model take a table's own numbers, and answer in them."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import Tensor, keras, register
from keras_ttrnn.layers.backend.ops import known, ops
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph.moving import take
from keras_ttrnn.maths.graph.nodes import Constant, Function, Reduction, Signal, State

_LONGEST_GAP = 2**17  # More than the rows in any example.

# The names of Keras's own layers that take the mask of `Standardise` start with this. Keras 3.16
# warns that they do not pass it on, but in a task's model no later layer needs it.
ENDS_MASK = "ttrnn_masked_"


@register
class FillGaps(keras.layers.Layer):
    """Replaces each NaN in `(batch, steps, features)` by the last value before it.

    Args:
        fills: What each feature takes if no value comes before the gap.
        keeps_padding: Whether a step that is all NaN is padding, and stays so.
    """

    def __init__(self, fills: Sequence[float], keeps_padding: bool = False, **kwargs: Any) -> None:
        arguments.take_format_version(kwargs)
        super().__init__(**{**kwargs, "dtype": "float32"})
        self.fills, self.keeps_padding = tuple(map(float, fills)), bool(keeps_padding)

    def call(self, x: Tensor) -> Tensor:
        filled, reach = x, 1
        while reach < (known(x.shape[1]) or _LONGEST_GAP):  # Each round looks twice as far back.
            earlier = ops.concatenate([filled[:, :reach], filled[:, :-reach]], 1)
            filled, reach = ops.where(_is_nan(filled), earlier, filled), 2 * reach
        filled = ops.where(
            _is_nan(filled), ops.convert_to_tensor(np.array(self.fills, "float32")), filled
        )
        if not self.keeps_padding:
            return filled
        present = ops.sum(ops.cast(~_is_nan(x), "float32"), axis=2, keepdims=True)
        return ops.where(present > 0, filled, x)

    def as_graph(self, signal: Signal) -> Signal:
        x = signal.node
        held = State(x.size, x.clock, "before_gap", needs_zeros=False)
        before = f.where(f.has_started(x), held, Constant(self.fills, "fills"))
        held.next = filled = f.if_equal(x, x, x, before)
        if self.keeps_padding:
            filled = f.where(Reduction(Function.MAXIMUM, f.if_equal(x, x, 1, 0)), filled, x)
        return Signal(filled, 3)

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        own = {"fills": list(self.fills), "keeps_padding": self.keeps_padding}
        return {**super().get_config(), **own, "format_version": arguments.FORMAT_VERSION}


@register
class Standardise(keras.layers.Layer):
    """Scales `(batch, steps, features)`. A step that starts with NaN is padding, and is masked.

    Args:
        centre, spread: Of each feature, or of its changes.
        reach: How many spreads from the centre each may lie. Further values are clipped.
        changes: The features that are read as their change since the step before, which a drift of
            their level leaves as it is. The first step's change is zero.
        masks: Whether there may be padding.
    """

    def __init__(
        self,
        centre: ArrayLike,
        spread: ArrayLike,
        reach: ArrayLike,
        changes: Sequence[int] = (),
        masks: bool = False,
        **kwargs: Any,
    ) -> None:
        arguments.take_format_version(kwargs)
        super().__init__(**{**kwargs, "dtype": "float32"})
        given = {"centre": centre, "spread": spread, "reach": reach, "changes": changes}
        self._sizes = {name: tuple(np.asarray(values).tolist()) for name, values in given.items()}
        self.masks = self.supports_masking = bool(masks)
        if masks:  # Here, so that it also holds for a model that Keras itself loads.
            warnings.filterwarnings("ignore", rf"Layer '{ENDS_MASK}\w+' .* input with a mask")
        # For exporters.
        self.looks_back, self.mask_value = bool(self._sizes["changes"]), np.nan if masks else None

    @property
    def working_range(self) -> tuple[Any, Any]:
        return np.array(self._sizes["centre"]), np.array(self._sizes["spread"])

    def call(self, x: Tensor) -> Tensor:
        centre, spread, reach = (
            np.asarray(self._sizes[name], "float32") for name in ("centre", "spread", "reach")
        )
        if self.masks:
            x = ops.where(_is_nan(x), ops.convert_to_tensor(centre), x)
        if self._sizes["changes"]:
            is_change = np.isin(np.arange(len(centre)), self._sizes["changes"]).astype("float32")
            before = ops.concatenate([x[:, :1], x[:, :-1]], 1)
            x = x - before * ops.convert_to_tensor(is_change)
        centre, spread, reach = map(ops.convert_to_tensor, (centre, spread, reach))
        return ops.clip((x - centre) / spread, -reach, reach)

    def as_graph(self, signal: Signal) -> Signal:
        centre, spread, reach = (
            Constant(self._sizes[name], name) for name in ("centre", "spread", "reach")
        )
        x, mask = signal.node, None
        if self.masks:
            first = x.part(0, 1)
            x, mask = f.if_equal(x, x, x, centre), f.if_equal(first, first, 1, 0)
        if self._sizes["changes"]:
            before = f.where(f.has_started(x), f.previous(x, needs_zeros=False), x)
            x = x - before * Constant(np.isin(range(x.size), self._sizes["changes"]), "changes")
        return Signal(f.clip((x - centre) / spread, -reach.values, reach), 3, mask)

    def compute_mask(self, x: Tensor, mask: Tensor = None) -> Tensor:
        return ~_is_nan(x[:, :, 0]) if self.masks else None

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        sizes = {name: list(values) for name, values in self._sizes.items()}
        version = {"format_version": arguments.FORMAT_VERSION}
        return {**super().get_config(), **sizes, "masks": self.masks, **version}


@register
class LastValue(keras.layers.Layer):
    """Returns `count` features of the last step. A forecast adds its change to one."""

    def __init__(self, feature: int, count: int = 1, **kwargs: Any) -> None:
        arguments.take_format_version(kwargs)
        super().__init__(**{**kwargs, "dtype": "float32"})
        self.feature, self.count = int(feature), int(count)

    def call(self, x: Tensor) -> Tensor:
        return x[:, -1, self.feature : self.feature + self.count]

    def as_graph(self, signal: Signal) -> Signal:
        return Signal(f.last(signal.node.part(self.feature, self.count)), 2)

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape[0], self.count

    def get_config(self) -> dict[str, Any]:
        own = {"feature": self.feature, "count": self.count}
        return {**super().get_config(), **own, "format_version": arguments.FORMAT_VERSION}


@register
class Bounds(keras.layers.Layer):
    """Follows each answer by its low and its high bound, which lie its margin away.

    If the input has one more number than there are `margins`, that is the margins' unit.
    """

    def __init__(self, margins: ArrayLike, **kwargs: Any) -> None:
        arguments.take_format_version(kwargs)
        super().__init__(**{**kwargs, "dtype": "float32"})
        self.margins = np.asarray(margins, np.float32)
        self._places = np.arange(len(self.margins), dtype=np.int32).repeat(3)
        self._offsets = np.outer(self.margins, np.array([0, -1, 1], np.float32)).ravel()

    @classmethod
    def uncalibrated(cls, answers: int) -> "Bounds":
        """The margins differ, so that the layer costs a device as much as it will in the end."""
        return cls(np.linspace(1, 2, answers))

    def call(self, x: Tensor) -> Tensor:
        offsets = ops.convert_to_tensor(self._offsets)
        if x.shape[-1] > len(self.margins):
            offsets = offsets * x[..., -1:]
        return ops.take(x, self._places, axis=len(x.shape) - 1) + offsets

    def as_graph(self, signal: Signal) -> Signal:
        x, count, offsets = signal.node, len(self.margins), Constant(self._offsets, "margins")
        scaled = offsets * x.part(count, 1) if x.size > count else offsets
        return signal._replace(node=take(x, self._places) + scaled)

    def compute_output_shape(self, input_shape: Any) -> Any:
        return *input_shape[:-1], len(self._places)

    def get_config(self) -> dict[str, Any]:
        own = {"margins": self.margins.tolist(), "format_version": arguments.FORMAT_VERSION}
        return {**super().get_config(), **own}


def _is_nan(x: Tensor) -> Tensor:
    return ops.not_equal(x, x)
