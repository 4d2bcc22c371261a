"""The features of a corpus, computed once and kept on disk."""

import collections
import dataclasses
import functools
import hashlib
import threading
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from keras_ttrnn import extras, files, progress
from keras_ttrnn.data.audio.decoding import SAMPLE_RATE, AudioError, PathLike, resampled
from keras_ttrnn.data.audio.mel import Frames
from keras_ttrnn.data.audio.speech import FeatureSettings, log_mels, take_window
from keras_ttrnn.layers.backend.cores import usable_cores
from keras_ttrnn.speaker.data.sources import Recording, Source, find_recordings

_CACHE_VERSION = 2  # Raise it when a file comes to give other features, or to be refused.
_STORED = np.dtype("<f2")
# The float32 of each stored bit pattern. Looking it up is twice as fast as NumPy's cast.
_WIDENED = np.arange(2**16, dtype="<u2").view(_STORED).astype(np.float32)
# NumPy reads a header with `ast`. In Python 3.11.7, among others, that raises `SystemError` if a
# second thread enters it while the first is collecting garbage (CPython issue 106905).
_PARSING = threading.Lock()

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True, slots=True)
class Utterance:
    """Where the features of one recording, played at one speed, are cached."""

    speaker: str
    speed: float
    path: str
    offset: int
    frames: int
    bands: int

    def read(self) -> Frames:
        return self._read(0, self.frames)

    def window(self, start: int, length: int) -> Frames:
        if self.frames < length:
            return take_window(self.read(), start, length)
        return self._read(start, length)

    def halves(self) -> list["Utterance"]:
        half = self.frames // 2
        middle = self.offset + half * self.bands * _STORED.itemsize
        return [dataclasses.replace(self, offset=at, frames=half) for at in (self.offset, middle)]

    def _read(self, start: int, length: int) -> Frames:
        row = self.bands * _STORED.itemsize
        with open(self.path, "rb", buffering=0) as file:
            file.seek(self.offset + start * row)
            bits = np.frombuffer(file.read(length * row), "<u2")
        return _WIDENED.take(bits.reshape(length, self.bands), mode="wrap")


@dataclass(frozen=True)
class Corpus:
    """An index of cached features. The features themselves stay on disk.

    Attributes:
        skipped: Why each unusable recording was left out, with its name.
    """

    settings: FeatureSettings
    utterances: tuple[Utterance, ...]
    skipped: tuple[str, ...] = ()

    @property
    def speakers(self) -> list[str]:
        return sorted({utterance.speaker for utterance in self.utterances})

    def voices(self) -> list[list[Utterance]]:
        """Group the utterances by speaker and speed: at another speed, a voice is a new one."""
        groups = collections.defaultdict(list)
        for utterance in self.utterances:
            groups[utterance.speaker, utterance.speed].append(utterance)
        return [groups[key] for key in sorted(groups)]

    def of_speakers(self, speakers: Collection[str]) -> "Corpus":
        kept = tuple(each for each in self.utterances if each.speaker in speakers)
        return dataclasses.replace(self, utterances=kept)

    def with_new(self, other: "Corpus", known: Iterable[Utterance]) -> "Corpus":
        """Add the speakers of `other` that have none of the `known` recordings."""
        paths = {each.path for each in known}
        seen = {each.speaker for each in other.utterances if each.path in paths}
        new = other.of_speakers(set(other.speakers) - seen)
        return Corpus(self.settings, self.utterances + new.utterances, self.skipped + new.skipped)

    def at_own_speed(self) -> "Corpus":
        kept = tuple(each for each in self.utterances if each.speed == 1)
        return dataclasses.replace(self, utterances=kept)


def load_corpus(
    source: Source,
    settings: FeatureSettings,
    speeds: Sequence[float] = (1.0,),
    cache: PathLike | None = None,
    is_labelled: bool = True,
) -> Corpus:
    """Compute whatever features the cache lacks, on every core, and return the index."""
    recordings, count = find_recordings(source, is_labelled)
    folder = Path(cache) if cache else files.cache_folder()
    files.prepare_folder(folder)
    utterances: list[Utterance] = []
    skipped = []
    work = functools.partial(_cached, folder, settings, speeds)
    limit = extras.require("threadpoolctl", "speaker").threadpool_limits
    with progress.bar("features", count) as bar, limit(1, "blas"):  # Files share out the cores.
        for future in _in_parallel(work, recordings):
            try:
                utterances += future.result()
            except AudioError as error:
                skipped.append(str(error))
            bar.advance()
    if not utterances:
        raise ValueError(" ".join(["No recording can be used.", *skipped[:3]]))
    return Corpus(settings, tuple(utterances), tuple(skipped))


def warn_of_skipped(corpus: Corpus) -> None:
    if corpus.skipped:
        faults = " ".join(corpus.skipped)
        warnings.warn(f"Skipped {len(corpus.skipped)} recording(s): {faults}", stacklevel=3)


def _in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Future[Result]]:
    """Yield in order, with only a few items in memory. `Executor.map` would take them all."""
    workers = usable_cores()
    pending: collections.deque[Future[Result]] = collections.deque()
    with ThreadPoolExecutor(workers) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * workers:
                yield pending.popleft()
        yield from pending


def _cached(
    folder: Path, settings: FeatureSettings, speeds: Sequence[float], recording: Recording
) -> list[Utterance]:
    stamp, utterances = recording.stamp(), []
    for speed in speeds:
        key = hashlib.sha256(repr((_CACHE_VERSION, settings, float(speed), stamp)).encode())
        path = folder / f"{key.hexdigest()[:32]}.npy"
        try:
            stored = _open(path)
        except (OSError, ValueError):  # It is missing, or damaged.
            blocks = resampled(recording.read(), SAMPLE_RATE * speed, SAMPLE_RATE)
            frames = log_mels(recording.name, blocks, settings)
            with files.replacing(path) as draft:
                np.save(draft, frames.astype(_STORED))
            stored = _open(path)
        utterances.append(
            Utterance(recording.speaker, speed, str(path), stored.offset, *stored.shape)
        )
    return utterances


def _open(path: Path) -> np.memmap:
    with _PARSING:
        return np.lib.format.open_memmap(path, "r")
