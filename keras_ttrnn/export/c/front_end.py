"""From 16-bit samples to the log mel frames of `audio.mel`, or those of `audio.speech`.

The code is in `fixed/`. This gives it its tables, and its functions their public names.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_ttrnn.data.audio import mel, speech
from keras_ttrnn.export.c.interface import Code, Interface
from keras_ttrnn.maths.graph.integers.forms import Form
from keras_ttrnn.targets.c import fixed, syntax
from keras_ttrnn.targets.c.library import Library

FrontEnd = mel.Analysis | speech.FeatureSettings

_LEVEL_SCALE = 2**-10
_FULL_SCALE = 32768
_RAISE = 30
_DECIBEL = math.log(10) / 10


@dataclass(frozen=True)
class _Arithmetic:
    """How `sound_floats.h` or `sound_integers.h` holds each kind of number."""

    is_integer: bool

    def of(self, values: Any, one: float, kind: type) -> Any:
        if not self.is_integer:
            return np.asarray(values, np.float32)
        return np.minimum(np.rint(np.multiply(values, one)), np.iinfo(kind).max).astype(kind)

    def fractions(self, values: Any) -> Any:
        return self.of(values, _FULL_SCALE, np.int16)

    def levels(self, values: Any) -> Any:
        return self.of(values, 1 / _LEVEL_SCALE, np.int32)


def analysis_of(audio: FrontEnd) -> mel.Analysis:
    return audio if isinstance(audio, mel.Analysis) else audio.analysis


def code(
    audio: FrontEnd, api: Interface, library: Library, form: Form | None, streams: bool
) -> Code:
    """`form` is that of the frames of a model in integers."""
    analysis, numbers = analysis_of(audio), _Arithmetic(form is not None)
    is_speech = isinstance(audio, speech.FeatureSettings)
    parts = [_spectrum_tables(analysis, numbers, library, has_floor=not is_speech)]
    body = fixed.paragraphs(__package__, "fixed/spectrum.h")
    call = "log_mel_frames(samples, count, frames)"
    if isinstance(audio, speech.FeatureSettings):
        parts.append(_speech_tables(audio, numbers, library))
        body += fixed.paragraphs(__package__, "fixed/speech.h")
        call = f"keep_speech(frames, {call})"
    if form is not None:
        zeros = np.clip(form.zero, -100, 100)
        shifts = np.clip(np.log2(form.scale / _LEVEL_SCALE) + 8, 0, 30)
        library.array("input_zeros", numbers.levels(zeros), is_named=True)
        library.array("input_shifts", shifts.astype(np.int8), is_named=True)
        call = f"as_inputs(frames, {call})"
    file = f"fixed/sound_{'integers' if numbers.is_integer else 'floats'}.h"
    parts += [*fixed.paragraphs(__package__, file, "\n".join([*body, call])), *body]

    length, step, macro = analysis.frame_length, analysis.frame_step, api.macro
    head = f"int {api.prefix}_log_mels(const int16_t *samples, int count, {api.number} *frames)"
    about = "It brings a whole recording to one level and drops its pauses. " * is_speech
    parts.append(syntax.function(head, [f"return {call};"]))
    declarations = [
        f"/* Samples a second. */\n#define {macro}_SAMPLE_RATE {analysis.rate}",
        f"/* The frames that `count` samples can give. */\n#define {macro}_FRAMES(count) "
        f"((count) < {length} ? 0 : ((count) - {length}) / {step} + 1)",
        f"/* Turns mono samples into frames, and returns how many.\n * {about}"
        f"`frames` needs room for {macro}_FRAMES(count). */\n{head};",
    ]
    size, pieces = analysis.fft_length, {"front end": 1.0, "speech": is_speech}
    bins = len(_bins(analysis)) * size // (size & -size)
    work = {"butterfly": size * math.log2(size & -size) / 4, "bin": bins, "band": analysis.bands}
    work["speech band"] = analysis.bands * is_speech
    whole = Code(parts, [], 0, 4 * size, declarations, pieces=pieces, work=work)
    if is_speech or not streams:
        return whole
    head = f"void {api.prefix}_feed({api.prefix}_state *state, const int16_t *samples, int count)"
    parts += [
        _take(api),
        syntax.function(head, [syntax.loop("i", "count", ["take(state, samples[i]);"])]),
    ]
    declarations += [f"/* Takes any number of samples, and a step for each frame. */\n{head};"]
    state = [f"int16_t samples[{length}];", "int held;"]
    return replace(whole, state=state, state_bytes=2 * length + 4)


def _take(api: Interface) -> str:
    older = "state->samples[i] = state->samples[i + FRAME_STEP];"
    lines = [
        "stored frame[BANDS];",
        "state->samples[state->held++] = sample;",
        syntax.block("if (state->held < FRAME_LENGTH)", ["return 0;"]),
        f"{api.prefix}_log_mels(state->samples, FRAME_LENGTH, frame);",
        f"{api.prefix}_step(state, frame);",
        "state->held = FRAME_LENGTH - FRAME_STEP;",
        syntax.loop("i", "state->held", [older]),
        "return 1;",
    ]
    head = f"static int take({api.prefix}_state *state, int16_t sample)"
    return f"/* Returns whether the sample ended a frame. */\n{syntax.function(head, lines)}"


def _bins(analysis: mel.Analysis) -> Any:
    """Return those that some band takes. Band b rises from b to b + 1, and falls to b + 2."""
    places = mel.places(analysis)
    return np.flatnonzero((places >= 0) & (places < analysis.bands + 1))


def _spectrum_tables(
    analysis: mel.Analysis, numbers: _Arithmetic, library: Library, has_floor: bool
) -> str:
    length = analysis.fft_length
    if length % 4:
        raise ValueError(f"The front end needs a frame length that 4 divides. Received: {length}")
    places, bins = mel.places(analysis), _bins(analysis)
    stops = bins[0] + np.searchsorted(places[bins], np.arange(analysis.bands + 1) + 1)
    amplitude = 2 ** (14 - (analysis.frame_length - 1).bit_length())
    share, unit = (255, 255 * (amplitude / 16) ** 2) if numbers.is_integer else (1, 1)
    units = 4 * unit * _FULL_SCALE**2 * mel.hertz(analysis)  # What a mel power of 1 adds up to.
    floors = units * (mel.POWER_FLOOR if has_floor else math.exp(-_RAISE))
    tables = {
        "cosines": numbers.fractions(np.cos(2 * np.pi * np.arange(length) / length)),
        "taper": numbers.fractions(mel.weights(analysis)[0]),
        "shares": numbers.of(places[bins] % 1, share, np.uint8),
        "stops": stops.astype(np.int16),
        "floors": numbers.of(floors, 1, np.uint32),
        "gains": numbers.levels(-np.log(units)),
    }
    for name, values in tables.items():
        library.array(f"mel_{name}", values, is_named=True)
    part = (length & -length) // 2
    sizes = {"FRAME_LENGTH": analysis.frame_length, "FRAME_STEP": analysis.frame_step}
    sizes |= {"FFT_LENGTH": length, "PART": part, "PAIRS": length // part // 2}
    sizes |= {"BANDS": analysis.bands, "FIRST_BIN": int(bins[0]), "WHOLE_SHARE": share}
    return syntax.defines(sizes | ({"AMPLITUDE_OF_ONE": amplitude} if numbers.is_integer else {}))


def _speech_tables(settings: speech.FeatureSettings, numbers: _Arithmetic, library: Library) -> str:
    widths = numbers.levels(np.log(mel.weights(settings.analysis)[2]) + _RAISE)
    library.array("speech_widths", widths, is_named=True)
    levels = {
        "RAISE": _RAISE,
        "INAUDIBLE": speech.INAUDIBLE_DB * _DECIBEL + _RAISE,
        "FAINT": speech.FAINT_DB * _DECIBEL + _RAISE,
        "WANTED": settings.level_db * _DECIBEL + _RAISE,
        "FLOOR": math.log(mel.POWER_FLOOR) + _RAISE,
        "PAUSE": -settings.pause_db * _DECIBEL,
        "ACTIVE": math.log(speech.ACTIVE_SHARE),
        "STEADY": math.log(speech.STEADY_RATIO),
        "CLICK": math.log(speech.CLICK_RATIO),
    }
    counts = {"LOUD_FRAMES": speech.LOUD_FRAMES, "MIN_FRAMES": speech.MIN_FRAMES}
    counts |= {"MARGIN": int(settings.pause_margin)}
    return syntax.defines({name: numbers.levels(x).item() for name, x in levels.items()} | counts)
