"""From 16-bit samples to the log mel frames of `audio.clips`, or those of `audio.speech`."""

import string

import numpy as np

from keras_ttrnn.audio import mel, speech
from keras_ttrnn.c import syntax
from keras_ttrnn.c.library import Library
from keras_ttrnn.export.c.interface import Code, Interface

_FULL_SCALE = 32768

# The transform's length is `parts` times a power of two: each part takes every parts-th sample.
_POWER = """\
/* Multiplies z by exp(-2 pi i turn / $length). */
static inline void rotate(const float *z, int turn, float *product)
{
    const float c = $cosines[turn], s = $cosines[(turn + $length / 4) % $length];
    product[0] = z[0] * c - z[1] * s;
    product[1] = z[0] * s + z[1] * c;
}

/* The power in each mel band of one frame. */
static void mel_power(const int16_t *samples, float *power)
{
    float z[$parts][$size][2];
    int32_t total = 0;
    for (int i = 0; i < $frame_length; ++i) {
        total += samples[i];
    }
    const float mean = (float)total / $frame_length.0f;

    /* An FFT of each interleaved part of the frame, which starts in bit-reversed order. */
    for (int part = 0; part < $parts; ++part) {
        for (int i = 0, reversed = 0; i < $size; ++i) {
            const int at = i * $parts + part;
            const int is_real = at < $frame_length;
            z[part][reversed][0] = is_real ? ((float)samples[at] - mean) * $taper[at] : 0.0f;
            z[part][reversed][1] = 0.0f;
            int bit = $size / 2;
            for (; reversed & bit; bit /= 2) {
                reversed ^= bit;
            }
            reversed |= bit;
        }
        for (int half = 1; half < $size; half *= 2) {
            for (int start = 0; start < $size; start += 2 * half) {
                for (int i = 0; i < half; ++i) {
                    float *const even = z[part][start + i], *const odd = z[part][start + i + half];
                    float turned[2];
                    rotate(odd, i * ($length / 2 / half), turned);
                    for (int k = 0; k < 2; ++k) {
                        odd[k] = even[k] - turned[k];
                        even[k] += turned[k];
                    }
                }
            }
        }
    }

    const float *weight = $weights;
    for (int band = 0; band < $bands; ++band) {
        power[band] = 0.0f;
        for (int bin = $first[band]; bin < $stop[band]; ++bin) {
            float real = 0.0f, imaginary = 0.0f;
            for (int part = 0; part < $parts; ++part) {
                float turned[2];
                rotate(z[part][bin % $size], part * bin % $length, turned);
                real += turned[0];
                imaginary += turned[1];
            }
            power[band] += *weight++ * (real * real + imaginary * imaginary);
        }
    }
}"""

_CLIP = """\
int frames_made = 0;
for (int start = 0; start <= count - $frame_length; start += $frame_step) {
    float *const frame = frames + $bands * frames_made++;
    mel_power(samples + start, frame);
    for (int band = 0; band < $bands; ++band) {
        frame[band] = logf(frame[band] + $floor);
    }
}
return frames_made;"""

_FEED = """\
for (int i = 0; i < count; ++i) {
    state->samples[state->held++] = samples[i];
    if (state->held == $frame_length) {
        float frame[$bands];
        ${prefix}_log_mels(state->samples, $frame_length, frame);
        ${prefix}_step(state, frame);
        state->held = $overlap;
        memmove(state->samples, state->samples + $frame_step, sizeof(int16_t[$overlap]));
    }
}"""

_LEVEL = """\
static float energy(const float *frames, int t)
{
    float sum = 0.0f;
    for (int band = 0; band < $bands; ++band) {
        sum += frames[$bands * t + band] * $widths[band];
    }
    return sum;
}

/* The mean energy of the speech, or zero if there is none. */
static float speech_level(const float *frames, int count)
{
    float loudest[$loud_frames] = {0};
    for (int t = 0; t < count; ++t) {
        float value = energy(frames, t);
        for (int i = 0; i < $loud_frames; ++i) {
            const float lower = minimum(loudest[i], value);
            loudest[i] = maximum(loudest[i], value);
            value = lower;
        }
    }
    const float loud = loudest[count / 4 < $loud_frames ? count / 4 : $loud_frames - 1];
    int steady = 0;
    for (int t = 0; t < count; ++t) {
        steady += loud < 3.0f * energy(frames, t);
    }
    if (count < $min_frames || loud < $inaudible || (loud < $faint && 2 * steady > count)) {
        return 0.0f;
    }
    float level = loud;
    for (int pass = 0; pass < 8; ++pass) {
        float sum = 0.0f, active = 0.0f;
        for (int t = 0; t < count; ++t) {
            const float value = minimum(energy(frames, t), 4.0f * loud);
            if (value > level * $active_share) {
                sum += value;
                active += 1.0f;
            }
        }
        level = sum / active;
    }
    return level;
}"""

