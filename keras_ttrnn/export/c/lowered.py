"""From a Keras model and its data to a C program, and the check of that against the model."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from keras_ttrnn.data.schema import Schema, Stream, Table, Text, schema_of
from keras_ttrnn.export.c.audio import FrontEnd, mel_bank, refuse_silence
from keras_ttrnn.export.c.running import CRunner
from keras_ttrnn.export.checking import Reference, Verdict
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.export.lowering.walk import check_declared, lower
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.maths.graph.integers.quantising import Quantised, quantise
from keras_ttrnn.maths.graph.interpreter import Array, outputs_of
from keras_ttrnn.maths.graph.nodes import Constant
from keras_ttrnn.maths.graph.schedule import Graph, Port, of_kind
from keras_ttrnn.maths.graph.unrolling import carried
from keras_ttrnn.models.carrying import Batch, Carry, ModelInputs, given_inputs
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
        inputs = given_inputs(model, carry)
        examples = ExportData.of(data, model, inputs)
        graph, _ = lower(model, is_for_a_chip, _lengths(inputs, examples) if carry else {})
        graph = carried(graph, carry) if carry else graph
        if (count := sum(node.size for node in of_kind(Constant, graph.nodes))) > MAX_WEIGHTS:
            raise ValueError(
                f"The model has {count:,} weights. C source is limited to {MAX_WEIGHTS:,}."
            )
        return cls(model, graph, examples, carry)

    def program(
        self,
        integer: bool = False,
        stem: str = "model",
        is_int8: bool = False,
        audio: FrontEnd | None = None,
        schema: Schema | None = None,
        stream: Stream | None = None,
    ) -> CProgram:
        """Write the C, with any front end, detector, and names of the inputs and outputs."""
        program = writing.write(self._in_integers if integer else self.graph, stem, is_int8)
        if schema:
            _define_names(program, schema)
        if audio:
            add_front_end(program, mel_bank(audio))
        if stream:
            program.about_resets = stream.sentence()
            if program.stream and (rule := stream.detector):
                add_detector(program, rule.words, rule.threshold, rule.hold, rule.rest)
        return program

    def reference(self, program: CProgram) -> Reference:
        if program.integers:
            refuse_silence(self.model, self.examples)
        return Reference.of(self.model, self.graph, self.examples, self.carry)

    def judge(self, run: CRunner, reference: Reference, is_int8: bool = False) -> Verdict:
        """Rounded weights could hide a fault, so the interpreter first checks the floats."""
        integers = run.program.integers
        if not (integers or is_int8):
            return reference.judge(run.on_batch)
        reference.check(self._interpreted)
        ends = zip(self.graph.outputs, integers.outputs, strict=True) if integers else ()
        steps = [form.scale.reshape(1, *y.shape[bool(y.node.clock) :]) for y, form in ends]
        return reference.judge_quantised(run.on_batch, steps)

    def checked(self, program: CProgram) -> tuple[CRunner, tuple[str, ...]]:
        """Compile a program to run here, refuse it if `export_c` would, and return any warnings."""
        reference = self.reference(program)
        reference.examples = None  # No score is asked for.
        run = CRunner(program, is_for_speed=True)
        return run, self.judge(run, reference).notes

    def _interpreted(self, batch: Batch) -> list[Array]:
        outputs = outputs_of(self.graph, _in_float64(batch))
        return list(map(Port.shaped, self.graph.outputs, outputs))

    @functools.cached_property
    def _in_integers(self) -> Quantised:
        if self.examples is None:
            raise ValueError("Integers are calibrated on your data. Give some inputs, with --data.")
        graph, batches = self.graph, list(map(_in_float64, self.examples.sample))
        if not any(
            np.ptp(np.nan_to_num(x).reshape(-1, port.node.size), axis=0).any()
            for batch in batches
            for port, x in zip(graph.inputs, batch, strict=True)
        ):
            raise ValueError("`data` never varies, so it cannot set the range of any integer.")
        (x, *others), schema = _in_float64(self.examples.largest_batch), schema_of(self.model)
        is_stream = schema and schema.is_stream and graph.takes_any_length(graph.clock)
        if is_stream and not others and (rows := len(x) // _JOINED):
            batches.append([x[: rows * _JOINED].reshape(rows, -1, graph.input.size)])
        return quantise(graph, batches)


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


def _in_float64(batch: Batch) -> list[Array]:
    """Return the numbers that a model in float32 sees."""
    return [x.astype(np.float32).astype(np.float64) for x in batch]


def _lengths(inputs: ModelInputs, examples: ExportData | None) -> dict[str, int]:
    """A frame has a fixed size. Where the model leaves a length free, it is that of the data."""
    lengths = {}
    for index, (name, spec) in enumerate(inputs.specs.items()):
        if None in spec.shape[2:]:
            if examples is None:
                raise ValueError(
                    f"Input {name!r} takes any length, and with `carry` a frame has one size. Give "
                    "`data` (--data) of the shape (examples, steps, length, ...) to set it."
                )
            lengths[name] = examples.largest_batch[index].shape[2]
    return lengths
