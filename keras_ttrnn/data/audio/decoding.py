"""Decode an audio file to mono float32 at 16 kHz, a block at a time."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import importlib.util
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn import extras
from keras_ttrnn.data.audio import containers, tags
from keras_ttrnn.data.audio.span import Span
from keras_ttrnn.layers.backend.compat import BACKEND, tensorflow

Samples = NDArray[np.float32]
PathLike = str | os.PathLike[str]

SAMPLE_RATE = 16_000
MAX_HOURS = 3

_MIN_SECONDS = 0.1
_BLOCK_VALUES = 2**20
_MAX_VALUES_IN_GRAPH = 2**23  # tensorflow-io decodes a whole file at once.
_UNKNOWN_LENGTH = 2**63 - 1
_MAX_MP3_JUNK = 2048  # Bytes after the last frame: too few to be much audio.


class AudioError(ValueError):
    """A recording that cannot be used. The message names it."""

    def __init__(self, name: PathLike, fault: str) -> None:
        super().__init__(f"{os.fspath(name)!r} {fault}.")


def load_audio(path: PathLike) -> Samples:
    """Return a WAV, FLAC, MP3, Ogg or AIFF file as float32 samples, mono, at 16 kHz.

    libsndfile's other formats are read too, except raw, SD2 and BW64. ID3, APE and Lyrics3 tags and
    `LIST` or `id3` chunks change nothing. On the classic stack, tensorflow-io decodes 16-bit FLAC
    of up to eight minutes.

    A file is cut short if it holds less audio than its header promises, or lacks Ogg's last page.
    WAV and AIFF may lack the padding byte. IRCAM, PAF, PVF and XI record no length, nor does MP3
    without a Xing, Info or VBRI frame, nor a file written to a pipe.

    Raises:
        ValueError: If the file is unreadable, cut short, under 0.1 s or over 3 hours long, or is
            an Ogg file of several streams.
    """
    return np.concatenate(list(read_blocks(path)))


def read_blocks(path: PathLike, rate: int = SAMPLE_RATE) -> Iterator[Samples]:
    """Yield what `load_audio` returns, in pieces of bounded size."""
    soundfile = extras.require("soundfile", "speaker")
    path = Path(path)
    if not path.is_file():
        raise AudioError(path, "is not a file" if path.exists() else "does not exist")
    try:
        with path.open("rb", buffering=0) as raw:
            span = tags.untagged(raw)
            if fault := containers.fault(span):
                raise AudioError(path, fault)
            span = containers.decodable(span)
            with _measured(path, span) as file:
                blocks = _checked(path, file, span, _decode(file, span))
                yield from resampled(map(_mono, blocks), file.samplerate, rate)
    except soundfile.LibsndfileError as error:
        cause = error.error_string.removeprefix("Error : ").rstrip(".")
        raise AudioError(path, f"is not audio, or is damaged or cut short ({cause})") from None
    except OSError as error:
        raise AudioError(path, f"cannot be read ({error.strerror})") from None


def stated_seconds(path: Path) -> float:
    """Return the length that a file's header gives, or 0. It decodes nothing, so it is quick."""
    soundfile = extras.require("soundfile", "speaker")
    if not path.is_file():
        return 0.0
    with contextlib.suppress(soundfile.LibsndfileError, OSError), path.open("rb", 0) as raw:
        span = tags.untagged(raw)
        with _opened(span) as file:
            is_guess = file.format == "MP3" and not containers.has_mp3_count(span)
            if file.frames != _UNKNOWN_LENGTH and not is_guess:
                return float(file.frames / file.samplerate)
    return 0.0


def resampled(blocks: Iterable[Samples], rate: float, new_rate: float) -> Iterator[Samples]:
    if rate == new_rate:
        yield from blocks
        return
    stream = extras.require("soxr", "speaker").ResampleStream(rate, new_rate, 1)
    yield from map(stream.resample_chunk, blocks)
    yield stream.resample_chunk(np.zeros(0, np.float32), last=True)


@functools.cache
def graph_decoder() -> Callable[[Any], Any] | None:
    """Return tensorflow-io's decoder of 16-bit FLAC as a graph, or None if that does not load."""
    if BACKEND != "tensorflow" or importlib.util.find_spec("tensorflow_io") is None:
        return None
    with warnings.catch_warnings(), contextlib.suppress(ImportError, NotImplementedError, OSError):
        warnings.simplefilter("ignore")  # Beside the wrong TensorFlow, it warns and then fails.
        tf, audio = tensorflow(), importlib.import_module("tensorflow_io").audio
        decode = tf.function(lambda data: audio.decode_flac(data, dtype=tf.int16), autograph=False)
        return decode.get_concrete_function(tf.TensorSpec((), tf.string))  # type: ignore[no-any-return]
    return None