_SPEECH = """\
int all = 0, kept = 0;
for (int start = 0; start <= count - $frame_length; start += $frame_step) {
    mel_power(samples + start, frames + $bands * all++);
}
const float level = speech_level(frames, all);
/* A frame is kept if one within $margin of it is speech. `ahead` is not yet overwritten. */
for (int ahead = 0, until = -1; level > 0.0f && ahead < all + $margin; ++ahead) {
    const int t = ahead - $margin;
    if (ahead < all && energy(frames, ahead) > level * $pause_share) {
        until = ahead + $margin;
    }
    if (t >= 0 && t <= until) {
        for (int band = 0; band < $bands; ++band) {
            const float power = frames[$bands * t + band] * ($wanted_level / level);
            frames[$bands * kept + band] = logf(power + $floor);
        }
        ++kept;
    }
}
return kept;"""


def code(
    audio: mel.Analysis | speech.FeatureSettings, api: Interface, library: Library, streams: bool
) -> Code:
    is_speech = isinstance(audio, speech.FeatureSettings)
    analysis = audio.analysis if isinstance(audio, speech.FeatureSettings) else audio
    values = _spectrum_values(analysis, library) | {"prefix": api.prefix}
    if isinstance(audio, speech.FeatureSettings):
        values |= _speech_values(audio, library)

    def filled(template: str) -> str:
        return string.Template(template).substitute(values)

    length, step, macro = analysis.frame_length, analysis.frame_step, api.prefix.upper()
    head = f"int {api.prefix}_log_mels(const int16_t *samples, int count, float *frames)"
    about = "It brings a whole recording to one level and drops its pauses. " * is_speech
    functions = [filled(_POWER), *([filled(_LEVEL)] if is_speech else [])]
    functions += [syntax.function(head, [filled(_SPEECH if is_speech else _CLIP)])]
    declarations = [
        f"/* The frames that `count` samples can give. */\n#define {macro}_FRAMES(count) "
        f"((count) < {length} ? 0 : ((count) - {length}) / {step} + 1)",
        f"/* Turns mono samples at 16 kHz into frames, and returns how many.\n * {about}"
        f"`frames` needs room for {macro}_FRAMES(count). */\n{head};",
    ]
    scratch = 4 * (2 * analysis.fft_length + analysis.bands)
    if is_speech or not streams:
        return Code(functions, [], 0, scratch, declarations)
    head = f"void {api.prefix}_feed({api.prefix}_state *state, const int16_t *samples, int count)"
    functions += [syntax.function(head, [filled(_FEED)])]
    declarations += [f"/* Takes any number of samples, and a step for each frame. */\n{head};"]
    state = [f"int16_t samples[{length}];", "int held;"]
    return Code(functions, state, 2 * length + 4, scratch, declarations)


def _spectrum_values(analysis: mel.Analysis, library: Library) -> dict[str, object]:
    length, (taper, filters, _) = analysis.fft_length, mel.weights(analysis)
    size = length & -length
    if size < 4:
        raise ValueError(f"The front end needs a frame length that 4 divides. Received: {length}")
    bins = [np.flatnonzero(band) for band in filters.T]
    arrays = {
        "cosines": np.cos(2 * np.pi * np.arange(length) / length).astype(np.float32),
        "taper": taper / _FULL_SCALE,
        "weights": filters.T[filters.T != 0],
        "first": np.array([each[0] for each in bins], np.int32),
        "stop": np.array([each[-1] + 1 for each in bins], np.int32),
    }
    return {
        **vars(analysis),
        **{name: library.array(f"mel_{name}", values) for name, values in arrays.items()},
        **{"length": length, "size": size, "parts": length // size},
        "overlap": analysis.frame_length - analysis.frame_step,
        "floor": syntax.literal(mel.POWER_FLOOR),
    }


def _speech_values(settings: speech.FeatureSettings, library: Library) -> dict[str, object]:
    decibels = {
        "inaudible": speech.INAUDIBLE_DB,
        "faint": speech.FAINT_DB,
        "pause_share": -settings.pause_db,
        "wanted_level": settings.level_db,
    }
    return {
        **{name: syntax.literal(10 ** (value / 10)) for name, value in decibels.items()},
        "widths": library.array("mel_widths", mel.weights(settings.analysis)[2].astype(np.float32)),
        "active_share": syntax.literal(speech.ACTIVE_SHARE),
        "loud_frames": speech.LOUD_FRAMES,
        "min_frames": speech.MIN_FRAMES,
        "margin": int(settings.pause_margin),
    }
