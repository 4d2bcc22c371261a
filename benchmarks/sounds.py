"""Inputs for the published models, made from recordings."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from keras_ttrnn.data.audio.decoding import SAMPLE_RATE, load_audio

_HOP, _CONTEXT = 512, 64  # Silero's wrapper puts the end of each chunk before the next.
_BABBLERS = 6


def noisy_speech(paths: Sequence[Path], seconds: float, seed: int) -> Any:
    """Return one stream of utterances and pauses. Its level and its noise change with each."""
    rng, pieces, count = np.random.default_rng(seed), [], round(seconds * SAMPLE_RATE)
    voices = [load_audio(paths[index]) for index in rng.integers(len(paths), size=8 * _BABBLERS)]
    for speech in _utterances(paths, rng):
        pauses = (rng.uniform(0.1, 1.5, 2) * SAMPLE_RATE).astype(int)
        noise = _noise(len(speech) + pauses.sum(), voices, rng)
        level = speech.std() * 10 ** (-rng.uniform(0, 40) / 20)
        piece = np.pad(speech, pauses) + level * noise / noise.std()
        pieces.append(np.float32(piece * 10 ** (rng.uniform(-25, 0) / 20) / abs(piece).max()))
        if (count := count - len(piece)) <= 0:
            break
    return np.concatenate(pieces)[: round(seconds * SAMPLE_RATE)]


def noisy_clips(
    paths: Sequence[Path], ratios: Sequence[float], seconds: int, seed: int
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return a clip of speech for each signal-to-noise ratio, in dB, and the same with noise."""
    rng, count, pairs = np.random.default_rng(seed), seconds * SAMPLE_RATE, []
    voices = [load_audio(paths[index]) for index in rng.integers(len(paths), size=8 * _BABBLERS)]
    for ratio, index in zip(ratios, itertools.cycle(rng.permutation(len(paths)))):
        whole = load_audio(paths[index])
        speech = np.resize(np.roll(whole, rng.integers(len(whole))), count)
        noise = _noise(count, voices, rng)
        noisy = speech + speech.std() * 10 ** (-ratio / 20) * noise / noise.std()
        level = 10 ** (rng.uniform(-25, 0) / 20) / abs(noisy).max()
        pairs.append(np.float32(level * np.stack([speech, noisy])))
    clean, noisy = np.stack(pairs, 1)
    return clean, noisy


def silero_chunks(samples: Any) -> Any:
    """Return `(steps, 576)`, as Silero's wrapper gives them to the model."""
    padded = np.pad(samples, (_CONTEXT, 0))
    return np.lib.stride_tricks.sliding_window_view(padded, _CONTEXT + _HOP)[::_HOP]


def precise_windows(samples: Any) -> Any:
    """Return `(windows, 29, 13)`: the cepstra that Mycroft Precise reads, 20 times a second."""
    hop = SAMPLE_RATE // 20
    frames = np.lib.stride_tricks.sliding_window_view(samples, 2 * hop)[::hop]
    power = abs(np.fft.rfft(frames, 512)) ** 2 / 512
    mels = np.linspace(0, math.log1p(SAMPLE_RATE / 700), 22)
    edges, bins = (700 * np.expm1(mels) * 257 / SAMPLE_RATE).astype(int), np.arange(257)
    bank = [np.interp(bins, edges[band : band + 3], [0, 1, 0]) for band in range(20)]
    tiny = np.finfo(float).eps
    cepstra = fft.dct(np.log(np.maximum(power @ np.transpose(bank), tiny)), norm="ortho")[:, :13]
    cepstra[:, 0] = np.log(np.maximum(power.sum(1), tiny))
    return np.lib.stride_tricks.sliding_window_view(np.float32(cepstra), 29, 0).swapaxes(1, 2)


def _utterances(paths: Sequence[Path], rng: Any) -> Iterator[Any]:
    while True:
        for index in rng.permutation(len(paths)):
            yield load_audio(paths[index])[: round(rng.uniform(2, 10) * SAMPLE_RATE)]


def _noise(count: int, voices: Sequence[Any], rng: Any) -> Any:
    """One in four is babble, and the others lie between white and brown."""
    if rng.random() < 0.25:
        chosen = (voices[index] for index in rng.choice(len(voices), _BABBLERS, replace=False))
        return sum(np.resize(np.roll(x, rng.integers(len(x))), count) / x.std() for x in chosen)
    size = fft.next_fast_len(count)
    spectrum = np.fft.rfft(rng.standard_normal(size))
    hertz = np.maximum(np.fft.rfftfreq(size, 1 / SAMPLE_RATE), 50)
    return np.fft.irfft(spectrum * hertz ** -rng.uniform(0, 1), size)[:count]
