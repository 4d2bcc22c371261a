"""Run `keras-ttrnn speaker verify`."""

import argparse

from keras_ttrnn.cli.result import Result
from keras_ttrnn.speaker.encoder import embed, load_encoder, mel_input


def run(options: argparse.Namespace) -> Result:
    encoder = load_encoder(options.encoder)
    threshold = options.threshold
    if threshold is None:
        threshold = getattr(mel_input(encoder), "threshold", None)
    if threshold is None or not -1 <= threshold <= 1:
        raise ValueError(f"Give a --threshold from -1 to 1. Received: {threshold}")
    first, second = embed(options.files, encoder)
    score = min(float(first @ second), 1.0)
    is_same = score >= threshold
    decision = "same speaker" if is_same else "different speakers"
    return Result(
        {"score": score, "threshold": threshold, "same_speaker": is_same},
        [f"score {score:.4f}, threshold {threshold:.4f}: {decision}"],
    )
