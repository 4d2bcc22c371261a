"""Denoise speech with RNNoise's own signal processing, and any network in place of its own."""

import ctypes
import functools
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn.data.audio.decoding import SAMPLE_RATE, resampled
from keras_ttrnn.targets.c import compiler

Floats = NDArray[np.float32]

_RATE, _FRAME, _FEATURES, _BANDS = 48_000, 480, 42, 22
_FULL_SCALE = 32768

# RNNoise calls `compute_rnn` for each frame that is not silent. This one takes its place.
_NETWORK = f"""
#include <string.h>

float features[{_FEATURES}], gains[{_BANDS}];

void compute_rnn(void *state, float *gains_out, float *voice, const float *features_in)
{{
    memcpy(features, features_in, sizeof features);
    memcpy(gains_out, gains, sizeof gains);
}}
"""


class Denoiser:
    """RNNoise 0.1.1 without its network. It takes clips as `(clips, samples)`, at 16 kHz.

    Args:
        library: A shared library of its sources, with no symbol hidden, so that the dynamic linker
            can replace `compute_rnn`.
    """

    def __init__(self, library: Path) -> None:
        network = _network()
        self._features = np.ctypeslib.as_array(
            (ctypes.c_float * _FEATURES).in_dll(network, "features")
        )
        self._gains = np.ctypeslib.as_array((ctypes.c_float * _BANDS).in_dll(network, "gains"))
        self._library = ctypes.CDLL(str(library.resolve()))
        self._library.rnnoise_create.restype = ctypes.c_void_p

    def features(self, clips: Floats) -> Floats:
        """Return the network's inputs, as `(clips, frames, 42)`."""
        features = np.stack([self._run(clip, None)[0] for clip in clips])
        if np.isnan(features).any():
            raise ValueError("A frame is silent, or the library's `compute_rnn` is hidden.")
        return features

    def filtered(self, clips: Floats, gains: Floats | None = None) -> Floats:
        """Return the sound at 48 kHz. With no gains, it is only delayed and high-pass filtered."""
        each_gains = [None] * len(clips) if gains is None else list(gains)
        return np.stack([self._run(*each)[1] for each in zip(clips, each_gains, strict=True)])

    def _run(self, clip: Floats, gains: Floats | None) -> tuple[Floats, Floats]:
        samples = np.concatenate(list(resampled([_FULL_SCALE * clip], SAMPLE_RATE, _RATE)))
        frames = samples.reshape(-1, _FRAME)
        features = np.empty((len(frames), _FEATURES), np.float32)
        state = ctypes.c_void_p(self._library.rnnoise_create(None))
        for index, frame in enumerate(frames):
            self._features[:], self._gains[:] = np.nan, 1 if gains is None else gains[index]
            self._library.rnnoise_process_frame(state, frame.ctypes, frame.ctypes)
            features[index] = self._features
        self._library.rnnoise_destroy(state)
        return features, samples


@functools.cache
def _network() -> ctypes.CDLL:
    """Load it once: the linker binds every library to the first `compute_rnn` that it met."""
    opener = functools.partial(ctypes.CDLL, mode=ctypes.RTLD_GLOBAL)
    return cast(ctypes.CDLL, compiler.load(_NETWORK, {}, opener=opener))


def si_sdr(estimates: Floats, references: Floats) -> float:
    """Return the mean over clips of the scale-invariant signal-to-distortion ratio, in dB.

    It is that of Le Roux and others (2019).
    """
    scales = np.sum(estimates * references, 1) / np.sum(references**2, 1)
    targets = scales[:, None] * references
    ratios = np.sum(targets**2, 1) / np.sum((estimates - targets) ** 2, 1)
    return float(np.mean(10 * np.log10(ratios)))
