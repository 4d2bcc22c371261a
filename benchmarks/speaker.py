"""The speaker pipeline's speed beside training, and memory for a large corpus and a long file.

python -m benchmarks.speaker LibriSpeech/dev-other
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np

from keras_ttrnn import extras
from keras_ttrnn.cli.bench.suites import peak_mb
from keras_ttrnn.data.audio.decoding import SAMPLE_RATE
from keras_ttrnn.progress import race
from keras_ttrnn.speaker import embed, ge2e_batches, load_audio
from keras_ttrnn.speaker.corpus import find_recordings
from keras_ttrnn.speaker.training import EncoderRecipe, SpeakerData, compile_encoder, new_encoder

_BATCHES = 20


def speed(folder: Path) -> str:
    recipe = EncoderRecipe()
    data = SpeakerData.load(folder, None, recipe)
    encoder, batches = new_encoder(data, recipe), iter(data.batches(recipe))
    compile_encoder(encoder, data, recipe)
    batch = next(batches)
    rivals = {
        "pipeline": lambda: [next(batches) for _ in range(5 * _BATCHES)],
        "training": lambda: [encoder.train_on_batch(*batch) for _ in range(_BATCHES)],
    }
    timings = race(rivals, seconds=5)
    making, training = timings["pipeline"].ms / (5 * _BATCHES), timings["training"].ms / _BATCHES
    return (
        f"A batch: {making:.1f} ms to make, {training:.0f} to train on: {training / making:.1f}x."
    )


def memory(folder: Path) -> str:
    """Measure a tenth of the recordings and then all, each in a new process with an empty cache."""
    peaks = []
    for stride in (10, 1):
        with tempfile.TemporaryDirectory() as scratch:
            for number, recording in enumerate(list(find_recordings(folder)[0])[::stride]):
                copy = Path(scratch, "audio", recording.speaker, f"{number}.wav")
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(recording.name, copy)
            peaks.append(peak_mb(_draw_batches, Path(scratch)))
    return f"Peak memory above the imports: {peaks[0]:.0f} MB, and {peaks[1]:.0f} MB at 10x."


def long_file(folder: Path) -> str:
    """Embed one recording, repeated to fill six minutes and then an hour."""
    speech, peaks = load_audio(next(iter(find_recordings(folder)[0])).name), []
    write = extras.require("soundfile", "speaker").write
    with tempfile.TemporaryDirectory() as scratch:
        for minutes in (6, 60):
            path = Path(scratch, f"{minutes}.wav")
            write(path, np.resize(speech, 60 * minutes * SAMPLE_RATE), SAMPLE_RATE)
            peaks.append(peak_mb(embed, [path]))
    return f"Embedding a file: {peaks[0]:.0f} MB for six minutes, {peaks[1]:.0f} MB for an hour."


def _draw_batches(scratch: Path) -> None:
    batches = ge2e_batches(scratch / "audio", augment=True, cache=scratch / "cache")
    for _ in batches.take(20 * _BATCHES):
        pass


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of 16 speakers or more")
    for measure in (speed, memory, long_file):
        print(measure(parser.parse_args().folder))
