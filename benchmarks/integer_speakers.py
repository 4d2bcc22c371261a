"""What integers cost the shipped speaker encoder.

python -m benchmarks.integer_speakers LibriSpeech
"""

import sys
from pathlib import Path

from keras_ttrnn.export.c.exporting import native
from keras_ttrnn.speaker.corpus import load_corpus
from keras_ttrnn.speaker.encoder import feature_settings, load_encoder
from keras_ttrnn.speaker.evaluation import evaluate


def main(librispeech: Path) -> None:
    """Calibrate on dev-clean, and score on test-clean."""
    encoder = load_encoder("v2")
    corpus = load_corpus(librispeech / "test-clean", feature_settings(encoder))
    in_integers = native(encoder, integer=True, data=librispeech / "dev-clean")
    for name, run in {"floats": native(encoder), "integers": in_integers}.items():
        encoder.predict_on_batch = run
        result = evaluate(encoder, corpus)
        centroids, pairs = (each.errors.equal_rate for each in (result.centroids, result.pairs))
        print(f"In {name}: EER {centroids:.2%} against centroids, and {pairs:.2%} on pairs")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
