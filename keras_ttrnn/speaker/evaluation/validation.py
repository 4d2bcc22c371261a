"""Measure an encoder on a corpus, at the end of training or after each epoch."""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_ttrnn.data.audio.mel import Frames
from keras_ttrnn.data.audio.speech import FeatureSettings
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.speaker.data.corpus import Corpus, Utterance, load_corpus, warn_of_skipped
from keras_ttrnn.speaker.data.sources import Source
from keras_ttrnn.speaker.evaluation.metrics import Values
from keras_ttrnn.speaker.evaluation.trials import ENROLMENT, Trials, against_centroids, on_pairs
from keras_ttrnn.speaker.model.embedding import BATCH_SIZE, embed_frames
from keras_ttrnn.speaker.model.encoder import mel_input


@dataclass(frozen=True)
class Evaluation:
    """Each utterance's embedding and speaker's number, and the trials of both protocols."""

    embeddings: Values
    speakers: Values
    centroids: Trials
    pairs: Trials


def evaluate(
    encoder: keras.Model,
    corpus: Corpus,
    batch_size: int = BATCH_SIZE,
    advance: Callable[[], None] = lambda: None,
    run: Callable[[Frames], Any] | None = None,
) -> Evaluation:
    check_scorable(corpus)

    def features() -> Iterator[Frames]:
        for utterance in corpus.utterances:
            yield utterance.read()
            advance()

    embeddings = embed_frames(encoder, features(), batch_size, run)
    if not np.isfinite(embeddings).all():
        raise ValueError("The encoder's embeddings are not finite.")
    _, speakers = np.unique([each.speaker for each in corpus.utterances], return_inverse=True)
    trials = against_centroids(embeddings, speakers), on_pairs(embeddings, speakers)
    return Evaluation(embeddings, speakers, *trials)


def check_scorable(corpus: Corpus) -> None:
    counts = collections.Counter(each.speaker for each in corpus.utterances)
    if len(counts) < 2 or max(counts.values()) < 2:
        raise ValueError(
            "An error rate needs at least two speakers, one of them with two recordings. The data "
            f"has {len(corpus.utterances)} recording(s) of {len(counts)} speaker(s)."
        )


def for_validation(corpus: Corpus) -> Corpus:
    """Keep 32 utterances of a speaker, as the paper does. Cut a speaker's only one in two."""
    kept: list[Utterance] = []
    for voice in corpus.at_own_speed().voices():
        spread = np.linspace(0, len(voice) - 1, min(len(voice), 2 * ENROLMENT)).astype(int)
        kept += voice[0].halves() if len(voice) == 1 else [voice[index] for index in spread]
    sample = dataclasses.replace(corpus, utterances=tuple(kept))
    check_scorable(sample)
    return sample


class Validation(keras.callbacks.Callback):
    """Adds `val_eer` (against centroids) and `val_pair_eer` to each epoch's logs.

    List it before the callbacks that read them, such as `keras.callbacks.EarlyStopping`.

    Args:
        source: Speakers that are not trained on, in any form that `ge2e_batches` takes.
    """

    def __init__(self, source: Source | Corpus) -> None:
        super().__init__()
        if not isinstance(source, Corpus):
            source = for_validation(load_corpus(source, FeatureSettings()))
            warn_of_skipped(source)
        self._corpus = source

    def on_epoch_end(self, epoch: int, logs: dict[str, float]) -> None:
        if not all(np.isfinite(weight).all() for weight in self.model.get_weights()):
            logs.update(val_eer=math.nan, val_pair_eer=math.nan)
            self.model.stop_training = True
            return
        result = evaluate(self.model, self._corpus)
        pairs = result.pairs.errors
        logs.update(val_eer=result.centroids.errors.equal_rate, val_pair_eer=pairs.equal_rate)
        if (layer := mel_input(self.model)) is not None:
            layer.threshold = pairs.equal_threshold
