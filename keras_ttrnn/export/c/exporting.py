"""Export a model as C files, or compile that C to run here. Both check it against Keras."""

import contextlib
import functools
import hashlib
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rich.table import Table

from keras_ttrnn import files, migrations
from keras_ttrnn.data.audio.mel import Settings
from keras_ttrnn.data.schema import NO_DETECTOR, schema_of, stream_of
from keras_ttrnn.export.c.lowered import Lowered, front_end_of
from keras_ttrnn.export.c.running import MAX_STACK_BYTES, CRunner
from keras_ttrnn.export.report import CheckedExport, Score
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.loading import original_of
from keras_ttrnn.targets.c import compiler, devices
from keras_ttrnn.targets.c.arduino import templates
from keras_ttrnn.targets.c.program import CProgram

_STAMP = "Written by keras-ttrnn, which replaces it unless you edit it. Checksum: {}"


@dataclass(frozen=True, repr=False)
class CReport(CheckedExport):
    """What `export_c` wrote.

    Attributes:
        flash_bytes: For a `device`: all that the files add to a program, any front end included,
            built with gcc's `-O2`. Without one, their constants alone.
        ram_bytes: For a `device`: the state and the stack. Without one, their arrays alone. If the
            model does not stream, it is an upper bound.
        max_error: The largest difference from Keras on one batch. None if nothing was compiled.
        streams: Whether there are `reset`, `step` and `output` beside `run`.
        instructions: For a `device`: those of one step, on average, without the front end.
        front_end_instructions: For a `device`: those that the front end takes for one frame.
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

    def blocks(self) -> list[str | Table]:
        flash, ram, frame = self.flash_bytes, self.ram_bytes, self.front_end_instructions
        lines = [f"Wrote {str(self.header)!r} and {str(self.source)!r}."]
        if self.device:
            work = f"{self.instructions:,} instructions a step"
            work += f", and {frame:,} for the front end" if frame else ""
            sizes = f"{flash:,} bytes of flash, {ram:,} of RAM"
            whole = ", in total with the front end" if frame else ""
            lines.append(f"On a {self.device}{whole}: about {sizes} and {work}.")
        else:
            lines.append(
                f"{flash / 1000:,.1f} KB of constants, {ram / 1000:,.1f} KB of state and scratch. "
                "The code comes on top; --device counts it."
            )
        if self.delay:
            lines.append(f"A stream's output lags by {self.delay} frames.")
        if not self.streams:
            lines.append("The model needs the whole sequence, so it has `run` alone.")
        return [*lines, *self._findings(self.max_error, self.score), *self.notes]


def export_c(
    model: keras.Model,
    path: str | os.PathLike[str],
    quantize: str | None = None,
    *,
    audio: bool = False,
    data: object = None,
    integer: bool = False,
    device: str | None = None,
    front_end: Settings | None = None,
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
    stream = stream_of(model)
    schema = schema_of(model) if graph.has_one_of_each and not carry else None
    program = lowered.program(integer, stem, bool(quantize), sound, schema, stream)
    reference = lowered.reference(program)
    texts, kept = _planned_files(folder, program, arduino)
    files.prepare(texts, inputs=[data])
    verdict = None
    if not compiler.find() or program.stack_bytes > MAX_STACK_BYTES:
        cause = "it needs too much stack" if compiler.find() else compiler.why_none()
        warnings.warn(f"The C was not compiled or checked against Keras: {cause}.", stacklevel=2)
        if original_of(model):
            reference.check(reference.answer)
    else:
        verdict = lowered.judge(CRunner(program), reference, bool(quantize))
    with contextlib.ExitStack() as drafts:  # Write all of the files, or none.
        for file, text in texts.items():
            drafts.enter_context(files.replacing(file)).write_text(_stamped(file, text), "utf-8")
    header, source, *_ = texts
    cost = devices.cost_of(program, chip)
    notes = [*(verdict.notes if verdict else ()), *([stream.sentence()] if stream else ())]
    if schema and schema.front_end and stream and not stream.detector:
        notes.append(f"The C gives scores, but no events. {NO_DETECTOR}")
    return CReport(
        header,
        source,
        cost.flash_bytes,
        cost.ram_bytes,
        verdict and verdict.max_error,
        program.streams,
        chip,
        cost.instructions,
        cost.front_end_instructions,
        bool(graph.window or (stream and stream.is_endless)),
        verdict and verdict.score,
        (*notes, *kept),
        program.delay,
        checked_against=reference.description,
    )


def native(
    model: keras.Model,
    *,
    integer: bool = False,
    data: object = None,
    carry: Mapping[str, str] | None = None,
) -> Callable[[Any], Any]:
    """Compile the C of `model` for this machine, with the weights that it has now.

    Builds are cached as those of the native engine are. A model that needs over 4 MB of stack is
    refused.

    Args:
        integer, data: As for `export_c`. The function still takes and gives floats. Between, it has
            the arithmetic of the exported C, bit for bit.
        carry: As for `export_c`. Arrays then have an axis of steps after the examples.

    Returns:
        A function from a NumPy batch to the model's outputs. Several inputs are a dict by name or a
        list, and several outputs a dict. It shares a batch among the CPU cores.
        If the model can stream and takes no ids, a large batch of floats runs with one sequence in
        each lane of a vector. The first such batch compiles that code.

    Raises:
        OSError: If no C compiler builds for this machine.
    """
    lowered = Lowered.of(model, data, carry, is_for_a_chip=integer)
    run, notes = lowered.checked(lowered.program(integer))
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return run


def compiled(
    model: keras.Model, data: object = None, carry: Mapping[str, str] | None = None
) -> CRunner:
    """Return the exported C in floats, as `native` does but without comparing it with Keras."""
    return CRunner(Lowered.of(model, data, carry).program())


def _place(path: str | os.PathLike[str], is_library: bool) -> tuple[Path, str]:
    """Return the folder to write in, and the files' name without its ending."""
    target, is_folder = Path(path), os.fspath(path).endswith(("/", os.sep)) and not is_library
    if target.suffix.lower() in (".keras", ".h5") or is_folder:
        raise ValueError(f"`path` must name the files, as 'firmware/kws'. Received: {str(path)!r}")
    stem = target.stem if target.suffix.lower() in (".c", ".h") else target.name
    return target.parent / stem if is_library else target.parent, stem


