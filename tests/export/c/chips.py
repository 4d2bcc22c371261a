"""Run programs on the emulated boards of `examples/keyword_spotting`."""

import dataclasses
import importlib
import sys

import numpy as np
import pytest

from keras_ttrnn.export.c.lowered import Lowered, analysis_of
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.maths.graph.interpreter import evaluate
from keras_ttrnn.maths.graph.nodes import Type
from tests.paths import ROOT
from tests.speaker import voices

EXAMPLE = ROOT / "examples" / "keyword_spotting"
sys.path.append(str(EXAMPLE))
boards = importlib.import_module("boards")

needs_boards = pytest.mark.skipif(
    not all(board.is_installed for board in boards.BOARDS.values()), reason=boards.INSTALL
)


def write(model, x, folder, is_integer=True, audio=None, is_int8=False, stem="model", carry=None):
    lowered = Lowered.of(model, ExportData(x), carry, is_for_a_chip=True)
    written = lowered.program(is_integer, stem, bool(is_int8), audio)
    (folder / f"{stem}.h").write_text(written.header)
    (folder / f"{stem}.c").write_text(written.source)
    return written


def devices_for(written):
    """RISC-V's compiler comes with no C library, which floats need."""
    return [name for name in boards.BOARDS if written.integers or name.startswith("cortex")]


def frames_for(written, sequence):
    frames = sequence.reshape(-1, written.graph.input.size)
    if written.graph.input.type is Type.ID:
        return frames.astype(np.int32)
    return written.integers.inputs[0].integers(frames) if written.integers else np.float32(frames)


def interpreted(written, frames):
    x = written.graph.input
    return evaluate(written.graph.output, {x: frames if x.clock else frames[..., 0, :]})


def measure(device, written, folder, sequence, audio=None, *flags):
    """The sequence is repeated to the usual length. A forecast's step includes its output."""
    x, clock, steps = (
        frames_for(written, sequence),
        written.graph.output.clock,
        written.graph.usual_steps,
    )
    x = np.resize(x, (steps, x.shape[1]))
    if audio:
        analysis = analysis_of(audio)
        count = analysis.frame_length + (steps - 1) * analysis.frame_step
        x = np.resize(np.rint(voices.speech(1, 1.0) * 32768).astype(np.int16), count)
    rows = clock.steps(steps) if clock else 1
    cost = boards.measure(boards.BOARDS[device], folder / "model.c", x, steps, rows, *flags)
    return dataclasses.replace(cost, instructions=cost.instructions * (written.graph.window or 1))
