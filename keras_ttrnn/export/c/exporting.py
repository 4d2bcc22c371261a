"""`export_c` and `native`."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from keras_ttrnn import files
from keras_ttrnn.data.stored_schema import NO_DETECTOR, schema_of, stream_of
from keras_ttrnn.export.c import arduino as sketches
from keras_ttrnn.export.c import costs, program, stamps
from keras_ttrnn.export.c.audio import front_end_of, refuse_silence
from keras_ttrnn.export.c.lowered import Lowered, in_float64
from keras_ttrnn.export.c.running import MAX_STACK_BYTES, Runner
from keras_ttrnn.export.checking import Reference, Verdict
from keras_ttrnn.export.report import Score
from keras_ttrnn.maths.graph.integers.quantising import Quantised
from keras_ttrnn.maths.graph.interpreter import outputs_of
from keras_ttrnn.maths.graph.schedule import Graph, Port
from keras_ttrnn.models.carrying import arranged, as_given
from keras_ttrnn.models.importing.opening import original_of
from keras_ttrnn.targets.c import compiler, devices


@dataclass(frozen=True)
class CReport:
    """What `export_c` wrote.

    Attributes:
        flash_bytes: For a `device`: all that the files add to a program, any front end included,
            built with gcc's `-O2`. Without one, their constants alone.
        ram_bytes: For a `device`: the state and the stack. Without one, their arrays alone. If the
            model does not stream, it is an upper bound.
        max_error: The largest difference from Keras on one batch. None if nothing was compiled.
        streams: Whether there are `reset`, `step` and `output` beside `run`.
        instructions: For a `device`: those of one step, on average, without the front end.
        front_end_instructions: Likewise, those that make one frame.
        is_endless: Whether the model is known never to need a reset.
        score: On `data`, if that has targets.
        notes: Sentences on resets, on a large error, or on files that were kept.
        delay: The frames after the first that a stream waits for, before its output has a step.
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
    delay: int = 0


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
    carry: Mapping[str, str] | None = None,
) -> CReport:
    """Write `model` as a C99 header and source file, in which cores stay cores.

    They include only `<math.h>`, `<stdint.h>` and `<string.h>`, and compile as C++ too. The export
    compiles them with `$CC`, cc, gcc or clang, and writes nothing if the result is wrong. With no
    compiler that builds for this machine, it warns. For a model from `find` or `compare`, the
    header also names the features and the classes in order, and gives the window.

    It refuses to replace a header or source file that it did not write, or that was edited since.
    An Arduino library's edited sketch or `library.properties` is kept, with a note.

    Args:
        path: The files without their endings, as "firmware/kws". Its last part starts every name.
        quantize: None, or "int8" to store every kernel, core and table in 8 bits.
        audio: Add the log mel front end of a model of recordings, or of a speaker encoder. For an
            encoder, `log_mels` takes a whole utterance, sets its level, drops its pauses, and
            returns 0 for silence; `speaker.embed` averages the outputs for windows of 160 frames.
        data: Examples to measure the error on, and to calibrate integers: an array, `(x, y)`, an
            `.npy` or `.npz` file, or whatever `evaluate` takes for this model. With targets, the
            report has the score before and after. Several inputs are a dict or an `.npz` file of
            arrays by name, or a list. Default: random inputs.
        integer: Use no floating point: weights of 8 bits, and frames, states and outputs of 16.
            It needs `data`, and only `<stdint.h>`.
        device: "cortex-m0plus", "cortex-m4" or "rv32imc", for the report's costs. Integers are
            the same on all three, and default to the first.
        front_end: The settings that `find` takes, or `{}` for the defaults. `audio` needs them if
            the model does not know its own.
        arduino: Make `path` the folder of an Arduino library, with an example sketch.
        carry: For a model of one step: the input that each of some outputs feeds, by name. Those
            then lie in the C state, and one call of the model is one `step`. `data` has the other
            inputs, with an axis of steps after the examples.
    """
    if quantize not in (None, "int8"):
        raise ValueError(f"For C, `quantize` must be None or 'int8'. Received: {quantize!r}")
    if front_end is not None and not audio:
        raise ValueError("--front-end says what --audio is to add. Give both.")
    chip = devices.named(device) if device or integer else None
    folder, stem = _place(path, arduino)
    lowered = Lowered.of(model, data, carry, is_for_a_chip=bool(chip))
    model, graph, examples = lowered.model, lowered.graph, lowered.examples
    sound = front_end_of(model, graph, front_end, examples) if audio else None
    reference, stream = Reference.of(model, graph, examples, carry), stream_of(model)
    schema = schema_of(model) if graph.has_one_of_each and not carry else None
    written = program.write(lowered.numbers(integer), stem, bool(quantize), sound, schema, stream)
    if integer:
        refuse_silence(model, examples)
    texts, kept = _files(folder, written, arduino, data)
    verdict = None
    if not compiler.find() or written.stack_bytes > MAX_STACK_BYTES:
        cause = "it needs too much stack" if compiler.find() else compiler.why_none()
        warnings.warn(f"The C was not compiled or checked against Keras: {cause}.", stacklevel=2)
        if original_of(model):
            reference.check(reference.answer)
    else:
        verdict = _judged(Runner(written), graph, written.integers, reference, bool(quantize))
    _write(texts)
    header, source, *_ = texts
    cost = costs.of_program(written, chip)
    about_stream = [stream.sentence()] if stream else []
    if schema and schema.front_end and stream and not stream.detector:
        about_stream.append(f"The C gives scores, but no events. {NO_DETECTOR}")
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
        (*(verdict.notes if verdict else ()), *about_stream, *kept),
        written.delay,
    )


