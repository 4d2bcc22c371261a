"""`export_c` and `native`."""

import contextlib
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.c import compiler, devices
from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.stored_schema import schema_of, stream_of
from keras_ttrnn.export.c import arduino as sketches
from keras_ttrnn.export.c import costs, program
from keras_ttrnn.export.c.audio import front_end_of
from keras_ttrnn.export.c.running import MAX_STACK_BYTES, Runner
from keras_ttrnn.export.checking import Reference, Verdict
from keras_ttrnn.export.examples import Examples, input_shape
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.export.precision import in_float32
from keras_ttrnn.export.report import Score
from keras_ttrnn.graph.integers.quantising import Quantised, quantise
from keras_ttrnn.graph.interpreter import evaluate
from keras_ttrnn.graph.schedule import Graph
from keras_ttrnn.output import files

_JOINED = 8  # Examples in a row, among those that a model of streams is calibrated on.


@dataclass(frozen=True)
class CReport:
    """What `export_c` wrote.

    Attributes:
        flash_bytes: For a `device`: all that the files add to a program, built with gcc's `-O2`.
            Without one, their constants alone.
        ram_bytes: For a `device`: the state and the stack. Without one, their arrays alone. If the
            model does not stream, it is an upper bound.
        max_error: The largest difference from Keras on one batch. None if nothing was compiled.
        streams: Whether there are `reset`, `step` and `output` beside `run`.
        instructions: For a `device`: those of one step, on average, without the front end.
        front_end_instructions: Likewise, those that make one frame.
        is_endless: Whether the model is known never to need a reset.
        score: On `data`, if that has targets.
        notes: Sentences on resets, or on a large error.
    """

    header: Path
    source: Path
    flash_bytes: int
    ram_bytes: int
    max_error: float | None
    streams: bool
    device: str | None = None
    instructions: int | None = None
    front_end_instructions: int | None = None
    is_endless: bool = False
    score: Score | None = None
    notes: tuple[str, ...] = ()


def export_c(
    model: Any,
    path: str | os.PathLike[str],
    quantize: str | None = None,
    *,
    audio: bool = False,
    data: Any = None,
    integer: bool = False,
    device: str | None = None,
    front_end: Mapping[str, Any] | None = None,
    arduino: bool = False,
) -> CReport:
    """Write `model` as a C99 header and source file, in which cores stay cores.

    They include only `<math.h>`, `<stdint.h>` and `<string.h>`, and compile as C++ too. The export
    compiles them with `$CC`, cc, gcc or clang, and writes nothing if the result is wrong. With no
    compiler it warns. For a model from `find` or `compare`, the header also names the features and
    the classes in order, and gives the window.

    Args:
        path: The files without their endings, as "firmware/kws". Its last part starts every name.
        quantize: None, or "int8" to store every kernel, core and table in 8 bits.
        audio: Add the log mel front end of a model of recordings, or of a speaker encoder. For an
            encoder, `log_mels` takes a whole utterance, sets its level, drops its pauses, and
            returns 0 for silence; `speaker.embed` averages the outputs for windows of 160 frames.
        data: Examples to measure the error on, and to calibrate integers: an array, `(x, y)`, an
            `.npy` or `.npz` file, or whatever `evaluate` takes for this model. With targets, the
            report has the score before and after. Default: random inputs.
        integer: Use no floating point: weights of 8 bits, and frames, states and outputs of 16.
            It needs `data`, and only `<stdint.h>`.
        device: "cortex-m0plus", "cortex-m4" or "rv32imc", for the report's costs. Integers are
            the same on all three, and default to the first.
        front_end: For `audio`, if the model does not know its own: the settings that `find` takes.
        arduino: Make `path` the folder of an Arduino library, with an example sketch.
    """
    if quantize not in (None, "int8"):
        raise ValueError(f"For C, `quantize` must be None or 'int8'. Received: {quantize!r}")
    if front_end is not None and not audio:
        raise ValueError("--front-end says what --audio is to add. Give both.")
    chip = devices.named(device) if device or integer else None
    folder, stem = _place(path, arduino)
    model = in_float32(model)
    graph, _ = lower(model, is_for_a_chip=bool(chip))
    program.check_size(graph)
    reference, stream = Reference.of(model, graph, data), stream_of(model)
    sound = front_end_of(model, graph, front_end, reference.examples) if audio else None
    numbers = in_integers(model, graph, reference.examples) if integer else graph
    written = program.write(numbers, stem, bool(quantize), sound, schema_of(model), stream)
    files.prepare_folder(folder)
    verdict = None
    if not compiler.find() or written.array_bytes > MAX_STACK_BYTES:
        cause = "it needs too much stack" if compiler.find() else "no C compiler was found"
        warnings.warn(f"The C was not compiled or checked against Keras: {cause}.", stacklevel=2)
    else:
        run = Runner(written, input_shape(model))
        verdict = _judged(run, graph, written.integers, reference, bool(quantize))
    texts = {f"{stem}.h": written.header, f"{stem}.c": written.source}
    header, source, *_ = _write(folder, sketches.library(written) if arduino else texts, data)
    cost = costs.of_program(written, chip)
    return CReport(
        header,
        source,
        cost.flash_bytes,
        cost.ram_bytes,
        verdict and verdict.max_error,
        written.streams,
        chip.name if chip else None,
        cost.instructions,
        cost.front_end_instructions,
        bool(graph.window or (stream and stream.is_endless)),
        verdict and verdict.score,
        (*(verdict.notes if verdict else ()), *([stream.sentence()] if stream else ())),
    )


