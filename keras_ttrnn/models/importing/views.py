"""`View`, whose arithmetic makes Keras layers, and the `Tracer` that collects those in a model."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.backend.internals import source_inputs
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.layers.plumbing import Elementwise, Reduce
from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing.addresses import (
    AddressBlock,
    AddressBook,
    Addresses,
    varying_axes,
)
from keras_ttrnn.models.importing.files import FixableError
from keras_ttrnn.targets.onnx.runtime import OnnxPort

Constant = np.ndarray | float

_layers = keras.layers
_MERGES = {"add": _layers.Add, "subtract": _layers.Subtract, "multiply": _layers.Multiply}
_MERGES |= {"maximum": _layers.Maximum, "minimum": _layers.Minimum}
_POOLS = {"mean": _layers.GlobalAveragePooling1D, "max": _layers.GlobalMaxPooling1D}


class LayerSpec(NamedTuple):
    """A Keras layer's class, its arguments and its weights."""

    kind: type
    options: Mapping[str, object]
    weights: list[np.ndarray]

    def having(self, **options: object) -> "LayerSpec":
        return self._replace(options={**self.options, **options})


class InputRange(NamedTuple):
    """Where an input's numbers usually lie. Each is a number, or an array like one example."""

    centre: Constant
    spread: Constant


