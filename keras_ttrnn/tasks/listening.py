"""Find the words in a recording, with the C that a device would run."""

import ctypes
import itertools
import math
import os
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from keras_ttrnn import reporting
from keras_ttrnn.data.audio.mel import sound_blocks
from keras_ttrnn.data.schema import NO_DETECTOR, stream_of
from keras_ttrnn.export.c.lowered import Lowered
from keras_ttrnn.reporting import BaseReport
from keras_ttrnn.targets.c import compiler
from keras_ttrnn.tasks.predicting import Model, open_model

_FULL_SCALE = 32768
_PAUSE = 0.5  # Seconds.
_CALLER = """
int state_size(void) { return (int)sizeof(model_state); }

/* Takes samples until a word is heard, and returns how many it took. */
int hear(model_state *state, const int16_t *samples, int count, int *heard)
{
    int taken = 0;
    for (*heard = -1; taken < count && *heard < 0; ++taken) {
        *heard = model_listen(state, samples[taken]);
    }
    return taken;
}
"""


def listen(
    model: Model,
    file: str | os.PathLike[str],
    *,
    threshold: float | None = None,
    integer: bool = False,
    data: object = None,
) -> "Listening":
    """Run a model of recordings over one of any length, with no reset, and return what it hears.

    It compiles what `export_c` writes with `audio=True`, so it needs a C compiler.

    Args:
        model: One that `find` or `compare` trained on recordings, or its path.
        file: An audio file of up to three hours.
        threshold: The probability at which a word counts. Default: the one chosen in training.
        integer, data: As for `export_c`, to hear what a chip with no floating point would.
            They are checked as that export is.
    """
    model, task = open_model(model)
    schema, stream = task.schema, stream_of(model)
    if not (schema.front_end and stream and stream.detector):
        raise ValueError(NO_DETECTOR)
    if data is not None and not integer:
        raise ValueError("--data is what --integer is calibrated on. Give both, or neither.")
    if threshold is not None:
        if not 0 < threshold <= 1:
            raise ValueError(f"`threshold` must be above 0, and 1 at most. Received: {threshold!r}")
        stream = replace(stream, detector=replace(stream.detector, threshold=float(threshold)))
    blocks = sound_blocks(file, schema.front_end.rate)
    first = next(blocks)  # So that a bad file is named before the compiler runs.
    lowered = Lowered.of(model, data, is_for_a_chip=integer)
    written = lowered.program(integer, audio=schema.front_end, stream=stream)
    notes = list(lowered.checked(written)[1]) if integer else []
    library = compiler.load(written.source + _CALLER, {"model.h": written.header}, caches=True)
    state = (ctypes.c_int64 * math.ceil(library.state_size() / 8))()
    library.model_reset(state)
    events, position, heard = [], 0, ctypes.c_int()
    # A model of few clips learnt to answer after a word. Give it time for one that ends the file.
    pause = np.zeros(schema.has_few_clips * round(_PAUSE * schema.front_end.rate))
    for block in map(np.asarray, itertools.chain([first], blocks, [pause])):
        samples = np.rint(block * _FULL_SCALE).clip(-_FULL_SCALE, _FULL_SCALE - 1).astype(np.int16)
        while len(samples):
            taken = library.hear(state, samples.ctypes, len(samples), ctypes.byref(heard))
            samples, position = samples[taken:], position + taken
            if heard.value >= 0:
                time = position / schema.front_end.rate
                events.append({"time": round(time, 3), "class": schema.target.classes[heard.value]})
    assert stream.detector
    notes += [] if stream.is_endless else [stream.sentence()]
    seconds = (position - len(pause)) / schema.front_end.rate
    events = [event | {"time": min(event["time"], round(seconds, 3))} for event in events]
    return Listening(events, seconds, stream.detector.threshold, notes)


@dataclass(repr=False)
class Listening(BaseReport):
    """What `listen` heard."""

    events: list[dict[str, Any]]
    """For each: its `time`, in seconds from the start, and its `class`."""
    seconds: float
    """The length of the recording."""
    threshold: float
    notes: list[str]

    def blocks(self) -> list[reporting.Block]:
        rows = [[f"{event['time']:.2f}", str(event["class"])] for event in self.events]
        table = [reporting.table(["seconds", "heard"], rows, words=(1,))] if rows else []
        count = f"{len(rows):,} event{'s' * (len(rows) != 1)}"
        summary = f"{count} in {self.seconds:,.1f} s, at a threshold of {self.threshold:.3f}."
        return [*self.notes, *table, summary]

    def as_json(self) -> dict[str, object]:
        return dict(vars(self))

    def figure(self) -> "reporting.Figure":
        axes = reporting.new_axes()
        names = [reporting.plot_label(event["class"]) for event in self.events]
        axes.plot([event["time"] for event in self.events], names, "|", markersize=12)
        axes.set(xlim=(0, self.seconds), xlabel="seconds")
        return cast("reporting.Figure", axes.figure)