@contextlib.contextmanager
def _measured(path: Path, span: Span) -> Iterator[Any]:
    """Open a file whose length, if known, is right and within the limit."""
    with _opened(span) as file:
        if file.frames != _UNKNOWN_LENGTH:
            _check_limit(path, file.frames / file.samplerate)
        if file.format != "MP3" or containers.has_mp3_count(span):
            yield file
            return
    # libsndfile stops at its guess, which can be far short. With no size to go by, it counts.
    span = dataclasses.replace(span, hides_size=True, position=0)
    with _opened(span) as file:
        yield file
    if span.size - span.position > _MAX_MP3_JUNK:  # The count ends, with no error, at damage.
        raise AudioError(path, "is damaged or cut short")


@contextlib.contextmanager
def _opened(span: Span) -> Iterator[Any]:
    """Open without the name, so that the content decides the format and any name will do."""
    descriptor = span.file.fileno()
    # A descriptor is faster, where it comes to the same.
    is_all = span.size == os.fstat(descriptor).st_size and not span.hides_size
    span.file.seek(0)
    source = descriptor if is_all else span
    soundfile = extras.require("soundfile", "speaker")
    try:
        with _interruptible(source, soundfile.SoundFile, source, closefd=False) as file:
            yield file
    finally:
        if span.error:
            raise span.error


def _interruptible(source: Span | int, call: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """In the main thread, a Ctrl-C while libsndfile reads a span would pass for the file's end."""
    if not isinstance(source, Span):
        return call(*args, **kwargs)
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call, *args, **kwargs).result()


def _check_limit(path: Path, seconds: float) -> None:
    if seconds > MAX_HOURS * 3600:
        raise AudioError(
            path, f"is {seconds / 3600:.1f} hours long, over the limit of {MAX_HOURS} hours"
        )


def _decode(file: Any, span: Span) -> Iterator[Samples]:
    """Yield `(frames, channels)` blocks at the file's own rate."""
    is_short = file.frames * file.channels <= _MAX_VALUES_IN_GRAPH
    if (file.format, file.subtype) == ("FLAC", "PCM_16") and is_short:
        samples = _decode_in_graph(span)
        if samples is not None:
            yield samples
            return
    # soundfile seeks after each read, which restarts an MP3 decoder and fails in a streamed FLAC.
    file.seekable = lambda: False
    frames = min(_BLOCK_VALUES // file.channels, 60 * file.samplerate)
    left = file.frames  # Asked for more, the FLAC decoder stumbles over whatever follows.
    read = functools.partial(_interruptible, file.name, file.read, dtype="float32", always_2d=True)
    while len(block := read(min(frames, left))):
        left -= len(block)
        yield block


def _decode_in_graph(span: Span) -> Samples | None:
    """Return None unless tensorflow-io gives the very samples that the file's checksum covers.

    For a cut file it can return no samples, or wrong ones, and no error.
    """
    decode = graph_decoder()
    if decode is None:
        return None
    tf, data = tensorflow(), span[:]
    try:
        samples = decode(tf.constant(data)).numpy()
    except tf.errors.OpError:
        return None
    checksum = hashlib.md5(samples.astype("<i2").tobytes(), usedforsecurity=False).digest()
    return samples.astype(np.float32) / 2**15 if checksum == data[26:42] else None


def _checked(path: Path, file: Any, span: Span, blocks: Iterable[Samples]) -> Iterator[Samples]:
    frames = 0
    for block in blocks:
        frames += len(block)
        _check_limit(path, frames / file.samplerate)
        if not np.isfinite(block).all():
            raise AudioError(path, "holds NaN or infinity")
        yield block
    if frames < _promised_frames(file, span):
        raise AudioError(path, containers.CUT)
    if frames < _MIN_SECONDS * file.samplerate:
        raise AudioError(path, f"is too short: {frames} samples, under {_MIN_SECONDS} s")


def _promised_frames(file: Any, span: Span) -> int:
    if file.frames == _UNKNOWN_LENGTH:
        return 0
    if file.format == "MP3":
        return containers.promised_mp3_frames(span, file.frames, file.samplerate)
    return int(file.frames)


def _mono(block: Samples) -> Samples:
    """Average the channels. One that mirrors the first is turned over, or the two would cancel."""
    if block.shape[1] == 1:
        return block[:, 0]
    norms = np.linalg.norm(block, axis=0)
    signs = np.where(block[:, 0] @ block < -0.8 * norms[0] * norms, -1, 1)
    return np.asarray(block @ (signs / len(signs)).astype(np.float32))


ENDINGS = frozenset({".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aiff", ".aif", ".aifc"})


def audio_files(
    folder: Path, endings: Collection[str] = ENDINGS, parents: frozenset[Path] = frozenset()
) -> Iterator[Path]:
    """Walk a folder, through links but not round them, and pass over what systems leave behind."""
    if folder.resolve() in parents:
        return
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name == "__MACOSX":
            continue
        if path.is_dir():
            yield from audio_files(path, endings, parents | {folder.resolve()})
        elif path.suffix.lower() in endings:
            yield path
