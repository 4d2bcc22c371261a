"""From a Keras model and its data to a C program."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from keras_ttrnn.data.schema import Schema, Stream, Table, Text, schema_of
from keras_ttrnn.export.c.audio import FrontEnd, mel_bank
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.export.lowering.walk import check_declared, lower
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.maths.graph.integers.quantising import Quantised, quantise
from keras_ttrnn.maths.graph.interpreter import Array
from keras_ttrnn.maths.graph.nodes import Constant
from keras_ttrnn.maths.graph.schedule import Graph, of_kind
from keras_ttrnn.maths.graph.unrolling import carried
from keras_ttrnn.models.carrying import Carry, arranged, given_inputs
from keras_ttrnn.models.copying import in_float32
from keras_ttrnn.models.loading import opened
from keras_ttrnn.targets.c import writing
from keras_ttrnn.targets.c.audio import add_detector, add_front_end
from keras_ttrnn.targets.c.program import CProgram

MAX_WEIGHTS = 20_000_000

_JOINED = 8  # A model of streams is also calibrated on this many examples joined end to end.


@dataclass(frozen=True)
class Lowered:
    """A model in float32, its graph in floats, and any examples."""

    model: keras.Model
    graph: Graph
    examples: ExportData | None
    carry: Carry | None

    @classmethod
    def of(
        cls,
        model: keras.Model,
        data: object = None,
        carry: Carry | None = None,
        is_for_a_chip: bool = False,
    ) -> Self:
        """`data` is what `export_c` takes, or `ExportData`."""
        model = in_float32(opened(model))
        check_declared(model)
        examples = (
            data if isinstance(data, ExportData | None) else ExportData.of(data, model, carry)
        )
        graph, _ = lower(model, is_for_a_chip, _lengths(model, examples, carry) if carry else {})
        graph = carried(graph, carry) if carry else graph
        if (count := sum(node.size for node in of_kind(Constant, graph.nodes))) > MAX_WEIGHTS:
            raise ValueError(
                f"The model has {count:,} weights. C source is limited to {MAX_WEIGHTS:,}."
            )
        return cls(model, graph, examples, carry)

    def numbers(self, integer: bool) -> Graph | Quantised:
        """Return the graph in floats, or in integers calibrated on the examples."""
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


def write_program(
    model: Graph | Quantised,
    stem: str = "model",
    is_int8: bool = False,
    audio: FrontEnd | None = None,
    schema: Schema | None = None,
    stream: Stream | None = None,
) -> CProgram:
    """Write a graph with its front end, its detector, and the names of its inputs and outputs."""
    program = writing.write(model, stem, is_int8)
    if schema:
        _define_names(program, schema)
    if audio:
        add_front_end(program, mel_bank(audio))
    if stream:
        program.about_resets = stream.sentence()
        if program.stream and (rule := stream.detector):
            add_detector(program, rule.words, rule.threshold, rule.hold, rule.rest)
    return program


def _define_names(program: CProgram, schema: Schema) -> None:
    gap, how = ("INT16_MIN", "in 64 bits") if program.integers else ("NAN", "in double")
    target, features = schema.target, schema.features
    if isinstance(schema.source, Table) and schema.source.window:
        about = "The rows that an answer is for. Step through them from the oldest."
        program.define("WINDOW", schema.source.window, about)
    if features:
        about = (
            "The numbers in a frame, in order. COLUMN=CATEGORY is 1 in a row of that category, and "
            f"else 0. Give {gap} for a gap, in all of its column's numbers: as in training, it "
            "takes the last value before it, or else a usual one."
        )
        if any(feature.period for feature in features):
            about += " The calendar counts from 0, in local time: 13:30 is 13.5, and Monday is 0."
        if ahead := max(feature.ahead for feature in features):
            about += f" COLUMN+{ahead} is the planned value of that column {ahead} row(s) later."
        if schema.shape[0] is None:
            about += f" A frame that is all {gap} is skipped."
        program.define("FEATURE_NAMES", [feature.name for feature in features], about)
    if target.classes:
        about = "The class whose probability each output is, in UTF-8."
        if isinstance(schema.source, Text):
            about += " A character's id is its place here. The last is for all others."
        program.define("CLASS_NAMES", list(map(str, target.classes)), about)
    else:
        program.define("OUTPUT_NAMES", target.outputs, "The numbers in an output, in order.")
    if any(offsets := [float(feature.offset) for feature in features]):
        about = f"First subtract these from the readings, {how}, or their last digits are lost."
        program.define("FEATURE_OFFSETS", offsets, about)
    if target.offset:
        program.define("OUTPUT_OFFSET", float(target.offset), f"Add this to each output, {how}.")


def in_float64(x: ArrayLike) -> Array:
    """Return the numbers that a model in float32 sees."""
    return np.asarray(x, np.float32).astype(np.float64)


def _lengths(model: keras.Model, examples: ExportData | None, carry: Carry) -> dict[str, int]:
    """A frame has a fixed size. Where the model leaves a length free, it is that of the data."""
    shapes = {name: spec.shape for name, spec in given_inputs(model, carry).specs.items()}
    free = [name for name, shape in shapes.items() if None in shape[2:]]
    if free and examples is None:
        raise ValueError(
            f"Input {free[0]!r} takes any length, and with `carry` a frame has one size. Give "
            "`data` (--data) of the shape (examples, steps, length, ...) to set it."
        )
    arrays = dict(zip(shapes, arranged(examples.x, list(shapes)), strict=True)) if examples else {}
    return {name: arrays[name].shape[2] for name in free}
