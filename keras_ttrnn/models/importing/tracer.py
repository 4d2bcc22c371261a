"""Compute on views by making Keras layers. An ONNX operator may take several of these steps."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.backend.internals import source_inputs
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.layers.plumbing import Elementwise, Reduce
from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing.files import FixableError
from keras_ttrnn.models.importing.views import (
    AddressBlock,
    AddressBook,
    Addresses,
    View,
    varying_axes,
)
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
        scalings: The addresses `x`, the constants and the addresses `y` of each `x * a + b = y`.
    """

    def __init__(self, batch: int) -> None:
        super().__init__(batch)
        self.inputs: dict[str, Tensor] = {}
        self.id_limits: dict[str, int] = {}
        self.scalings: list[tuple[Addresses, Constant, Constant, Addresses]] = []
        self._entered: dict[str, Addresses] = {}  # Those of each input, in Keras's order.
        self._weighted: dict[object, keras.layers.Layer] = {}
        # Each product's layer and input, so that it can be made again with a bias or an activation.
        self._products: dict[AddressBlock, tuple[LayerSpec, Tensor]] = {}

    # The model's two ends

    def input(self, port: OnnxPort, shape: tuple[int, ...], is_free: bool) -> View:
        """Make an input, which has this shape in the trace. If `is_free`, any length will do."""
        is_real = np.dtype(port.dtype).kind == "f"
        declared, dtype = (
            (None, *shape[2:]) if is_free else shape[1:],
            "float32" if is_real else "int32",
        )
        x = self.inputs[port.name] = keras.Input(
            declared, name=self.free_name(port.name), dtype=dtype
        )
        x = self._as_block(x, shape, has_steps=is_free or not is_real)
        x = x if is_real else self.layer(_layers.Rescaling, 1.0)(x)  # It casts to float32.
        self._entered[port.name] = self._added_as(x, shape)
        return View(port.to_file(self._entered[port.name]))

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
        known: dict[AddressBlock, np.ndarray] = {}  # A row of centres, and a row of spreads.

        def table(block: AddressBlock) -> np.ndarray:
            return known.setdefault(block, np.repeat([[0.0], [1.0]], math.prod(block.shape), 1))

        scaled, steps = set(map(self.block_of, self._entered.values())), []
        for x, scale, offset, y in self.scalings:
            if sources := [block for block in self.blocks_of(x) if block in scaled]:
                scaled.add(target := self.block_of(y))
                steps += [(source, target, (x, scale, offset, y)) for source in sources]
        for source, target, scaling in reversed(steps):
            x, scale, offset, y = np.broadcast_arrays(*scaling)
            own = source.holds(x) & (scale != 0) & np.isfinite(scale * offset)
            centre, spread = table(target)[:, y[own] - target.start]
            undone = (centre - offset[own]) / scale[own], spread / abs(scale[own])
            table(source)[:, x[own] - source.start] = undone
        ranges = {}
        for name, x in self._entered.items():
            if (block := self.block_of(x)) in known:
                both = known[block].reshape(2, *x.shape)[:, 0]
                ranges[name] = InputRange(*(np.median(both, 1) if block.is_free else both))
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
        self._products[self.blocks[-1]] = spec, x
        return y

    def dense(self, x: View, axis: int, kernel: np.ndarray) -> View:
        spec = LayerSpec(_layers.Dense, {"units": kernel.shape[1]}, [kernel])
        return self._along(x, axis, lambda y: self.product(spec, self._rows(y), y.shape[1]))

    def as_product(self, y: Addresses) -> tuple[Addresses, np.ndarray, np.ndarray] | None:
        """If a sequence is `x @ kernel + bias`, by dense layers of one `x`, return those three."""
        places, sources, kernels, biases = self.places(y), {}, [], []
        if any((each != each[:1, :1]).any() for each in (places.block, places.feature)):
            return None
        for number, feature in zip(places.block[0, 0], places.feature[0, 0], strict=True):
            if self.blocks[number] not in self._products:
                return None
            spec, x = self._products[self.blocks[number]]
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

    def look_up(self, table: np.ndarray, ids: Addresses) -> View:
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
            x = self._rows(lines)
            return embedded(x, lines.shape if len(x.shape) == 3 else (self.batch, 1))

        block = self.whole_block(np.sort(ids, None))
        for name, x in self.inputs.items():
            if block and self._holds_ids(
                block, name, len(table)
            ):  # Only this form can be exported.
                y = embedded(x, self._entered[name].shape)
                return View(y.reshape(-1, *table.shape[1:])[ids - block.start])
        found = self._along(View(ids[..., None]), -1, of_lines)
        return View(found.addresses.reshape(*ids.shape, *table.shape[1:]))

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

    # Operations along an axis

    def on_lines(self, x: View, axis: int, layer: Callable[[Tensor], Tensor]) -> View:
        """Apply a layer to each line along an axis, as to a vector of features."""
        return self._along(x, axis, lambda y: self.add(layer(self._rows(y)), y.shape[1]))

    def is_over_time(self, x: View, axis: int) -> bool:
        return axis % len(x.shape) in varying_axes(self.places(x.addresses).step)

    def reduce(self, function: str, x: View, axis: int) -> View:
        """Return the "sum", "mean" or "max" along an axis, which is kept with a size of 1."""
        if x.shape[axis] == 1:
            return x
        if not self.is_over_time(x, axis):
            y = self.on_lines(
                x, axis, self.layer(Reduce, "max" if function == "max" else "sum", -1)
            )
            return self.affine(y, 1 / x.shape[axis], 0) if function == "mean" else y
        layer = self.layer(_POOLS[function]) if function in _POOLS else self.layer(Reduce, "sum", 1)
        return self._along(x, axis, lambda y: self.add(layer(self.tensor(y.swapaxes(1, 2)))))

    def matrix_product(self, a: Addresses, b: Addresses) -> View:
        """Multiply two stacks of computed matrices, of fixed sizes."""
        stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        a, b = (np.broadcast_to(x, (*stack, *x.shape[-2:])) for x in (a, b.swapaxes(-1, -2)))
        order = self.by_example(a, [a.ndim - 2, a.ndim - 1])[..., 0] // math.prod(a.shape[-2:])
        y = np.zeros((order.size, a.shape[-2], b.shape[-2]), np.int64)
        for head in order.T:  # One matrix of each example.
            pair = [self.tensor(x.reshape(-1, *x.shape[-2:])[head]) for x in (a, b)]
            y[head] = self.add(self.layer(_layers.Dot, 2)(pair))
        return View(y.reshape(*stack, *y.shape[1:]))

    def _along(self, x: View, axis: int, function: Callable[[Addresses], Addresses]) -> View:
        """`function` is given `(batch, lines, length)`, and returns some numbers for each line."""
        axis %= len(x.shape)
        positions = self.by_example(x.addresses, [axis])
        y, order = function(x.addresses.ravel()[positions]), np.argsort(positions[..., 0].ravel())
        shape = *x.shape[:axis], *x.shape[axis + 1 :], -1
        return View(np.moveaxis(y.reshape(len(order), -1)[order].reshape(shape), -1, axis), True)

    def _rows(self, addresses: Addresses) -> Tensor:
        """One row for each example is a vector, unless it is from a sequence of one step."""
        has_one_step = any(block.shape[1:-1] == (1,) for block in self.blocks_of(addresses))
        return self.tensor(addresses if addresses.shape[1] > 1 or has_one_step else addresses[:, 0])

    # Operations on each number

    def apply(self, function: str, *operands: View | Constant) -> View:
        """Apply one of `Elementwise`'s functions to views and constants, which broadcast."""
        x, *rest = sorted(operands, key=lambda each: not isinstance(each, View))
        if isinstance(x, View) and len(rest) == 1 and not isinstance(constant := rest[0], View):
            is_first = x is operands[0]
            if function == "add" or (function == "subtract" and is_first):
                return self.affine(x, 1, constant if function == "add" else -1.0 * constant)
            if function == "subtract":
                return self.affine(x, -1, constant)
            if function == "multiply" or (function == "divide" and is_first):
                return self.affine(x, constant if function == "multiply" else 1 / constant, 0)

        def layer(tensors: list[Tensor], constants: list[np.ndarray | None]) -> Tensor:
            is_plain = len(tensors) == 2 and tuple(tensors[0].shape) == tuple(tensors[1].shape)
            if function in _MERGES and is_plain:
                return self.layer(_MERGES[function])(tensors)
            return self.layer(Elementwise, function, constants)(tensors)

        return self._pointwise(operands, layer)

    def affine(self, x: View, scale: Constant, offset: Constant) -> View:
        """Return `x * scale + offset`. An offset alone becomes the bias of a product, if it can."""
        is_shift = np.all(np.equal(scale, 1))
        shape = np.broadcast_shapes(x.shape, np.shape(scale), np.shape(offset))
        if is_shift and not np.any(offset):
            return View(np.broadcast_to(x.addresses, shape), x.is_sole and shape == x.shape)
        if is_shift and shape == x.shape and (spec := self._open_product(x)):
            rows = np.broadcast_to(offset, shape).ravel()[np.argsort(x.addresses, None)]
            rows, (kernel, *bias) = (
                rows.reshape(-1, self.block_of(x.addresses).shape[-1]),
                spec.weights,
            )
            if (rows == rows[0]).all():
                return self._remade(
                    x, spec._replace(weights=[kernel, sum(bias, rows[0]).astype(np.float32)])
                )

        def layer(tensors: list[Tensor], constants: list[np.ndarray | None]) -> Tensor:
            both = (each.tolist() for each in constants if each is not None)
            return self.layer(_layers.Rescaling, *both)(*tensors)

        y = self._pointwise([x, scale, offset], layer)
        self.scalings.append((x.addresses, scale, offset, y.addresses))
        return y

    def activate(self, x: View, name: str) -> View:
        if spec := self._open_product(x):
            return self._remade(x, spec.having(activation=name))
        return self.unary(x, _layers.Activation, name)

    def unary(self, x: View, kind: type, argument: object) -> View:
        return self._pointwise([x], lambda tensors, _: self.layer(kind, argument)(*tensors))

    def _open_product(self, x: View) -> LayerSpec | None:
        """Return the product whose whole result this is, if it has no activation yet."""
        block = self.whole_block(np.sort(x.addresses, None)) if x.is_sole else None
        spec = self._products[block][0] if block and block in self._products else None
        return spec if spec and "activation" not in spec.options else None

    def _remade(self, x: View, spec: LayerSpec) -> View:
        """Return the same view, of a new layer that replaces its product."""
        old = self.block_of(x.addresses)
        start = self.product(spec, self._products[old][1], old.shape[1]).flat[0]
        return View(x.addresses - old.start + start, True)

    def _pointwise(
        self,
        operands: Sequence[View | Constant],
        layer: Callable[[list[Tensor], list[np.ndarray | None]], Tensor],
    ) -> View:
        """`layer` is given the views' tensors, and each operand's constants, or None for a view."""
        are_views = [isinstance(x, View) for x in operands]
        arrays = np.broadcast_arrays(*(x.addresses if isinstance(x, View) else x for x in operands))
        views, shape = list(itertools.compress(arrays, are_views)), arrays[0].shape
        places = list(map(self.places, views))
        examples = {axis for each in places for axis in varying_axes(each.example)}
        steps = {axis for each in places for axis in varying_axes(each.step)}
        for rows in (examples | steps, examples):  # A constant may differ from step to step.
            features = [axis for axis in range(len(shape)) if axis not in rows]
            positions = self.by_example(views[0], features)
            arranged = [(x.ravel()[positions], y) for x, y in zip(arrays, are_views, strict=True)]
            if all(is_view or (x == x[:1, :1]).all() for x, is_view in arranged):
                break
            if any(self.is_free(each).any() for each in views):
                raise UnsupportedError("it has other constants for each step")
        else:
            raise UnsupportedError("it has other constants for each example")
        taken = [x for x, is_view in arranged if is_view]
        tensors = [self._rows(_unrepeated(x, 1, 2) if taken[1:] else x) for x in taken]
        constants = [None if is_view else _features(x) for x, is_view in arranged]
        y = self.add(layer(tensors, constants), positions.shape[1])
        y = np.broadcast_to(y.reshape(self.batch, -1, y.shape[-1]), positions.shape)
        return View(y.ravel()[np.argsort(positions.ravel())].reshape(shape))


def _unrepeated(x: np.ndarray, *axes: int) -> np.ndarray:
    """Undo broadcasting along these axes."""
    for axis in axes:
        x = first if (x == (first := x.take([0], axis))).all() else x
    return x


def _features(constant: np.ndarray) -> np.ndarray:
    """Return one row of it, or one number if they are all the same."""
    row: np.ndarray = constant[0, 0].astype(np.float32)
    return row if (row != row[0]).any() else row[0]