def native(
    model: Any, *, integer: bool = False, data: Any = None
) -> Callable[[Any], NDArray[np.float32]]:
    """Compile the C of `model` for this machine, with the weights that it has now.

    Builds are cached as those of the native engine are. A model that needs over 4 MB of stack is
    refused.

    Args:
        integer, data: As for `export_c`. The function still takes and gives floats. Between, it has
            the arithmetic of the exported C, bit for bit.

    Returns:
        A function from a NumPy batch to the model's outputs. It shares a batch among the cores.
        If the model can stream and takes no ids, a large batch of floats runs with one sequence in
        each lane of a vector. The first such batch compiles that code.

    Raises:
        OSError: If there is no C compiler.
    """
    model = in_float32(model)
    graph, _ = lower(model, is_for_a_chip=integer)
    reference = Reference.of(model, graph, data)
    numbers = in_integers(model, graph, reference.examples) if integer else graph
    written = program.write(numbers, "model")
    run = Runner(written, input_shape(model), is_for_speed=True)
    reference.examples = None  # No score is asked for.
    for note in _judged(run, graph, written.integers, reference).notes:
        warnings.warn(note, stacklevel=2)
    return run


def _place(path: str | os.PathLike[str], is_library: bool) -> tuple[Path, str]:
    """Return the folder, and the files' name."""
    target, is_folder = Path(path), os.fspath(path).endswith(("/", os.sep)) and not is_library
    if target.suffix.lower() in (".keras", ".h5") or is_folder:
        raise ValueError(f"`path` must name the files, as 'firmware/kws'. Received: {str(path)!r}")
    stem = target.stem if target.suffix.lower() in (".c", ".h") else target.name
    return target.parent / stem if is_library else target.parent, stem


def in_integers(model: Any, graph: Graph, examples: Examples | None) -> Quantised:
    if examples is None:
        raise ValueError("Integers are calibrated on your data. Give some inputs, with --data.")
    batches = [_as_frames(graph, x) for x in examples.sample]
    if not any(np.ptp(np.nan_to_num(batch), axis=(0, 1)).any() for batch in batches):
        raise ValueError("`data` never varies, so it cannot set the range of any integer.")
    largest, schema = max(batches, key=len), schema_of(model)
    if schema and schema.is_stream and graph.takes_any_length and (rows := len(largest) // _JOINED):
        batches.append(largest[: rows * _JOINED].reshape(rows, -1, graph.input.size))
    return quantise(graph, batches)


def _as_frames(graph: Graph, x: Values) -> Values:
    return np.asarray(x, np.float32).astype(np.float64).reshape(len(x), -1, graph.input.size)


def _judged(
    run: Runner,
    graph: Graph,
    integers: Quantised | None,
    reference: Reference,
    is_int8: bool = False,
) -> Verdict:
    """Rounded weights could hide a fault, so their graph is first checked in the interpreter."""
    if not (integers or is_int8):
        return reference.judge(run)
    reference.check(lambda x: evaluate(graph.output, {graph.input: _as_frames(graph, x)}))
    return reference.judge_quantised(run, integers.output.scale if integers else 0)


def _write(folder: Path, texts: Mapping[str, str], data: Any) -> list[Path]:
    """Write all of the files, or none."""
    paths = [folder / name for name in texts]
    if taken := [path for path in paths if path.is_dir()]:
        raise ValueError(f"Cannot write {str(taken[0])!r}: it is a folder.")
    files.prepare(paths, inputs=[data])
    with contextlib.ExitStack() as stack:
        for path, text in zip(paths, texts.values(), strict=True):
            stack.enter_context(files.replacing(path)).write_text(text, "utf-8")
    return paths