class Tracer(AddressBook):
    """Builds the Keras model of one trace, from its inputs to its outputs.

    Attributes:
        inputs: The Keras input for each of the file's names.
        id_limits: For those that hold ids, the rows of the smallest table that they index.
        products: Each one's layer and input, to make it again with a bias or an activation.
        scalings: The addresses `x`, the constants and the addresses `y` of each `x * a + b = y`.
    """

    def __init__(self, batch: int) -> None:
        super().__init__(batch)
        self.inputs: dict[str, Tensor] = {}
        self.id_limits: dict[str, int] = {}
        self.scalings: list[tuple[Addresses, Constant, Constant, Addresses]] = []
        self._entered: dict[str, Addresses] = {}  # Those of each input, in Keras's order.
        self._weighted: dict[object, keras.layers.Layer] = {}
        self.products: dict[AddressBlock, tuple[LayerSpec, Tensor]] = {}

    # The model's two ends

    def input(self, port: OnnxPort, shape: tuple[int, ...], is_free: bool) -> "View":
        """Make an input, which has this shape in the trace. If `is_free`, any length will do."""
        is_real = np.dtype(port.dtype).kind == "f"
        declared, name = (None, *shape[2:]) if is_free else shape[1:], self.free_name(port.name)
        x = keras.Input(declared, name=name, dtype="float32" if is_real else "int32")
        self.inputs[port.name] = x
        x = self._as_block(x, shape, has_steps=is_free or not is_real)
        x = x if is_real else self.layer(_layers.Rescaling, 1.0)(x)  # It casts to float32.
        self._entered[port.name] = self._added_as(x, shape)
        return View(self, port.to_file(self._entered[port.name]))

    def output(self, name: str, view: object) -> tuple[Tensor, list[list[int]]]:
        """Return an output's Keras tensor, and the `axes` of its port."""
        if not isinstance(view, View):
            raise FixableError(
                f"its output {name!r} does not depend on the inputs. Export the model without it"
            )
        places = self.places(view.addresses)
        steps = self.free_axes(view.addresses)[:1]
        ones = [axis for axis, size in enumerate(view.shape) if size == 1]
        batch = (varying_axes(places.example) if self.batch > 1 else ones)[:1]
        order = list(dict.fromkeys([*batch, *steps, *range(len(view.shape))]))
        axes = [[order.index(axis) + (not batch)] for axis in range(len(order))]
        if batch and view.shape[batch[0]] > self.batch:  # The file merged examples and steps.
            merged = [1, 0] if places.example.take(1, batch[0]).max() > 0 else [0, 1]
            axes = [merged if x == [0] else [x[0] + 1] for x in axes]
        addresses = OnnxPort(name, "", [], axes).from_file(view.addresses, self.batch)
        shape = addresses.shape
        rows = [shape[1]] if steps or len(shape) == 3 else []
        y = self.tensor(addresses.reshape(self.batch, *rows, -1))
        if len(y.shape) != len(shape):
            target = [-1 if y.shape[1] is None else shape[1], *shape[2:]] if shape[1:] else []
            y = self.layer(_layers.Reshape, tuple(target))(y)
        return y, axes

    def expected_ranges(self) -> dict[str, InputRange]:
        """Return, for each input that the file scales, the range that this makes standard."""
        centres, spreads, ranges = np.zeros(self.count), np.ones(self.count), {}  # By address.
        for arrays in itertools.starmap(np.broadcast_arrays, reversed(self.scalings)):
            can_undo = (arrays[1] != 0) & np.isfinite(arrays[1] * arrays[2])
            x, scale, offset, y = (each[can_undo] for each in arrays)
            centres[x], spreads[x] = (centres[y] - offset) / scale, spreads[y] / abs(scale)
        for name, x in self._entered.items():
            if centres[x].any() or (spreads[x] != 1).any():
                both, is_free = np.array([centres[x[0]], spreads[x[0]]]), self.has_free_length(x)
                ranges[name] = InputRange(*(np.median(both, 1) if is_free else both))
        return ranges

    def _as_block(self, x: Tensor, shape: tuple[int, ...], has_steps: bool) -> Tensor:
        """Return a vector or a sequence. With `has_steps`, a second axis is always one of steps."""
        if len(shape) > 3 or (has_steps and len(shape) == 2):
            return self.layer(_layers.Reshape, (x.shape[1] or -1, math.prod(shape[2:])))(x)
        return self.layer(_layers.Reshape, (1,))(x) if len(shape) == 1 else x

    def _added_as(self, x: Tensor, shape: tuple[int, ...]) -> Addresses:
        return self.add(x, shape[1] if shape[1:] else None).reshape(shape)

    # Layers with weights

    def weighted(self, spec: LayerSpec, x: Tensor) -> Tensor:
        """Call a layer. Where the file shares weights, Keras shares a layer."""
        key = spec.kind, repr(spec.options), *((w.shape, w.tobytes()) for w in spec.weights)
        if key in self._weighted:
            return self._weighted[key](x)
        self._weighted[key] = layer = self.layer(spec.kind, **spec.options)
        y = layer(x)
        layer.set_weights(spec.weights)
        return y

    def product(self, spec: LayerSpec, x: Tensor, steps: int) -> Addresses:
        """Call a layer with a kernel and perhaps a bias, whose result has so many steps."""
        y = self.add(self.weighted(spec.having(use_bias=len(spec.weights) > 1), x), steps)
        self.products[self.blocks[-1]] = spec, x
        return y

    def as_product(self, y: Addresses) -> tuple[Addresses, np.ndarray, np.ndarray] | None:
        """If a sequence is `x @ kernel + bias`, by dense layers of one `x`, return those three."""
        places, sources, kernels, biases = self.places(y), {}, [], []
        if any((each != each[:1, :1]).any() for each in (places.block, places.feature)):
            return None
        for number, feature in zip(places.block[0, 0], places.feature[0, 0], strict=True):
            if self.blocks[number] not in self.products:
                return None
            spec, x = self.products[self.blocks[number]]
            if spec.kind is not _layers.Dense or "activation" in spec.options:
                return None
            sources[id(x)], (kernel, *bias) = x, spec.weights
            kernels.append(kernel[:, feature])
            biases.append(bias[0][feature] if bias else 0)
        (x, *others), steps = sources.values(), places.step
        if others or len(x.shape) < 3 or (steps != steps[:1, :, :1]).any():
            return None
        whole = self.add(x, self.block_of(y).shape[1])
        return whole[:, steps[0, :, 0]], np.transpose(kernels), np.array(biases)

    def look_up(self, table: np.ndarray, ids: Addresses) -> "View":
        """Pick rows of a table, with an `Embedding`."""
        rows = table.astype(np.float32).reshape(len(table), -1)
        options = {"input_dim": len(rows), "output_dim": rows.shape[1]}

        def embedded(x: Tensor, shape: tuple[int, ...]) -> Addresses:
            for source in source_inputs(x):
                name = next(name for name, each in self.inputs.items() if each is source)
                self.id_limits[name] = min(len(table), self.id_limits.get(name, len(table)))
            y = self.weighted(LayerSpec(_layers.Embedding, options, [rows]), x)
            shape = *shape, rows.shape[1]
            return self._added_as(self._as_block(y, shape, has_steps=False), shape)

        def of_lines(lines: Addresses) -> Addresses:
            x = self.rows(lines)
            return embedded(x, lines.shape if len(x.shape) == 3 else (self.batch, 1))

        block = self.whole_block(np.sort(ids, None))
        for name, x in self.inputs.items():
            if block and self._holds_ids(block, name, len(table)):  # Only this can be exported.
                y = embedded(x, self._entered[name].shape)
                return View(self, y.reshape(-1, *table.shape[1:])[ids - block.start])
        return View(self, ids[..., None]).along(-1, of_lines).reshape(*ids.shape, *table.shape[1:])

    def _holds_ids(self, block: AddressBlock, name: str, count: int) -> bool:
        """Whether it equals that input, also past the table. Keras 3 wraps negative ids round."""
        entered, x = self.block_of(self._entered[name]), self.inputs[name]
        if block is entered:
            return True
        if block.shape != entered.shape or list(map(id, source_inputs(block.tensor))) != [id(x)]:
            return False
        sizes = [size or count for size in x.shape[1:]]
        ids = np.resize(np.arange(2 * count), (math.ceil(2 * count / math.prod(sizes)), *sizes))
        return np.array_equal(as_array(keras.Model(x, block.tensor)(ids)).ravel(), ids.ravel())

    def rows(self, addresses: Addresses) -> Tensor:
        """One row for each example is a vector, unless it is from a sequence of one step."""
        numbers = np.unique(self.places(addresses).block)
        has_one_step = any(self.blocks[number].shape[1:-1] == (1,) for number in numbers)
        return self.tensor(addresses if addresses.shape[1] > 1 or has_one_step else addresses[:, 0])

    def addresses(self, value: "View | np.ndarray") -> Addresses:
        return value.addresses if isinstance(value, View) else self.add_constant(value)