def native(
    model: Any, *, integer: bool = False, data: Any = None, carry: Mapping[str, str] | None = None
) -> Callable[[Any], Any]:
    """Compile the C of `model` for this machine, with the weights that it has now.

    Builds are cached as those of the native engine are. A model that needs over 4 MB of stack is
    refused.

    Args:
        integer, data: As for `export_c`. The function still takes and gives floats. Between, it has
            the arithmetic of the exported C, bit for bit.
        carry: Likewise. The function's arrays then have an axis of steps after the examples.

    Returns:
        A function from a NumPy batch to the model's outputs. Several inputs are a dict by name or a
        list, and several outputs a dict. It shares a batch among the cores.
        If the model can stream and takes no ids, a large batch of floats runs with one sequence in
        each lane of a vector. The first such batch compiles that code.

    Raises:
        OSError: If no C compiler builds for this machine.
    """
    lowered = Lowered.of(model, data, carry, is_for_a_chip=integer)
    run, notes = checked(lowered, program.write(lowered.numbers(integer), "model"), carry)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return run


def checked(
    lowered: Lowered, written: program.Program, carry: Mapping[str, str] | None = None
) -> tuple[Runner, tuple[str, ...]]:
    """Compile a program to run here, refuse it if `export_c` would, and return any warnings."""
    if written.integers:
        refuse_silence(lowered.model, lowered.examples)
    reference = Reference.of(lowered.model, lowered.graph, lowered.examples, carry)
    reference.examples = None  # No score is asked for.
    run = Runner(written, is_for_speed=True)
    return run, _judged(run, lowered.graph, written.integers, reference).notes


def compiled(model: Any, data: Any = None, carry: Mapping[str, str] | None = None) -> Runner:
    """Return the exported C in floats, as `native` does but without comparing it with Keras."""
    return Runner(program.write(Lowered.of(model, data, carry).graph, "model"))


def _place(path: str | os.PathLike[str], is_library: bool) -> tuple[Path, str]:
    """Return the folder, and the files' name."""
    target, is_folder = Path(path), os.fspath(path).endswith(("/", os.sep)) and not is_library
    if target.suffix.lower() in (".keras", ".h5") or is_folder:
        raise ValueError(f"`path` must name the files, as 'firmware/kws'. Received: {str(path)!r}")
    stem = target.stem if target.suffix.lower() in (".c", ".h") else target.name
    return target.parent / stem if is_library else target.parent, stem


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
    taken, given = ([port.name for port in ports] for ports in (graph.inputs, graph.outputs))

    def interpreted(x: Any) -> Any:
        outputs = outputs_of(graph, list(map(in_float64, arranged(x, taken))))
        return as_given(list(map(Port.shaped, graph.outputs, outputs)), given)

    reference.check(interpreted)
    if not integers:
        return reference.judge_quantised(run)
    ends = zip(graph.outputs, integers.outputs, strict=True)
    steps = [form.scale.reshape(1, *y.shape[bool(y.node.clock) :]) for y, form in ends]
    return reference.judge_quantised(run, as_given(steps, given))


def _files(
    folder: Path, written: program.Program, arduino: bool, data: Any
) -> tuple[dict[Path, str], list[str]]:
    """Return the text of each file to write, and a note on each edited one that is to be kept."""
    code, stem = folder / "src" if arduino else folder, written.api.stem
    texts, notes = {code / f"{stem}.h": written.header, code / f"{stem}.c": written.source}, []
    for path in texts:
        files.refuse_replacing(path, stamps.is_unedited)
    for name, (text, released) in sketches.templates(written).items() if arduino else ():
        is_ours = functools.partial(stamps.is_unedited, released=released)
        if files.may_replace(path := folder / name, is_ours):
            texts[path] = text
        else:
            notes.append(f"Kept {str(path)!r}, which may hold your edits. Delete it for a new one.")
    if taken := [path for path in texts if path.is_dir()]:
        raise ValueError(f"Cannot write {str(taken[0])!r}: it is a folder.")
    files.prepare(texts, inputs=[data])
    return texts, notes


def _write(texts: Mapping[Path, str]) -> None:
    """Write all of the files, or none."""
    with contextlib.ExitStack() as stack:
        for path, text in texts.items():
            draft = stack.enter_context(files.replacing(path))
            draft.write_text(stamps.stamped(path, text), "utf-8")