def _planned_files(
    folder: Path, program: CProgram, arduino: bool
) -> tuple[dict[Path, str], list[str]]:
    """Return the text of each file to write, and a note on each edited one that is to be kept."""
    code, stem = folder / "src" if arduino else folder, program.api.stem
    texts, notes = {code / f"{stem}.h": program.header, code / f"{stem}.c": program.source}, []
    for path in texts:
        files.refuse_replacing(path, _is_unedited)
    for name, text in templates(program).items() if arduino else ():
        if files.may_replace(path := folder / name, functools.partial(_is_unedited, template=text)):
            texts[path] = text
        else:
            notes.append(f"Kept {str(path)!r}, which may hold your edits. Delete it for a new one.")
    if taken := [path for path in texts if path.is_dir()]:
        raise ValueError(f"Cannot write {str(taken[0])!r}: it is a folder.")
    return texts, notes


def _stamped(path: Path, text: str) -> str:
    """Put a checksum above the text, so that a later export can tell whether it was edited."""
    stamp = _STAMP.format(hashlib.sha256(text.encode()).hexdigest()[:12])
    return f"# {stamp}\n{text}" if path.suffix == ".properties" else f"/* {stamp} */\n{text}"


def _is_unedited(path: Path, template: str = "") -> bool:
    text = path.read_text("utf-8", "replace")
    has_checksum = text == _stamped(path, text.partition("\n")[2])
    return has_checksum or migrations.is_export_without_checksum(text, template)