@dataclass(frozen=True, eq=False)
class View:
    """A tensor that depends on the inputs, as the addresses of its numbers. It acts like an array.

    Attributes:
        is_sole: Whether nothing else reads it, so that its layer may take a bias or an activation.
    """

    tracer: Tracer
    addresses: Addresses
    is_sole: bool = False

    __array_ufunc__ = None  # So that `array + view` calls `__radd__`.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.addresses.shape

    def at(self, addresses: Addresses, is_sole: bool = False) -> "View":
        return View(self.tracer, addresses, is_sole)

    def reshape(self, *shape: int) -> "View":
        return self.at(self.addresses.reshape(shape), self.is_sole)

    def transpose(self) -> "View":
        return self.at(self.addresses.T)

    def __add__(self, other: "Operand") -> "View":
        return apply("add", self, other) if isinstance(other, View) else self.affine(1, other)

    def __mul__(self, other: "Operand") -> "View":
        return apply("multiply", self, other) if isinstance(other, View) else self.affine(other, 0)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: "Operand") -> "View":
        return apply("subtract", self, other) if isinstance(other, View) else self + -1.0 * other

    def __rsub__(self, other: Constant) -> "View":
        return self.affine(-1, other)

    def __truediv__(self, other: "Operand") -> "View":
        return apply("divide", self, other) if isinstance(other, View) else self * (1 / other)

    def __rtruediv__(self, other: Constant) -> "View":
        return apply("divide", other, self)

    def __pow__(self, exponent: Constant) -> "View":
        if np.ptp(exponent):
            raise UnsupportedError("it has several exponents")
        if (power := float(np.ravel(exponent)[0])) < 0:
            return 1 / self**-power
        if power in (0, 1):
            return self if power else self.affine(0, 1)
        if power.is_integer():
            root = self ** (power // 2)
            return root * root * self if power % 2 else root * root
        if power == 0.5:
            return apply("sqrt", self)
        return (apply("log", self) * power).activated("exponential")

    def affine(self, scale: Constant, offset: Constant) -> "View":
        """Return `self * scale + offset`. An offset alone joins a product's bias, if it can."""
        is_shift = np.all(np.equal(scale, 1))
        shape = np.broadcast_shapes(self.shape, np.shape(scale), np.shape(offset))
        if is_shift and not np.any(offset):
            return self if shape == self.shape else self.at(np.broadcast_to(self.addresses, shape))
        if is_shift and shape == self.shape and (spec := self._open_product()):
            rows = np.broadcast_to(offset, shape).ravel()[np.argsort(self.addresses, None)]
            rows = rows.reshape(-1, self.tracer.block_of(self.addresses).shape[-1])
            if (rows == rows[0]).all():
                kernel, *bias = spec.weights
                weights = [kernel, sum(bias, rows[0]).astype(np.float32)]
                return self._remade(spec._replace(weights=weights))

        def layer(tensors: list[Tensor], constants: list[np.ndarray | None]) -> Tensor:
            both = (each.tolist() for each in constants if each is not None)
            return self.tracer.layer(_layers.Rescaling, *both)(*tensors)

        y = _pointwise(self.tracer, [self, scale, offset], layer)
        self.tracer.scalings.append((self.addresses, scale, offset, y.addresses))
        return y

    def activated(self, name: str) -> "View":
        if spec := self._open_product():
            return self._remade(spec.having(activation=name))
        return self.through(_layers.Activation, name)

    def through(self, kind: type, argument: object) -> "View":
        """Apply a layer that works on each number."""
        t = self.tracer
        return _pointwise(t, [self], lambda tensors, _: t.layer(kind, argument)(*tensors))

    def along(self, axis: int, function: Callable[[Addresses], Addresses]) -> "View":
        """Replace each line along an axis. `function` is given `(batch, lines, length)`."""
        axis %= len(self.shape)
        positions = self.tracer.by_example(self.addresses, [axis])
        y = function(self.addresses.ravel()[positions])
        order = np.argsort(positions[..., 0].ravel())
        shape = *self.shape[:axis], *self.shape[axis + 1 :], -1
        return self.at(np.moveaxis(y.reshape(len(order), -1)[order].reshape(shape), -1, axis), True)

    def as_features(self, axis: int, layer: Callable[[Tensor], Tensor]) -> "View":
        """Apply a layer that works along the features, to this axis."""
        t = self.tracer
        return self.along(axis, lambda lines: t.add(layer(t.rows(lines)), lines.shape[1]))

    def dense(self, axis: int, kernel: np.ndarray) -> "View":
        t, spec = self.tracer, LayerSpec(_layers.Dense, {"units": kernel.shape[1]}, [kernel])
        return self.along(axis, lambda lines: t.product(spec, t.rows(lines), lines.shape[1]))

    def is_over_time(self, axis: int) -> bool:
        return axis % len(self.shape) in varying_axes(self.tracer.places(self.addresses).step)

    def reduced(self, function: str, *axes: int) -> "View":
        """Return the "sum", "mean" or "max" along these axes, which are kept with a size of 1."""
        return functools.reduce(lambda x, axis: x._reduced(function, int(axis)), axes, self)

    def _reduced(self, function: str, axis: int) -> "View":
        t = self.tracer
        if self.shape[axis] == 1:
            return self
        if not self.is_over_time(axis):
            y = self.as_features(axis, t.layer(Reduce, "max" if function == "max" else "sum", -1))
            return y / self.shape[axis] if function == "mean" else y
        layer = t.layer(_POOLS[function]) if function in _POOLS else t.layer(Reduce, "sum", 1)
        return self.along(axis, lambda lines: t.add(layer(t.tensor(lines.swapaxes(1, 2)))))

    def _open_product(self) -> LayerSpec | None:
        """Return the product whose whole result this is, if it has no activation yet."""
        block = self.tracer.whole_block(np.sort(self.addresses, None)) if self.is_sole else None
        product = self.tracer.products.get(block) if block else None
        return product[0] if product and "activation" not in product[0].options else None

    def _remade(self, spec: LayerSpec) -> "View":
        """Return the same view, of a new layer that replaces its product."""
        old = self.tracer.block_of(self.addresses)
        start = self.tracer.product(spec, self.tracer.products[old][1], old.shape[1]).flat[0]
        return self.at(self.addresses - old.start + start, True)


Operand = View | Constant


def apply(function: str, *operands: Operand) -> View:
    """Apply one of `Elementwise`'s functions to views and constants, which broadcast."""
    t, *_ = (each.tracer for each in operands if isinstance(each, View))

    def layer(tensors: list[Tensor], constants: list[np.ndarray | None]) -> Tensor:
        is_plain = len(tensors) == 2 and tuple(tensors[0].shape) == tuple(tensors[1].shape)
        if function in _MERGES and is_plain:
            return t.layer(_MERGES[function])(tensors)
        return t.layer(Elementwise, function, constants)(tensors)

    return _pointwise(t, operands, layer)


def _pointwise(
    t: Tracer,
    operands: Sequence[Operand],
    layer: Callable[[list[Tensor], list[np.ndarray | None]], Tensor],
) -> View:
    """`layer` is given the views' tensors, and each operand's constants, or None for a view."""
    are_views = [isinstance(x, View) for x in operands]
    arrays = np.broadcast_arrays(*(x.addresses if isinstance(x, View) else x for x in operands))
    views, shape = list(itertools.compress(arrays, are_views)), arrays[0].shape
    places = list(map(t.places, views))
    examples = {axis for each in places for axis in varying_axes(each.example)}
    steps = {axis for each in places for axis in varying_axes(each.step)}
    for rows in (examples | steps, examples):  # A constant may differ from step to step.
        positions = t.by_example(views[0], [x for x in range(len(shape)) if x not in rows])
        arranged = [(x.ravel()[positions], y) for x, y in zip(arrays, are_views, strict=True)]
        if all(is_view or (x == x[:1, :1]).all() for x, is_view in arranged):
            break
        if any(each.is_free.any() for each in places):
            raise UnsupportedError("it has other constants for each step")
    else:
        raise UnsupportedError("it has other constants for each example")
    tensors = [t.rows(_unrepeated(x) if views[1:] else x) for x, is_view in arranged if is_view]
    constants = [None if is_view else _features(x) for x, is_view in arranged]
    y = t.add(layer(tensors, constants), positions.shape[1])
    y = np.broadcast_to(y.reshape(t.batch, -1, y.shape[-1]), positions.shape)
    return View(t, y.ravel()[np.argsort(positions.ravel())].reshape(shape))


def _unrepeated(x: Addresses) -> Addresses:
    """Undo any broadcasting over the steps and the features."""
    x = x[:, :1] if (x == x[:, :1]).all() else x
    return x[..., :1] if (x == x[..., :1]).all() else x


def _features(constant: np.ndarray) -> np.ndarray:
    """Return one row of it, or one number if they are all the same."""
    row: np.ndarray = constant[0, 0].astype(np.float32)
    return row if (row != row[0]).any() else row[0]
