"""From a model and its data to the graph that C is written from."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from keras_ttrnn.data.stored_schema import schema_of
from keras_ttrnn.export.examples import ExportData, given_shapes
from keras_ttrnn.export.lowering import inputs
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.export.precision import in_float32
from keras_ttrnn.maths.graph.integers.quantising import Quantised, quantise
from keras_ttrnn.maths.graph.interpreter import Array
from keras_ttrnn.maths.graph.nodes import Constant
from keras_ttrnn.maths.graph.schedule import Graph, of_kind
from keras_ttrnn.maths.graph.unrolling import carried
from keras_ttrnn.models.carrying import Carry, arranged
from keras_ttrnn.models.importing.opening import opened

MAX_WEIGHTS = 20_000_000

_JOINED = 8  # Examples in a row, among those that a model of streams is calibrated on.


@dataclass(frozen=True)
class Lowered:
    """A model in float32, its graph of real numbers, and any examples."""

    model: Any
    graph: Graph
    examples: ExportData | None

    @classmethod
    def of(
        cls, model: Any, data: Any = None, carry: Carry | None = None, is_for_a_chip: bool = False
    ) -> Self:
        """`data` is what `export_c` takes, or `ExportData`."""
        model = in_float32(opened(model))
        inputs.check_declared(model)
        is_read = data is None or isinstance(data, ExportData)
        examples = data if is_read else ExportData.of(data, model, carry)
        graph, _ = lower(model, is_for_a_chip, _lengths(model, examples, carry) if carry else {})
        graph = carried(graph, carry) if carry else graph
        if (count := sum(node.size for node in of_kind(Constant, graph.nodes))) > MAX_WEIGHTS:
            raise ValueError(
                f"The model has {count:,} weights. C source is limited to {MAX_WEIGHTS:,}."
            )
        return cls(model, graph, examples)

    def numbers(self, integer: bool) -> Graph | Quantised:
        """Return the graph in floats, or in integers that suit the examples."""
        graph = self.graph
        if not integer:
            return graph
        if self.examples is None:
            raise ValueError("Integers are calibrated on your data. Give some inputs, with --data.")
        names = [port.name for port in graph.inputs]
        batches = [list(map(in_float64, arranged(x, names))) for x in self.examples.sample]
        if not any(
            np.ptp(np.nan_to_num(x).reshape(-1, port.node.size), axis=0).any()
            for batch in batches
            for port, x in zip(graph.inputs, batch, strict=True)
        ):
            raise ValueError("`data` never varies, so it cannot set the range of any integer.")
        largest, schema = max((batch[0] for batch in batches), key=len), schema_of(self.model)
        is_stream = schema and schema.is_stream and graph.takes_any_length(graph.clock)
        if is_stream and not names[1:] and (rows := len(largest) // _JOINED):
            batches.append([largest[: rows * _JOINED].reshape(rows, -1, graph.input.size)])
        return quantise(graph, batches)


def in_float64(x: Any) -> Array:
    """Return the numbers that a model in float32 sees."""
    return np.asarray(x, np.float32).astype(np.float64)


def _lengths(model: Any, examples: ExportData | None, carry: Carry) -> dict[str, int]:
    """A frame has a fixed size. Where the model leaves a length free, it is that of the data."""
    shapes = given_shapes(model, carry)
    free = [name for name, shape in shapes.items() if None in shape[2:]]
    if free and examples is None:
        raise ValueError(
            f"Input {free[0]!r} takes any length, and with `carry` a frame has one size. Give "
            "`data` (--data) of the shape (examples, steps, length, ...) to set it."
        )
    arrays = dict(zip(shapes, arranged(examples.x, list(shapes)), strict=True)) if examples else {}
    return {name: arrays[name].shape[2] for name in free}
