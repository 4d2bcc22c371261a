"""The layers through which a forecast reads its window."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import Tensor, keras, register
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph.moving import flattened, regrouped, take
from keras_ttrnn.maths.graph.nodes import Constant, Join, Node, Signal, Window

HARMONICS = 2


class _OfWindow(keras.layers.Layer):
    """Takes `(batch, rows, features)` in the table's units. Its arguments are plain numbers."""

    looks_back = True  # For exporters.

    def __init__(self, settings: dict[str, Any], kwargs: dict[str, Any]) -> None:
        arguments.take_format_version(kwargs)
        super().__init__(**{**kwargs, "dtype": "float32"})
        for name, values in settings.items():
            setattr(self, name, np.asarray(values))  # Keras would track a list.
        self._names = tuple(settings)

    def get_config(self) -> dict[str, Any]:
        own = {name: getattr(self, name).tolist() for name in self._names}
        return {**super().get_config(), **own, "format_version": arguments.FORMAT_VERSION}


@register
class Swing(_OfWindow):
    """Returns how far some features move in this window, as `(batch, features)`.

    It lies halfway between their `usual` movement and their mean distance from the last row. A
    model that works in this unit treats a calm week and a wild one alike.
    """

    def __init__(self, features: ArrayLike, usual: ArrayLike, **kwargs: Any) -> None:
        super().__init__({"features": features, "usual": usual}, kwargs)

    def call(self, x: Tensor) -> Tensor:
        return _swing(_from_last(x, self.features), self.usual)

    def as_graph(self, signal: Signal) -> Signal:
        return Signal(_swing_node(_from_last_node(signal.node, self.features), self.usual), 2)

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape[0], len(self.features)


@register
class FoldRows(_OfWindow):
    """Makes one step of every `rows` rows. The oldest rows are dropped if they fill no step.

    A step holds its rows of `features`, less the window's last and in units of their `Swing`. Then
    come the `levels` and the `cycles` at its last row.

    Args:
        levels: Features to standardise by `centre` and `spread`, and to clip at `reach`.
        cycles: Features that start again after their `periods`. Each gives a sine and a cosine
            for each of two harmonics.
    """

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
        **kwargs: Any,
    ) -> None:
        folded = {"rows": rows, "features": features, "usual": usual}
        scale = {"levels": levels, "centre": centre, "spread": spread, "reach": reach}
        super().__init__({**folded, **scale, "cycles": cycles, "periods": periods}, kwargs)

    def call(self, x: Tensor) -> Tensor:
        rows, (steps, spare) = int(self.rows), divmod(x.shape[1], int(self.rows))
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
        x, rows = signal.node, int(self.rows)
        assert x.clock
        assert x.clock.declared
        # With the spare rows last, regrouping drops them.
        order = np.roll(np.arange(x.clock.declared), -(x.clock.declared % rows))

        def folded(row: Node) -> Node:
            return regrouped(Window(row, order), rows * row.size)

        def at_end(features: Any) -> Node:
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

    def _waves(self) -> tuple[Any, Any, Any]:
        """Return the feature, rate and phase of each sine. A cosine is one a quarter turn on."""
        waves = [
            (feature, math.tau * harmonic / period, phase)
            for feature, period in zip(self.cycles, self.periods, strict=True)
            for harmonic in range(1, HARMONICS + 1)
            for phase in (0, math.tau / 4)
        ]
        features, rates, phases = map(np.array, zip(*waves, strict=True))
        return features, rates, phases

    def compute_output_shape(self, input_shape: Any) -> Any:
        width = step_width(int(self.rows), len(self.features), len(self.levels), len(self.cycles))
        return input_shape[0], input_shape[1] // int(self.rows), width


@register
class WithoutEffect(_OfWindow):
    """Subtracts from the feature `own` each of `features`, less its `centre`, times its effect."""

    def __init__(
        self, own: int, features: ArrayLike, centre: ArrayLike, effects: ArrayLike, **kwargs: Any
    ) -> None:
        settings = {"own": own, "features": features, "centre": centre, "effects": effects}
        super().__init__(settings, kwargs)

    def call(self, x: Tensor) -> Tensor:
        each = (_columns(x, self.features) - _tensor(self.centre)) * _tensor(self.effects)
        is_own = _tensor(np.arange(x.shape[2]) == self.own)
        return x - ops.sum(each, axis=2, keepdims=True) * is_own

    def as_graph(self, signal: Signal) -> Signal:
        x, own = signal.node, int(self.own)
        each = f.affine(f.affine(_columns_node(x, self.features), 1, -self.centre), self.effects)
        before = [x.part(0, own)] if own else []
        after = [x.part(own + 1, x.size - own - 1)] if own + 1 < x.size else []
        return Signal(Join(*before, x.part(own, 1) - f.total(each), *after), 3)

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape


@register
class PickSteps(_OfWindow):
    """Turns some `steps` of a sequence of single numbers into a vector."""

    def __init__(self, steps: ArrayLike, **kwargs: Any) -> None:
        super().__init__({"steps": steps}, kwargs)

    def call(self, x: Tensor) -> Tensor:
        return ops.take(x[:, :, 0], np.int32(self.steps), axis=1)

    def as_graph(self, signal: Signal) -> Signal:
        return Signal(take(flattened(signal.node), self.steps), 2)

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape[0], len(self.steps)


def step_width(rows: int, features: int, levels: int, cycles: int) -> int:
    return rows * features + levels + 2 * HARMONICS * cycles


def _tensor(values: Any) -> Tensor:
    return ops.convert_to_tensor(np.float32(values))


def _columns(x: Tensor, features: Any) -> Tensor:
    return ops.take(x, np.int32(features), axis=2)


def _columns_node(x: Node, features: Any) -> Node:
    runs = np.split(features, np.flatnonzero(np.diff(features) != 1) + 1)
    parts = [x.part(int(run[0]), len(run)) for run in runs]
    return Join(*parts) if parts[1:] else parts[0]


def _from_last(x: Tensor, features: Any) -> Tensor:
    chosen = _columns(x, features)
    return chosen - chosen[:, -1:]


def _from_last_node(x: Node, features: Any) -> Node:
    chosen = _columns_node(x, features)
    return chosen - f.last(chosen)


def _swing(moves: Tensor, usual: Any) -> Tensor:
    return (ops.mean(abs(moves), axis=1) + _tensor(usual)) / 2


def _swing_node(moves: Node, usual: Any) -> Node:
    return (f.mean_over_time(f.absolute(moves)) + Constant(usual, "usual")) / 2
