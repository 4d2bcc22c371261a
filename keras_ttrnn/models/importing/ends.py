"""The Keras model's two ends, and the embeddings that read its inputs."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.backend.internals import source_inputs
from keras_ttrnn.layers.backend.ops import as_array
from keras_ttrnn.maths.graph.nodes import UnsupportedError
from keras_ttrnn.models.importing.arithmetic import Arithmetic
from keras_ttrnn.models.importing.call import Call
from keras_ttrnn.models.importing.views import Addresses, Block, View, varying_axes
from keras_ttrnn.models.signature import Port


class Range(NamedTuple):
    """Where an input's numbers usually lie. Each is a number, or an array like one example."""

    centre: Any
    spread: Any


class Ends(Arithmetic):
    """Arithmetic that also makes inputs and outputs.

    Attributes:
        tensors: The Keras input for each of the file's names.
        id_limits: For those that hold ids, the rows of the smallest table that they index.
    """

    def __init__(self, batch: int) -> None:
        super().__init__(batch)
        self.tensors: dict[str, Tensor] = {}
        self.id_limits: dict[str, int] = {}
        self._entered: dict[str, Block] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}

    def enter(self, port: Port, shape: tuple[int, ...], is_free: bool) -> View:
        """Make an input, which has this shape in the trace. If `is_free`, any length will do."""
        is_real = np.dtype(port.dtype).kind == "f"
        declared = (None, *shape[2:]) if is_free else shape[1:]
        x = keras.Input(
            declared, name=self.free_name(port.name), dtype="float32" if is_real else "int32"
        )
        self.tensors[port.name] = x
        x = self._as_block(x, shape, has_steps=is_free or not is_real)
        x = x if is_real else self.layer(keras.layers.Rescaling, 1.0)(x)
        addresses = self._added_as(x, shape)
        self._entered[port.name], self._shapes[port.name] = self.blocks[-1], shape
        return View(port.to_file(addresses))

    def expected_ranges(self) -> dict[str, Range]:
        """Return, for each input that the file scales, the numbers which it makes standard."""
        known: dict[int, NDArray[np.float64]] = {}  # By block: each centre, and each spread.

        def table(number: int) -> NDArray[np.float64]:
            size = math.prod(self.blocks[number].shape)
            return known.setdefault(number, np.repeat([[0.0], [1.0]], size, 1))

        numbers = {name: self.blocks.index(block) for name, block in self._entered.items()}
        scaled, steps = set(numbers.values()), []
        for x, scale, offset, y in self.scalings:
            if scaled.intersection(blocks := np.unique(self.places(x).block).tolist()):
                scaled.add(target := int(self.places(y.max()).block))
                steps += [(number, x, scale, offset, target, y) for number in scaled & {*blocks}]
        for number, x, scale, offset, target, y in reversed(steps):
            x, scale, offset, y = np.broadcast_arrays(x, scale, offset, y)
            own = (self.places(x).block == number) & (scale != 0) & np.isfinite(scale * offset)
            centre, spread = table(target)[:, y[own] - self.blocks[target].start]
            undone = (centre - offset[own]) / scale[own], spread / abs(scale[own])
            table(number)[:, x[own] - self.blocks[number].start] = undone
        ranges = {}
        for name, block in self._entered.items():
            if (number := numbers[name]) in known:
                both = known[number].reshape(2, *self._shapes[name])[:, 0]
                ranges[name] = Range(*(np.median(both, 1) if block.is_free else both))
        return ranges

    def embedded(self, call: Call) -> View:
        table, ids = call.inputs[0], call.inputs[1].addresses
        if call.get("axis", 0) != 0:
            raise UnsupportedError("it picks other things than the rows of a table")
        rows = np.float32(table).reshape(len(table), -1)

        def looked_up(x: Tensor, shape: tuple[int, ...]) -> Addresses:
            for source in source_inputs(x):
                name = next(name for name, each in self.tensors.items() if each is source)
                self.id_limits[name] = min(len(table), self.id_limits.get(name, len(table)))
            options = {"input_dim": len(rows), "output_dim": rows.shape[1]}
            y, shape = (
                self.weighted(keras.layers.Embedding, options, [rows], x),
                (*shape, rows.shape[1]),
            )
            return self._added_as(self._as_block(y, shape, has_steps=False), shape)

        block = self.whole_block(np.sort(ids, None))
        name = block and next(
            (x for x in self.tensors if self._holds_ids(block, x, len(table))), None
        )
        if block and name:  # That is the form which can be exported.
            x = self.tensors[name]
            y = looked_up(x, (self.batch, *(size or block.shape[1] for size in x.shape[1:])))
            return View(y.reshape(-1, *table.shape[1:])[ids - block.start])

        def computed(x: Tensor, steps: int) -> Addresses:
            return looked_up(x, (self.batch, steps, 1) if len(x.shape) == 3 else (self.batch, 1))

        found = self.along(View(ids[..., None]), -1, computed)
        return View(found.addresses.reshape(*ids.shape, *table.shape[1:]))

    def leave(self, name: str, view: Any) -> tuple[Tensor, list[list[int]]]:
        """Return an output's Keras tensor, and its `Port.axes`."""
        if not isinstance(view, View):
            raise UnsupportedError(
                f"its output {name!r} does not depend on the inputs. Export the model without it"
            )
        places = self.places(view.addresses)
        steps = self.free_axes(view.addresses)[:1]
        ones = [axis for axis, size in enumerate(view.shape) if size == 1]
        batch = (varying_axes(places.example) if self.batch > 1 else ones)[:1]
        order = list(dict.fromkeys([*batch, *steps, *range(len(view.shape))]))
        axes = [[order.index(axis) + (not batch)] for axis in range(len(order))]
        shape = [*([] if batch else [1]), *(view.shape[axis] for axis in order)]
        if shape[0] > self.batch:  # The file has merged the examples with their steps.
            is_last = places.example.take(1, batch[0]).max() > 0
            axes = [[1, 0][:: 1 if is_last else -1] if x == [0] else [x[0] + 1] for x in axes]
            shape[:1] = self.batch, shape[0] // self.batch
        addresses = Port(name, "", [], axes).from_file(view.addresses, tuple(shape))
        rows = [shape[1]] if steps or len(shape) == 3 else []
        y = self.tensor(addresses.reshape(self.batch, *rows, -1))
        if len(y.shape) != len(shape):
            target = [-1 if y.shape[1] is None else shape[1], *shape[2:]] if shape[1:] else []
            y = self.layer(keras.layers.Reshape, tuple(target))(y)
        return y, axes

    def _as_block(self, x: Tensor, shape: tuple[int, ...], has_steps: bool) -> Tensor:
        """Return a vector or a sequence. With `has_steps`, a second axis is always one of steps."""
        if len(shape) > 3 or (has_steps and len(shape) == 2):
            target = x.shape[1] or -1, math.prod(shape[2:])
            return self.layer(keras.layers.Reshape, target)(x)
        return self.layer(keras.layers.Reshape, (1,))(x) if len(shape) == 1 else x

    def _added_as(self, x: Tensor, shape: tuple[int, ...]) -> Addresses:
        return self.add(x, shape[1] if shape[1:] else None).reshape(shape)

    def _holds_ids(self, block: Block, name: str, count: int) -> bool:
        """Whether it equals that input, also past the table. Keras 3 wraps negative ids round."""
        entered, x = self._entered[name], self.tensors[name]
        if block is entered:
            return True
        sources = source_inputs(block.tensor)
        if block.shape != entered.shape or list(map(id, sources)) != [id(x)]:
            return False
        sizes = [size or count for size in x.shape[1:]]
        ids = np.resize(np.arange(2 * count), (math.ceil(2 * count / math.prod(sizes)), *sizes))
        return np.array_equal(as_array(keras.Model(x, block.tensor)(ids)).ravel(), ids.ravel())
