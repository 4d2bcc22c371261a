"""Arithmetic on views, as Keras layers. An ONNX operator may be made of several of these."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.plumbing import Elementwise, Reduce
from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing.arranging import Arranger
from keras_ttrnn.models.importing.views import Addresses, View, varying_axes

_layers = keras.layers
_MERGES = {"add": _layers.Add, "subtract": _layers.Subtract, "multiply": _layers.Multiply}
_MERGES |= {"maximum": _layers.Maximum, "minimum": _layers.Minimum}
_POOLS = {"mean": _layers.GlobalAveragePooling1D, "max": _layers.GlobalMaxPooling1D}


class _Product(NamedTuple):
    """How a layer was made, so that it can be made again with a bias or an activation."""

    kind: type
    options: dict[str, Any]
    weights: list[Any]
    x: Tensor


class Arithmetic(Arranger):
    """An arranger that also computes.

    Attributes:
        scalings: The addresses `x`, the constants and the addresses `y` of each `x * a + b = y`.
    """

    def __init__(self, batch: int) -> None:
        super().__init__(batch)
        self._products: dict[int, _Product] = {}  # By the address at which the result starts.
        self._weighted: dict[Any, Any] = {}
        self.scalings: list[tuple[Addresses, Any, Any, Addresses]] = []

    def weighted(
        self, kind: type, options: dict[str, Any], weights: list[Any], x: Tensor
    ) -> Tensor:
        """Call a layer with these weights. Where the file shares weights, Keras shares a layer."""
        key = kind, repr(options), *((each.shape, each.tobytes()) for each in weights)
        if key not in self._weighted:
            self._weighted[key] = layer = self.layer(kind, **options)
            y = layer(x)
            layer.set_weights(weights)
            return y
        return self._weighted[key](x)

    def product(
        self, kind: type, options: dict[str, Any], weights: list[Any], x: Tensor, steps: int
    ) -> Addresses:
        """As `weighted`, for a kernel and perhaps a bias, and a result of so many steps."""
        y = self.add(
            self.weighted(kind, {**options, "use_bias": len(weights) > 1}, weights, x), steps
        )
        self._products[int(y.flat[0])] = _Product(kind, options, weights, x)
        return y

    def as_product(self, y: Addresses) -> tuple[Addresses, Any, Any] | None:
        """If a sequence is `x @ kernel + bias`, by dense layers of one `x`, return those three."""
        places, kernels, biases = self.places(y), [], []
        if any((each != each[:1, :1]).any() for each in (places.block, places.feature)):
            return None
        products = [self._products.get(self.blocks[each].start) for each in places.block[0, 0]]
        for product, feature in zip(products, places.feature[0, 0], strict=True):
            if not product or product.kind is not _layers.Dense or "activation" in product.options:
                return None
            kernel, *bias = product.weights
            kernels.append(kernel[:, feature])
            biases.append(bias[0][feature] if bias else 0)
        (x, *others), steps = (
            {id(each.x): each.x for each in products if each}.values(),
            places.step,
        )
        if others or len(x.shape) < 3 or (steps != steps[:1, :, :1]).any():
            return None
        whole = self.add(x, self.blocks[places.block.flat[0]].shape[1])
        return whole[:, steps[0, :, 0]], np.transpose(kernels), np.array(biases)

    def along(self, x: View, axis: int, function: Callable[[Tensor, int], Addresses]) -> View:
        """Apply a layer to each line along an axis. It is given its input, and that one's steps."""
        axis %= len(x.shape)
        positions = self.by_example(x.addresses, [axis])
        y = function(self._rows(x.addresses.ravel()[positions]), positions.shape[1])
        order = np.argsort(positions[..., 0].ravel())
        shape = *x.shape[:axis], *x.shape[axis + 1 :], -1
        return View(np.moveaxis(y.reshape(len(order), -1)[order].reshape(shape), -1, axis), True)

    def dense(self, x: View, axis: int, kernel: Any) -> View:
        options = {"units": kernel.shape[1]}
        return self.along(
            x, axis, lambda rows, steps: self.product(_layers.Dense, options, [kernel], rows, steps)
        )

    def matrix_product(self, a: Addresses, b: Addresses) -> View:
        """Multiply two stacks of computed matrices, of fixed sizes."""
        stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        a, b = (np.broadcast_to(x, (*stack, *x.shape[-2:])) for x in (a, b))
        order = self.by_example(a, [a.ndim - 2, a.ndim - 1])[..., 0] // a[(0,) * len(stack)].size
        y = np.zeros((order.size, a.shape[-2], b.shape[-1]), np.int64)
        for head in order.T:  # One matrix of each example.
            pair = [
                self.tensor(x.reshape(-1, *x.shape[-2:])[head]) for x in (a, b.swapaxes(-1, -2))
            ]
            y[head] = self.add(self.layer(_layers.Dot, 2)(pair))
        return View(y.reshape(*stack, *y.shape[1:]))

    def apply(self, function: str, *operands: Any) -> View:
        """Apply one of `Elementwise`'s functions to views and constants, which broadcast."""
        views = [each for each in operands if isinstance(each, View)]
        if len(operands) == 2 and len(views) == 1:
            (x,), (constant,) = views, (each for each in operands if each is not views[0])
            is_first = operands[0] is x
            if function == "add" or (function == "subtract" and is_first):
                return self.affine(x, 1, constant if function == "add" else -np.float32(constant))
            if function == "subtract":
                return self.affine(x, -1, constant)
            if function == "multiply" or (function == "divide" and is_first):
                return self.affine(x, constant if function == "multiply" else 1 / constant, 0)

        def layer(values: list[Any]) -> Tensor:
            pairs = list(zip(operands, values, strict=True))
            tensors = [value for operand, value in pairs if isinstance(operand, View)]
            is_plain = len(tensors) == 2 and len({tuple(x.shape) for x in tensors}) == 1
            if function in _MERGES and is_plain:
                return self.layer(_MERGES[function])(tensors)
            constants = [None if isinstance(operand, View) else x for operand, x in pairs]
            return self.layer(Elementwise, function, constants)(tensors)

        return self._pointwise(operands, layer)

    def affine(self, x: View, scale: Any, offset: Any) -> View:
        is_shift = np.all(np.equal(scale, 1))
        if is_shift and not np.any(offset):
            shape = np.broadcast_shapes(x.shape, np.shape(scale), np.shape(offset))
            return View(np.broadcast_to(x.addresses, shape), x.is_sole and shape == x.shape)
        if is_shift and (biased := self._with_bias(x, offset)):
            return biased

        def layer(values: list[Any]) -> Tensor:
            return self.layer(_layers.Rescaling, *(each.tolist() for each in values[1:]))(values[0])

        y = self._pointwise([x, scale, offset], layer)
        self.scalings.append((x.addresses, scale, offset, y.addresses))
        return y

    def activate(self, x: View, name: str) -> View:
        if product := self._open_product(x):
            return self._remade(
                x, product._replace(options={**product.options, "activation": name})
            )
        return self.unary(x, self.layer(_layers.Activation, name))

    def unary(self, x: View, layer: Any) -> View:
        return self._pointwise([x], lambda values: layer(values[0]))

    def is_over_time(self, x: View, axis: int) -> bool:
        return axis % len(x.shape) in varying_axes(self.places(x.addresses).step)

    def reduce(self, function: str, x: View, axis: int) -> View:
        """Return the "sum", "mean" or "max" along an axis, which is kept with a size of 1."""
        if x.shape[axis] == 1:
            return x
        if not self.is_over_time(x, axis):
            layer = self.layer(Reduce, "max" if function == "max" else "sum", -1)
            y = self.along(x, axis, lambda rows, steps: self.add(layer(rows), steps))
            return self.affine(y, 1 / x.shape[axis], 0) if function == "mean" else y
        positions = self.by_example(x.addresses, [axis % len(x.shape)])
        layer = self.layer(_POOLS[function]) if function in _POOLS else self.layer(Reduce, "sum", 1)
        pooled = self.add(layer(self.tensor(x.addresses.ravel()[positions].swapaxes(1, 2))))
        shape = [1 if each == axis % len(x.shape) else size for each, size in enumerate(x.shape)]
        return View(pooled.ravel()[np.argsort(positions[..., 0].ravel())].reshape(shape))

    def _rows(self, addresses: Addresses) -> Tensor:
        """One row for each example is a vector, unless it is from a sequence of one step."""
        blocks = (self.blocks[number] for number in np.unique(self.places(addresses).block))
        is_sequence = addresses.shape[1] > 1 or any(x.shape[1:-1] == (1,) for x in blocks)
        return self.tensor(addresses if is_sequence else addresses[:, 0])

    def _pointwise(self, operands: Sequence[Any], layer: Callable[[list[Any]], Tensor]) -> View:
        """The layer is given a tensor for each view, and for each constant its features."""
        shape = np.broadcast_shapes(
            *(x.shape if isinstance(x, View) else np.shape(x) for x in operands)
        )
        arrays = [np.broadcast_to(getattr(x, "addresses", x), shape) for x in operands]
        views = [each for each, x in zip(arrays, operands, strict=True) if isinstance(x, View)]
        places = list(map(self.places, views))
        examples = {axis for each in places for axis in varying_axes(each.example)}
        steps = {axis for each in places for axis in varying_axes(each.step)}
        for rows in (examples | steps, examples):  # A constant may differ from step to step.
            features = [axis for axis in range(len(shape)) if axis not in rows]
            positions = self.by_example(views[0], features)
            arranged = [each.ravel()[positions] for each in arrays]
            constants = (
                y for y, x in zip(arranged, operands, strict=True) if not isinstance(x, View)
            )
            if all((each == each[:1, :1]).all() for each in constants):
                break
            if any(self.is_free(each).any() for each in views):
                raise UnsupportedError("it has other constants for each step")
        else:
            raise UnsupportedError("it has other constants for each example")
        values = [
            self._operand(each, x, len(views) > 1)
            for each, x in zip(arranged, operands, strict=True)
        ]
        y = self.add(layer(values), positions.shape[1])
        y = np.broadcast_to(y.reshape(self.batch, -1, y.shape[-1]), positions.shape)
        return View(y.ravel()[np.argsort(positions.ravel())].reshape(shape))

    def _operand(self, arranged: Any, operand: Any, may_broadcast: bool) -> Any:
        if not isinstance(operand, View):
            features = arranged[0, 0].astype(np.float32)
            return features if (features != features[0]).any() else features[0]
        if may_broadcast:
            arranged = arranged[:, :1] if (arranged == arranged[:, :1]).all() else arranged
            arranged = arranged[..., :1] if (arranged == arranged[..., :1]).all() else arranged
        return self._rows(arranged)

    def _open_product(self, x: View) -> _Product | None:
        """Return the product whose whole result this is, if an activation may still join it."""
        block = self.whole_block(np.sort(x.addresses, None)) if x.is_sole else None
        product = self._products.get(block.start) if block else None
        return product if product and "activation" not in product.options else None

    def _with_bias(self, x: View, offset: Any) -> View | None:
        product = self._open_product(x)
        if not product or np.broadcast_shapes(x.shape, np.shape(offset)) != x.shape:
            return None
        rows = np.broadcast_to(offset, x.shape).ravel()[np.argsort(x.addresses, None)]
        rows = rows.reshape(-1, self.blocks[self.places(x.addresses).block.flat[0]].shape[-1])
        if (rows != rows[0]).any():
            return None
        kernel, *bias = product.weights
        return self._remade(x, product._replace(weights=[kernel, np.float32(sum(bias) + rows[0])]))

    def _remade(self, x: View, product: _Product) -> View:
        old = self.blocks[self.places(x.addresses).block.flat[0]]
        start = self.product(*product, old.shape[1]).flat[0]
        return View(x.addresses - old.start + start, True)
