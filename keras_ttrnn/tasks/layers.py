"""The layers that let a task's model take raw data, and answer in the target's own units."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keras_ttrnn.layers.backend.compat import Tensor, keras, register
from keras_ttrnn.layers.backend.ops import as_array, known, ops
from keras_ttrnn.layers.plumbing import ConfiguredLayer
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph import nodes
from keras_ttrnn.maths.graph.functions import flattened, regrouped, take
from keras_ttrnn.maths.graph.nodes import Constant, Join, Node, Signal

_HARMONICS = 2  # Sines and cosines for each cycle of the calendar.
_TAPS = 5
_LONGEST_GAP = 2**17  # More than the rows in any example.

# The names of Keras's own layers that take the mask of `Standardise` start with this. Keras 3.16
# warns that they do not pass it on, but in a task's model no later layer needs it.
ENDS_MASK = "ttrnn_masked_"

Values = NDArray[Any]
Shape = tuple[Any, ...]  # A size that is not known is None.


class _Weightless(ConfiguredLayer):
    """A float32 layer with no weights. Each of its `settings` is a number or an array."""

    def __init__(self, options: dict[str, object], **settings: ArrayLike) -> None:
        arrays = {name: np.asarray(value) for name, value in settings.items()}
        own = {name: array if array.ndim else array.item() for name, array in arrays.items()}
        super().__init__(own, {**options, "dtype": "float32"})

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape


@register
class FillGaps(_Weightless):
    """Replaces each NaN in `(batch, steps, features)` by the last value before it.

    Args:
        fills: What each feature takes if no value comes before the gap.
        keeps_padding: Whether a step that is all NaN is padding, and stays so.
    """

    def __init__(
        self, fills: Sequence[float], keeps_padding: bool = False, **kwargs: object
    ) -> None:
        super().__init__(kwargs, fills=np.asarray(fills, float), keeps_padding=keeps_padding)

    def call(self, x: Tensor) -> Tensor:
        filled, reach = x, 1
        while reach < (known(x.shape[1]) or _LONGEST_GAP):  # Each round looks twice as far back.
            earlier = ops.concatenate([filled[:, :reach], filled[:, :-reach]], 1)
            filled, reach = ops.where(_is_nan(filled), earlier, filled), 2 * reach
        filled = ops.where(_is_nan(filled), _tensor(self.fills), filled)
        if not self.keeps_padding:
            return filled
        present = ops.sum(ops.cast(~_is_nan(x), "float32"), axis=2, keepdims=True)
        return ops.where(present > 0, filled, x)

    def as_graph(self, signal: Signal) -> Signal:
        x = signal.node
        held = nodes.State(x.size, x.clock, "before_gap", needs_zeros=False)
        before = f.where(f.has_started(x), held, Constant(self.fills, "fills"))
        held.next = filled = f.if_equal(x, x, x, before)
        if self.keeps_padding:
            filled = f.where(
                nodes.Reduction(nodes.Function.MAXIMUM, f.if_equal(x, x, 1, 0)), filled, x
            )
        return Signal(filled, 3)


@register
class Standardise(_Weightless):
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
        **kwargs: object,
    ) -> None:
        scale = {"centre": centre, "spread": spread, "reach": reach}
        super().__init__(kwargs, **scale, changes=changes, masks=masks)
        self.supports_masking = bool(masks)
        if masks:  # Here, so that it also holds for a model that Keras itself loads.
            warnings.filterwarnings("ignore", rf"Layer '{ENDS_MASK}\w+' .* input with a mask")
        # Exporters read these.
        self.looks_back, self.mask_value = bool(len(changes)), np.nan if masks else None

    @property
    def working_range(self) -> tuple[Values, Values]:
        return self.centre, self.spread

    def call(self, x: Tensor) -> Tensor:
        centre, spread, reach = map(_tensor, (self.centre, self.spread, self.reach))
        if self.masks:
            x = ops.where(_is_nan(x), centre, x)
        if len(self.changes):
            before = ops.concatenate([x[:, :1], x[:, :-1]], 1)
            x = x - before * _tensor(np.isin(range(len(self.centre)), self.changes))
        return ops.clip((x - centre) / spread, -reach, reach)

    def as_graph(self, signal: Signal) -> Signal:
        centre, spread, reach = (
            Constant(getattr(self, name), name) for name in ("centre", "spread", "reach")
        )
        x, mask = signal.node, None
        if self.masks:
            first = x.part(0, 1)
            x, mask = f.if_equal(x, x, x, centre), f.if_equal(first, first, 1, 0)
        if len(self.changes):
            before = f.where(f.has_started(x), f.previous(x, needs_zeros=False), x)
            x = x - before * Constant(np.isin(range(x.size), self.changes), "changes")
        return Signal(f.clip((x - centre) / spread, -reach.values, reach), 3, mask)

    def compute_mask(self, x: Tensor, mask: Tensor = None) -> Tensor:
        return ~_is_nan(x[:, :, 0]) if self.masks else None


@register
class LastValue(_Weightless):
    """Returns `count` features of the last step. A forecast adds its change to one."""

    def __init__(self, feature: int, count: int = 1, **kwargs: object) -> None:
        super().__init__(kwargs, feature=feature, count=count)

    def call(self, x: Tensor) -> Tensor:
        return x[:, -1, self.feature : self.feature + self.count]

    def as_graph(self, signal: Signal) -> Signal:
        return Signal(f.last(signal.node.part(self.feature, self.count)), 2)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape[0], self.count


@register
class Bounds(_Weightless):
    """Follows each answer by its low and its high bound, which lie its margin away.

    If the input has one more number than there are `margins`, that is the margins' unit.
    """

    def __init__(self, margins: ArrayLike, **kwargs: object) -> None:
        super().__init__(kwargs, margins=np.asarray(margins, np.float32))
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

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return *input_shape[:-1], len(self._places)


@register
class Swing(_Weightless):
    """Returns how far some features move in this window, as `(batch, features)`.

    It lies halfway between their `usual` movement and their mean distance from the last row. A
    model that works in this unit treats a calm week and a wild one alike.
    """

    looks_back = True  # Exporters read this: the layer cannot run one step at a time.

    def __init__(self, features: ArrayLike, usual: ArrayLike, **kwargs: object) -> None:
        super().__init__(kwargs, features=features, usual=usual)

    def call(self, x: Tensor) -> Tensor:
        return _swing(_from_last(x, self.features), self.usual)

    def as_graph(self, signal: Signal) -> Signal:
        return Signal(_swing_node(_from_last_node(signal.node, self.features), self.usual), 2)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape[0], len(self.features)


@register
class FoldRows(_Weightless):
    """Makes one step of every `rows` rows. The oldest rows are dropped if they fill no step.

    A step holds its rows of `features`, less the window's last and in units of their `Swing`. Then
    come the `levels` and the `cycles` at its last row.

    Args:
        levels: Features to standardise by `centre` and `spread`, and to clip at `reach`.
        cycles: Features that start again after their `periods`. Each gives a sine and a cosine
            for each of two harmonics.
    """

    looks_back = True

    def __init__(
        self,
        rows: int,
        features: ArrayLike,
        usual: ArrayLike,
        levels: ArrayLike = (),
        centre: ArrayLike = (),
        spread: ArrayLike = (),
        reach: ArrayLike = (),
        cycles: ArrayLike = (),
        periods: ArrayLike = (),
        **kwargs: object,
    ) -> None:
        folded = {"rows": rows, "features": features, "usual": usual}
        scale = {"levels": levels, "centre": centre, "spread": spread, "reach": reach}
        super().__init__(kwargs, **folded, **scale, cycles=cycles, periods=periods)

    def call(self, x: Tensor) -> Tensor:
        rows, (steps, spare) = self.rows, divmod(x.shape[1], self.rows)
        parts, ends = [], x[:, spare + rows - 1 :: rows]
        if len(self.features):
            moves = _from_last(x, self.features)
            moves = moves / _swing(moves, self.usual)[:, None]
            parts.append(ops.reshape(moves[:, spare:], (-1, steps, rows * len(self.features))))
        if len(self.levels):
            centre, spread, reach = map(_tensor, (self.centre, self.spread, self.reach))
            parts.append(ops.clip((_columns(ends, self.levels) - centre) / spread, -reach, reach))
        if len(self.cycles):
            features, rates, phases = self._waves()
            parts.append(ops.sin(_columns(ends, features) * _tensor(rates) + _tensor(phases)))
        return ops.concatenate(parts, 2) if parts[1:] else parts[0]

    def as_graph(self, signal: Signal) -> Signal:
        x, rows = signal.node, self.rows
        assert x.clock
        assert x.clock.declared
        # With the spare rows last, regrouping drops them.
        order = np.roll(np.arange(x.clock.declared), -(x.clock.declared % rows))

        def folded(row: Node) -> Node:
            return regrouped(nodes.Window(row, order), rows * row.size)

        def at_end(features: Values) -> Node:
            if rows == 1 and not len(self.features):
                return _columns_node(x, features)
            step = folded(_columns_node(x, features))
            return step.part(step.size - len(features), len(features))

        parts = []
        if len(self.features):
            moves = _from_last_node(x, self.features)
            parts.append(folded(moves / _swing_node(moves, self.usual)))
        if len(self.levels):
            level = f.affine(f.affine(at_end(self.levels), offset=-self.centre), 1 / self.spread)
            parts.append(f.clip(level, -self.reach, self.reach))
        if len(self.cycles):
            features, rates, phases = self._waves()
            angles = _columns_node(at_end(self.cycles), np.searchsorted(self.cycles, features))
            parts.append(f.sin(f.affine(angles, rates, phases)))
        return Signal(Join(*parts), 3)

    @staticmethod
    def width(rows: int, features: int, levels: int, cycles: int) -> int:
        return rows * features + levels + 2 * _HARMONICS * cycles

    def _waves(self) -> tuple[Values, Values, Values]:
        """Return the feature, rate and phase of each sine. A cosine is one a quarter turn on."""
        cycle, harmonic, is_cosine = np.indices((len(self.cycles), _HARMONICS, 2)).reshape(3, -1)
        rates = math.tau * (harmonic + 1) / self.periods[cycle]
        return self.cycles[cycle], rates, is_cosine * math.tau / 4

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        width = self.width(self.rows, len(self.features), len(self.levels), len(self.cycles))
        return input_shape[0], input_shape[1] // self.rows, width


@register
class WithoutEffect(_Weightless):
    """Subtracts from the feature `own` each of `features`, less its `centre`, times its effect."""

    looks_back = True

    def __init__(
        self, own: int, features: ArrayLike, centre: ArrayLike, effects: ArrayLike, **kwargs: object
    ) -> None:
        super().__init__(kwargs, own=own, features=features, centre=centre, effects=effects)

    def call(self, x: Tensor) -> Tensor:
        each = (_columns(x, self.features) - _tensor(self.centre)) * _tensor(self.effects)
        is_own = _tensor(np.arange(x.shape[2]) == self.own)
        return x - ops.sum(each, axis=2, keepdims=True) * is_own

    def as_graph(self, signal: Signal) -> Signal:
        x, own = signal.node, self.own
        each = f.affine(f.affine(_columns_node(x, self.features), 1, -self.centre), self.effects)
        before = [x.part(0, own)] if own else []
        after = [x.part(own + 1, x.size - own - 1)] if own + 1 < x.size else []
        return Signal(Join(*before, x.part(own, 1) - f.total(each), *after), 3)


@register
class PickSteps(_Weightless):
    """Turns some `steps` of a sequence of single numbers into a vector."""

    looks_back = True

    def __init__(self, steps: ArrayLike, **kwargs: object) -> None:
        super().__init__(kwargs, steps=steps)

    def call(self, x: Tensor) -> Tensor:
        return ops.take(x[:, :, 0], np.int32(self.steps), axis=1)

    def as_graph(self, signal: Signal) -> Signal:
        return Signal(take(flattened(signal.node), self.steps), 2)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape[0], len(self.steps)


@register
class CausalBlock(ConfiguredLayer):
    """A causal separable convolution, batch normalisation and a ReLU. It passes a mask on.

    An output stands at the last of its `stride` steps, and a short last group gives none.
    """

    def __init__(self, channels: int, stride: int = 1, taps: int = _TAPS, **kwargs: object) -> None:
        sizes = {"channels": int(channels), "stride": int(stride), "taps": int(taps)}
        super().__init__(sizes, kwargs)
        self.supports_masking = True
        self.over_time = keras.layers.DepthwiseConv1D(
            taps, stride, use_bias=False, name="over_time"
        )
        self.normalise = keras.layers.BatchNormalization(momentum=0.9, name="normalise")

    @property
    def in_words(self) -> str:
        sizes = f"{self.taps} taps, {self.channels} channels and a stride of {self.stride}"
        return f"A causal separable convolution of {sizes}; batch normalisation; a ReLU"

    @staticmethod
    def parameters(inputs: int, channels: int) -> int:
        return inputs * (_TAPS + channels) + 4 * channels

    def build(self, input_shape: Shape) -> None:
        self.kernel = self.add_weight(name="kernel", shape=(input_shape[-1], self.channels))
        self.over_time.build((None, None, input_shape[-1]))
        self.normalise.build((None, None, self.channels))
        self.built = True

    def call(self, x: Tensor, training: bool = False) -> Tensor:
        return self.of_windows(ops.pad(x, ((0, 0), (self.taps - self.stride, 0), (0, 0))), training)

    def of_windows(self, x: Tensor, training: bool = False) -> Tensor:
        """Give an output for each whole window. A LiteRT stream keeps one, and calls this."""
        x = ops.tensordot(self.over_time(x), ops.cast(self.kernel, self.compute_dtype), 1)
        return keras.activations.relu(self.normalise(x, training=training))

    def as_graph(self, signal: Signal) -> Signal:
        steps, mask = self._steps(signal.node), signal.mask and self._steps(signal.mask)[-1]
        while len(steps) < self.taps:
            steps.insert(0, f.previous(steps[self.stride - 1], "history"))
        taps, norm = _array(self.over_time.weights[0])[:, :, 0], self.normalise
        first, *others = (
            step * Constant(tap, "tap") for step, tap in zip(steps, taps, strict=True)
        )
        scale = _array(norm.gamma) / np.sqrt(_array(norm.moving_variance) + norm.epsilon)
        mixed = nodes.Product(
            sum(others, first), nodes.Matrix(_array(self.kernel) * scale, "kernel", 1)
        )
        offset = _array(norm.beta) - scale * _array(norm.moving_mean)
        return Signal(f.maximum(mixed + Constant(offset, "bias"), 0), 3, mask)

    def _steps(self, x: Node) -> list[Node]:
        group = regrouped(x, self.stride * x.size)
        return [group.part(step * x.size, x.size) for step in range(self.stride)]

    def compute_mask(self, x: Tensor, mask: Tensor = None) -> Tensor:
        return None if mask is None else mask[:, self.stride - 1 :: self.stride]

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape[0], input_shape[1] and input_shape[1] // self.stride, self.channels


@register
class PermuteSteps(keras.layers.Layer):
    """Reorder the steps of every sequence in the one way that `seed` fixes."""

    def __init__(self, seed: int = 0, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.seed = int(seed)

    def call(self, inputs: Tensor) -> Tensor:
        return ops.take(inputs, self._order(inputs.shape[1]), axis=1)

    def as_graph(self, x: Signal) -> Signal:
        assert x.node.clock
        assert x.node.clock.declared
        return Signal(
            nodes.Permuted(x.node, self._order(x.node.clock.steps(x.node.clock.declared))), 3
        )

    def _order(self, steps: int) -> Values:
        # Saved models hold the seed alone. NumPy promises never to change `RandomState`'s stream.
        return np.random.RandomState(self.seed).permutation(steps).astype("int32")

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape

    def get_config(self) -> dict[str, object]:
        return {**super().get_config(), "seed": self.seed}


def _tensor(values: ArrayLike) -> Tensor:
    return ops.convert_to_tensor(np.asarray(values, np.float32))


def _columns(x: Tensor, features: Values) -> Tensor:
    return ops.take(x, np.int32(features), axis=2)


def _columns_node(x: Node, features: Values) -> Node:
    runs = np.split(features, np.flatnonzero(np.diff(features) != 1) + 1)
    parts = [x.part(int(run[0]), len(run)) for run in runs]
    return Join(*parts) if parts[1:] else parts[0]


def _from_last(x: Tensor, features: Values) -> Tensor:
    chosen = _columns(x, features)
    return chosen - chosen[:, -1:]


def _from_last_node(x: Node, features: Values) -> Node:
    chosen = _columns_node(x, features)
    return chosen - f.last(chosen)


def _swing(moves: Tensor, usual: Values) -> Tensor:
    return (ops.mean(abs(moves), axis=1) + _tensor(usual)) / 2


def _swing_node(moves: Node, usual: Values) -> Node:
    return (f.mean_over_time(f.absolute(moves)) + Constant(usual, "usual")) / 2


def _is_nan(x: Tensor) -> Tensor:
    return ops.not_equal(x, x)


def _array(weight: Tensor) -> Values:
    return as_array(ops.convert_to_tensor(weight))
