"""`export_c` and `native`."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.audio import clips
from keras_ttrnn.audio.mel import Analysis
from keras_ttrnn.audio.speech import FeatureSettings
from keras_ttrnn.backend.compat import all_layers
from keras_ttrnn.c import compiler
from keras_ttrnn.data.stored_schema import schema_of
from keras_ttrnn.export.c import program
from keras_ttrnn.export.c.running import MAX_STACK_BYTES, Runner
from keras_ttrnn.export.checking import Reference
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.graph.schedule import Graph
from keras_ttrnn.output import files


@dataclass(frozen=True)
class CReport:
    """What `export_c` wrote.

    Attributes:
        flash_bytes: Of the constants. The code comes on top.
        ram_bytes: Of the state and the scratch arrays, which are on the stack. Without
            `streams` it is an upper bound.
        max_error: The largest difference from Keras on one batch. None if nothing was compiled.
        streams: Whether there are `reset`, `step` and `output` beside `run`.
    """

    header: Path
    source: Path
    flash_bytes: int
    ram_bytes: int
    max_error: float | None
    streams: bool


def export_c(
    model: Any,
    path: str | os.PathLike[str],
    quantize: str | None = None,
    *,
    audio: bool = False,
    data: Any = None,
) -> CReport:
    """Write `model` as a C99 header and source file, in which cores stay cores.

    They include only `<math.h>`, `<stdint.h>` and `<string.h>`, and the header works from C++. The
    export compiles them with `$CC`, cc, gcc or clang, and writes nothing if the result is wrong.
    With no compiler it warns. For a model from `find` or `compare`, the header also names the
    features and the classes in order, and gives the window.

    Args:
        path: The files without their endings, as "firmware/kws". Its last part starts every name.
        quantize: None, or "int8" to store every kernel, core and table in 8 bits.
        audio: Add the log mel front end of a speaker encoder, or of `tasks.log_mels`. For an
            encoder, `log_mels` takes a whole utterance, sets its level, drops its pauses, and
            returns 0 for silence; `speaker.embed` averages the outputs for windows of 160 frames.
        data: Example inputs, to measure the error on. Default: random ones.
    """
    if quantize not in (None, "int8"):
        raise ValueError(f"For C, `quantize` must be None or 'int8'. Received: {quantize!r}")
    target = Path(path)
    if target.suffix.lower() in (".keras", ".h5") or os.fspath(path).endswith(("/", os.sep)):
        raise ValueError(f"`path` must name the files, as 'firmware/kws'. Received: {str(path)!r}")
    stem = target.stem if target.suffix.lower() in (".c", ".h") else target.name
    graph, _ = lower(model)
    front_end = _front_end(model, graph) if audio else None
    written = program.write(graph, stem, quantize == "int8", front_end, schema_of(model))
    reference, error = Reference(model, graph, data), None
    files.prepare_folder(target.parent)
    if not compiler.find() or written.ram_bytes > MAX_STACK_BYTES:
        cause = "it needs too much stack" if compiler.find() else "no C compiler was found"
        warnings.warn(f"The C was not compiled or checked against Keras: {cause}.", stacklevel=2)
    else:
        exact = program.write(graph, stem) if quantize else written
        error = reference.check(Runner(graph, exact, reference.shape))
        if quantize:
            error = reference.error(Runner(graph, written, reference.shape))
    header, source = (target.parent / f"{stem}{ending}" for ending in (".h", ".c"))
    for each in (header, source):
        if each.is_dir():
            raise ValueError(f"Cannot write {str(each)!r}: it is a folder.")
    with files.replacing(header) as header_draft, files.replacing(source) as source_draft:
        header_draft.write_text(written.header, "utf-8")
        source_draft.write_text(written.source, "utf-8")
    return CReport(header, source, written.flash_bytes, written.ram_bytes, error, written.streams)


def native(model: Any) -> Callable[[Any], NDArray[np.float32]]:
    """Compile the C of `model` for this machine, with the weights that it has now.

    Builds are cached as those of the native engine are. A model that needs over 4 MB of stack is
    refused.

    Returns:
        A function from a NumPy batch to the model's outputs. It shares a batch among the cores.
        If the model can stream and takes no ids, a large batch runs with one sequence in each lane
        of a vector. The first such batch compiles that code.

    Raises:
        OSError: If there is no C compiler.
    """
    graph, _ = lower(model)
    reference = Reference(model, graph)
    run = Runner(graph, program.write(graph, "model"), reference.shape, is_for_speed=True)
    reference.check(run)
    return run


def _front_end(model: Any, graph: Graph) -> Analysis | FeatureSettings:
    found = (
        layer.speech_settings for layer in all_layers(model) if hasattr(layer, "speech_settings")
    )
    settings = max(found, key=len, default=None)
    audio = clips.ANALYSIS if settings is None else FeatureSettings(**settings)
    if graph.input.size != audio.bands or not graph.has_steps:
        raise ValueError(
            f"The audio front end gives frames of {audio.bands} log mel bands, and this model "
            f"takes {graph.input.size} number(s) a step."
        )
    return audio
