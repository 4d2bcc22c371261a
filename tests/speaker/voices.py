"""Made-up speech: a buzz at the speaker's pitch through their resonances, in syllables."""

import numpy as np
import scipy.signal
import soundfile

RATE = 16_000


def speech(speaker, seconds=2.0, take=0):
    voice, noise = np.random.default_rng(speaker), np.random.default_rng([speaker, take, 1])
    t = np.arange(int(seconds * RATE)) / RATE
    pitch = voice.uniform(90, 260) * (1 + 0.05 * np.sin(3 * t + take))
    signal = np.cumsum(pitch) / RATE % 1 - 0.5 + 0.1 * noise.normal(size=len(t))
    peaks = (scipy.signal.iirpeak(hz, 5, RATE) for hz in voice.uniform(300, 5000, 3))
    signal = sum(scipy.signal.lfilter(*peak, signal) for peak in peaks) * (1.3 + np.sin(25 * t))
    return (0.5 * signal / np.abs(signal).max()).astype("float32")


def write(path, samples, rate=RATE, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    with soundfile.SoundFile(path, "w", rate, (*samples.shape, 1)[1], **options) as file:
        for start in range(0, len(samples), RATE):  # The Ogg encoder crashes on long blocks.
            file.write(samples[start : start + RATE])
    return path


def corpus(folder, speakers, takes=3, seconds=2.0):
    for speaker in speakers:
        for take in range(takes):
            write(folder / f"s{speaker}" / f"{take}.flac", speech(speaker, seconds, take))
    return folder
