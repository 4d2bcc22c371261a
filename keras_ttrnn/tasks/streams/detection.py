"""Find the events in a stream of scores, as `targets/c/fixed/detector.h` does a frame at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_ttrnn.data.dataset import Values


class Events(NamedTuple):
    frames: Values
    classes: Values


class Leaders:
    """At each frame, the likeliest word and its least score over the last `hold` frames.

    That level is minus infinity unless the one word led in them all.
    """

    def __init__(self, scores: Values, words: Sequence[int], hold: int) -> None:
        of_words = scores[:, list(words)]
        self._leader, top = np.array(words)[of_words.argmax(1)], of_words.max(1)
        self._is_same = np.diff(self._leader, prepend=-1) == 0
        self._level = top
        for _ in range(hold - 1):
            self._level = np.minimum(top, self._before(self._level))
        self._earlier = self._before(self._level)

    def events(self, threshold: float, rest: int) -> Events:
        starts = np.flatnonzero((self._level >= threshold) & (self._earlier < threshold))
        kept: list[int] = []
        for frame, word in zip(starts.tolist(), self._leader[starts].tolist(), strict=True):
            if not kept or word != self._leader[kept[-1]] or frame - kept[-1] >= rest:
                kept.append(frame)
        return Events(np.array(kept, int), self._leader[kept])

    def _before(self, level: Values) -> Values:
        return np.where(self._is_same, np.roll(level, 1), -np.inf)
