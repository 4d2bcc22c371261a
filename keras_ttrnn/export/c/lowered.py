"""From a Keras model and its data to a C program, and the check of that against the model."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from keras_ttrnn.data.audio import mel, speech
from keras_ttrnn.data.audio.mel import ANALYSIS, Settings, analysis_from
from keras_ttrnn.data.schema import Schema, Stream, Table, Text, schema_of
from keras_ttrnn.export.c.running import CRunner
from keras_ttrnn.export.checking import Reference, Verdict
from keras_ttrnn.export.examples import ExportData, speech_settings, working_range
from keras_ttrnn.export.lowering.walk import check_declared, lower
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.maths.graph.integers.quantising import Quantised, quantise
from keras_ttrnn.maths.graph.interpreter import Array, outputs_of
from keras_ttrnn.maths.graph.nodes import Constant, Type
from keras_ttrnn.maths.graph.schedule import Graph, Port, of_kind
from keras_ttrnn.maths.graph.streams import carried
from keras_ttrnn.models.carrying import Batch, Carry, ModelInputs, given_inputs
from keras_ttrnn.models.copying import in_float32
from keras_ttrnn.models.loading import opened
from keras_ttrnn.targets.c import writing
from keras_ttrnn.targets.c.audio import MelBank, SpeechRule, add_detector, add_front_end
from keras_ttrnn.targets.c.program import CProgram

FrontEnd = mel.Analysis | speech.FeatureSettings

MAX_WEIGHTS = 20_000_000

_JOINED = 8  # A model of streams is also calibrated on this many examples joined end to end.
_DECIBEL = math.log(10) / 10  # As a natural logarithm of power.
_WIDEST_SPREAD = 30
_STEADY = 0.5  # Of the training frames' spread. Noise has less, and a clip of a word has more.
_STATE_IT = (
    "If it was trained on frames from `tasks.log_mels`, state their settings with --front-end, or "
    "`--front-end default` (in Python, `front_end={}`). Any other frames need your own front end."
)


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
            add_front_end(program, _mel_bank(audio))
        if stream:
            program.about_resets = stream.sentence()
            if program.stream and (rule := stream.detector):
                add_detector(program, rule.words, rule.threshold, rule.hold, rule.rest)
        return program

    def reference(self, program: CProgram) -> Reference:
        if program.integers:
            _refuse_silence(self.model, self.examples)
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


# The front end that made a model's training frames


def analysis_of(audio: FrontEnd) -> mel.Analysis:
    return audio if isinstance(audio, mel.Analysis) else audio.analysis


def _mel_bank(audio: FrontEnd) -> MelBank:
    analysis, rule = analysis_of(audio), None
    taper, _, widths = mel.weights(analysis)
    if isinstance(audio, speech.FeatureSettings):
        levels = {
            "INAUDIBLE": speech.INAUDIBLE_DB * _DECIBEL,
            "FAINT": speech.FAINT_DB * _DECIBEL,
            "WANTED": audio.level_db * _DECIBEL,
            "FLOOR": math.log(mel.POWER_FLOOR),
        }
        ratios = {
            "PAUSE": -audio.pause_db * _DECIBEL,
            "ACTIVE": math.log(speech.ACTIVE_SHARE),
            "STEADY": math.log(speech.STEADY_RATIO),
            "CLICK": math.log(speech.CLICK_RATIO),
        }
        counts = {"LOUD_FRAMES": speech.LOUD_FRAMES, "MIN_FRAMES": speech.MIN_FRAMES}
        rule = SpeechRule(widths, levels, ratios, counts | {"MARGIN": int(audio.pause_margin)})
    sizes = analysis.rate, analysis.frame_step, analysis.fft_length
    return MelBank(*sizes, taper, mel.places(analysis), mel.hertz(analysis), mel.POWER_FLOOR, rule)


def known_front_end(model: keras.Model) -> FrontEnd | None:
    schema = schema_of(model)
    return speech_settings(model) or (schema.front_end if schema else None)


def front_end_of(
    model: keras.Model, graph: Graph, stated: Settings | None, examples: ExportData | None
) -> FrontEnd:
    """A wrong front end gives plausible answers, so it must be known, or be stated and fit."""
    known = known_front_end(model)
    audio = known or (ANALYSIS if stated is None else analysis_from(stated))
    if known and stated is not None and analysis_from(stated) != analysis_of(known):
        raise ValueError("The model holds its own front end, which differs from --front-end.")
    if len(graph.inputs) > 1:
        raise ValueError("The audio front end needs a model whose one input is its frames.")
    if graph.input.size != audio.bands or not graph.clock or graph.input.type is Type.ID:
        raise ValueError(
            f"The audio front end gives frames of {audio.bands} log mel bands, and this model "
            f"takes {graph.input.size} number(s) a step."
        )
    if known:
        return known
    if stated is None:
        cause = "was not trained on audio" if schema_of(model) else "does not name its front end"
        raise ValueError(f"The model {cause}, and a wrong front end gives nonsense. {_STATE_IT}")
    centre, spread = working_range(model, graph.input.size)
    if examples:
        centre = np.array(np.nanmean(examples.sample[0]))
    low, high = mel.LEVELS
    if not low <= np.mean(centre) <= high or np.mean(spread) > _WIDEST_SPREAD:
        raise ValueError(
            f"The model takes frames of about {np.mean(centre):.3g} ± {np.mean(spread):.3g}, and "
            f"the front end's log mels lie between {low} and {high}. Train it on those."
        )
    return audio


def _refuse_silence(model: keras.Model, examples: ExportData | None) -> None:
    """Integers calibrated on silence agree with Keras on that silence, and saturate on words."""
    if not (examples and (schema := schema_of(model)) and schema.front_end):
        return
    bands = schema.front_end.bands
    frames = np.concatenate([x.reshape(-1, bands) for (x,) in examples.sample])
    centre, spread = working_range(model, bands)
    is_steady = np.mean(np.nanstd(frames, 0) / spread) < _STEADY
    loudest = np.mean((np.nanmax(frames, 0) - centre) / spread)  # Words reach two spreads or so.
    if loudest < (1 if is_steady else 0):
        raise ValueError(
            "`data` (--data) holds only silence or faint sounds, so integers calibrated on it "
            "would lose words. Give recordings like those that the model is to hear."
        )
