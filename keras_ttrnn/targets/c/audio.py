"""Add a front end, from samples to log mel frames, and a detector, from scores to events.

Their code is in `fixed/`. This module gives that code its tables, and its public names.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keras_ttrnn.targets.c import syntax
from keras_ttrnn.targets.c.program import CProgram

_FULL_SCALE = 32768
_LEVEL_ONE = 2**10  # In `sound_integers.h`, the integer that stands for a logarithm of 1.
_RAISE = 30  # Added to the logarithms in `speech.h`, so that every power that matters is over 1.

_TAKE = """\
/* Returns whether the sample ended a frame. */
static int take({0}_state *state, int16_t sample)
{{
    stored frame[BANDS];
    state->samples[state->held++] = sample;
    if (state->held < FRAME_LENGTH) {{
        return 0;
    }}
    {0}_log_mels(state->samples, FRAME_LENGTH, frame);
    {0}_step(state, frame);
    state->held = FRAME_LENGTH - FRAME_STEP;
    for (int i = 0; i < state->held; ++i) {{
        state->samples[i] = state->samples[i + FRAME_STEP];
    }}
    return 1;
}}"""


class SpeechRule(NamedTuple):
    """The constants of `speech.h`, by their names there.

    Attributes:
        widths: Each band's share of a frame's mean square.
        levels, ratios: The natural logarithms of powers, and of ratios between powers.
    """

    widths: NDArray[np.floating]
    levels: Mapping[str, float]
    ratios: Mapping[str, float]
    counts: Mapping[str, int]


class MelBank(NamedTuple):
    """How samples become log mel frames.

    Attributes:
        taper: The window that a frame's samples are multiplied by.
        places: Where each bin of the FFT lies on the mel scale, on which band b peaks at b + 1.
        areas: The area of each band's triangle, in hertz.
        speech: For a speaker encoder, how to set an utterance's level and drop its pauses.
    """

    rate: int
    frame_step: int
    fft_length: int
    taper: NDArray[np.floating]
    places: NDArray[np.floating]
    areas: NDArray[np.floating]
    power_floor: float
    speech: SpeechRule | None


def add_front_end(program: CProgram, bank: MelBank) -> None:
    """Add `log_mels`, and for a model that streams, `feed`."""
    api, length, step, size = program.api, len(bank.taper), bank.frame_step, bank.fft_length
    if size % 4:
        raise ValueError(f"The front end needs a frame length that 4 divides. Received: {size}")
    bands, is_speech = len(bank.areas), bool(bank.speech)
    bins = np.flatnonzero((bank.places >= 0) & (bank.places < bands + 1))  # Those in some band.
    _add_spectrum_tables(program, bank, bins)
    code, call = syntax.fixed_parts("spectrum.h"), "log_mel_frames(samples, count, frames)"
    if bank.speech:
        _add_speech_tables(program, bank.speech)
        code, call = code + syntax.fixed_parts("speech.h"), f"keep_speech(frames, {call})"
    if program.integers:
        form = program.integers.inputs[0]
        zeros = _levels(program, np.clip(form.zero, -100, 100))
        shifts = np.clip(np.log2(form.scale * _LEVEL_ONE) + 8, 0, 30).astype(np.int8)
        program.library.named_arrays(input_zeros=zeros, input_shifts=shifts)
        call = f"as_inputs(frames, {call})"
    arithmetic = "sound_integers.h" if program.integers else "sound_floats.h"
    program.functions += [*syntax.fixed_parts(arithmetic, used_by=[*code, call]), *code]

    program.define("SAMPLE_RATE", bank.rate, "Samples a second.")
    program.declarations.append(
        f"/* The frames that `count` samples can give. */\n#define {api.macro}_FRAMES(count) "
        f"((count) < {length} ? 0 : ((count) - {length}) / {step} + 1)"
    )
    about = "It brings a whole recording to one level and drops its pauses. " * is_speech
    program.add_public(
        f"int {api.prefix}_log_mels(const int16_t *samples, int count, {api.number} *frames)",
        [f"return {call};"],
        f"Turns mono samples into frames, and returns how many. {about}"
        f"`frames` needs room for {api.macro}_FRAMES(count).",
    )
    program.scratch_bytes = max(program.scratch_bytes, 4 * size)
    program.pieces |= {"front end": 1, "speech": is_speech}
    program.front_end_work = {
        "butterfly": size * math.log2(size & -size) / 4,
        "bin": len(bins) * size // (size & -size),
        "band": bands,
        "speech band": bands * is_speech,
    }
    if program.streams and not is_speech:
        program.state += [f"int16_t samples[{length}];", "int held;"]
        program.state_bytes += 2 * length + 4
        program.functions.append(_TAKE.format(api.prefix))
        program.add_public(
            f"void {api.prefix}_feed({api.prefix}_state *state, const int16_t *samples, int count)",
            [syntax.loop("i", "count", ["take(state, samples[i]);"])],
            "Takes any number of samples, and a step for each frame.",
        )


def add_detector(
    program: CProgram, words: Sequence[int], threshold: float, hold: int, rest: int
) -> None:
    """Add `detect`, and after a front end, `listen`. `fixed/detector.h` has the rule."""
    name, macro = program.api.prefix, program.api.macro
    if program.integers:
        threshold = int(program.integers.outputs[0].integers(threshold).max())
    program.library.named_arrays(detector_words=np.array(words, np.int16))
    members = ["int leader, run, heard, rest;"]
    program.types.append(f"{syntax.block('typedef struct', members)} {name}_detector;")
    program.state.append(f"{name}_detector detector;")
    program.state_bytes += 16
    program.pieces["detector"] = 1
    program.functions += [
        syntax.defines({"WORDS": len(words), "HOLD": hold, "REST": rest}),
        f"typedef {program.api.number} score;\ntypedef {name}_detector detector;",
        *syntax.fixed_parts("detector.h"),
    ]
    program.declarations.append(
        f"/* The output at which a word counts. Raise it for fewer false alarms. */\n"
        f"#ifndef {macro}_THRESHOLD\n#define {macro}_THRESHOLD {syntax.literal(threshold)}\n#endif"
    )
    lines = [
        f"score scores[{macro}_OUTPUTS];",
        f"{name}_output(state, scores);",
        f"return detect(&state->detector, scores, {macro}_THRESHOLD);",
    ]
    about = "Call it after each step. Returns the class that was just heard, or -1."
    program.add_public(f"int {name}_detect({name}_state *state)", lines, about)
    if "front end" in program.pieces:
        program.add_public(
            f"int {name}_listen({name}_state *state, int16_t sample)",
            [f"return take(state, sample) ? {name}_detect(state) : -1;"],
            "Takes the next sample, and returns the same.",
        )


def _add_spectrum_tables(program: CProgram, bank: MelBank, bins: NDArray[np.intp]) -> None:
    length, size, bands = len(bank.taper), bank.fft_length, len(bank.areas)
    places, amplitude = bank.places[bins], 2 ** (14 - (length - 1).bit_length())
    share, unit = (255, 255 * (amplitude / 16) ** 2) if program.integers else (1, 1)
    units = 4 * unit * _FULL_SCALE**2 * bank.areas  # What a mel power of 1 adds up to.
    floors = units * (math.exp(-_RAISE) if bank.speech else bank.power_floor)
    cosines = np.cos(2 * np.pi * np.arange(size) / size)
    program.library.named_arrays(
        mel_cosines=_stored(program, cosines, _FULL_SCALE, np.int16),
        mel_taper=_stored(program, bank.taper, _FULL_SCALE, np.int16),
        mel_shares=_stored(program, places % 1, share, np.uint8),
        mel_stops=(bins[0] + np.searchsorted(places, np.arange(bands + 1) + 1)).astype(np.int16),
        mel_floors=_stored(program, floors, 1, np.uint32),
        mel_gains=_levels(program, -np.log(units)),
    )
    part = (size & -size) // 2
    sizes = {"FRAME_LENGTH": length, "FRAME_STEP": bank.frame_step}
    sizes |= {"FFT_LENGTH": size, "PART": part, "PAIRS": size // part // 2}
    sizes |= {"BANDS": bands, "FIRST_BIN": int(bins[0]), "WHOLE_SHARE": share}
    sizes |= {"AMPLITUDE_OF_ONE": amplitude} if program.integers else {}
    program.functions.append(syntax.defines(sizes))


def _add_speech_tables(program: CProgram, rule: SpeechRule) -> None:
    program.library.named_arrays(speech_widths=_levels(program, np.log(rule.widths) + _RAISE))
    raised = {name: level + _RAISE for name, level in rule.levels.items()}
    logarithms = {"RAISE": _RAISE, **raised, **rule.ratios}
    constants = {name: _levels(program, value).item() for name, value in logarithms.items()}
    program.functions.append(syntax.defines({**constants, **rule.counts}))


def _levels(program: CProgram, logarithms: ArrayLike) -> syntax.Numbers:
    return _stored(program, logarithms, _LEVEL_ONE, np.int32)


def _stored(
    program: CProgram, values: ArrayLike, one: int, kind: type[np.integer]
) -> syntax.Numbers:
    """Return floats, or for a program without floats, integers in which `one` stands for 1."""
    if not program.integers:
        return np.asarray(values, np.float32)
    return np.asarray(np.minimum(np.rint(np.multiply(values, one)), np.iinfo(kind).max), kind)
