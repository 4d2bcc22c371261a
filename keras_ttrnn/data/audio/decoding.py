"""Find audio files, and decode one to mono float32 at 16 kHz, a block at a time."""

import contextlib
import functools
import hashlib
import importlib
import importlib.util
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

from keras_ttrnn import extras
from keras_ttrnn.data.audio import containers
from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, tensorflow

if TYPE_CHECKING:
    from soundfile import SoundFile

Samples = NDArray[np.float32]
PathLike = str | os.PathLike[str]
Result = TypeVar("Result")

SAMPLE_RATE = 16_000
MAX_HOURS = 3
ENDINGS = frozenset({".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aiff", ".aif", ".aifc"})

_MIN_SECONDS = 0.1
_BLOCK_VALUES = 2**20
_MAX_VALUES_IN_GRAPH = 2**23  # tensorflow-io decodes a whole file at once.
_UNKNOWN_LENGTH = 2**63 - 1
_MAX_MP3_JUNK = 2048  # Bytes after the last frame: too few to be much audio.


class AudioError(ValueError):
    """A recording that cannot be used. The message names it."""

    def __init__(self, name: PathLike, fault: str) -> None:
        super().__init__(f"{os.fspath(name)!r} {fault}.")


def audio_files(
    folder: Path, endings: Collection[str] = ENDINGS, parents: frozenset[Path] = frozenset()
) -> Iterator[Path]:
    """Walk a folder in order of name. Follow links, but not in a circle, and skip hidden files."""
    if folder.resolve() in parents:
        return
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name == "__MACOSX":
            continue
        if path.is_dir():
            yield from audio_files(path, endings, parents | {folder.resolve()})
        elif path.suffix.lower() in endings:
            yield path


def load_audio(path: PathLike) -> Samples:
    """Return a WAV, FLAC, MP3, Ogg or AIFF file as float32 samples, mono, at 16 kHz.

    libsndfile's other formats are read too, except raw, SD2 and BW64. ID3, APE and Lyrics3 tags and
    `LIST` or `id3` chunks change nothing. On the classic stack, tensorflow-io decodes 16-bit FLAC
    of up to eight minutes.

    A file is cut short if it holds less audio than its header promises, or lacks Ogg's last page.
    WAV and AIFF may lack the padding byte. A cut cannot be seen in an MP3 without a Xing, Info or
    VBRI frame, or in a file written to a pipe. It may also go unseen in AVR, CAF, IRCAM, MAT5,
    MPC2K, PAF, PVF, SDS, VOC and XI.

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
        with _untagged(path) as source:
            yield from _blocks(path, source, rate)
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
    errors = contextlib.suppress(soundfile.LibsndfileError, OSError, AudioError)
    with errors, _untagged(path) as source:
        is_guess = containers.is_uncounted_mp3(source.read(64))
        with _opened(source) as file:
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
def graph_decoder() -> Callable[[Tensor], Tensor] | None:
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
def _untagged(path: Path) -> Iterator[IO[bytes]]:
    """Open the file, or a temporary copy without its tags."""
    with contextlib.ExitStack() as files:
        source: IO[bytes] = files.enter_context(path.open("rb", buffering=0))
        if (audio := containers.audio_range(source)) is None:
            raise AudioError(path, containers.CUT)
        start, stop = audio
        if stop - start < path.stat().st_size:
            source.seek(start)
            with_tags, source = source, files.enter_context(tempfile.TemporaryFile(buffering=0))
            with open(source.fileno(), "wb", closefd=False) as copy:  # A raw write may stop short.
                shutil.copyfileobj(with_tags, copy)
            source.truncate(stop - start)
        source.seek(0)
        yield source


def _opened(source: IO[bytes], hides_size: bool = False) -> "SoundFile":
    """Open it without its name, so that the content decides the format."""
    source.seek(0)
    file = containers.Sizeless(source.fileno(), closefd=False) if hides_size else source.fileno()
    sound_file = extras.require("soundfile", "speaker").SoundFile
    return _interruptible(file, functools.partial(sound_file, file, closefd=False))


def _interruptible(file: object, call: Callable[[], Result]) -> Result:
    """libsndfile reads all but a descriptor through callbacks, which would swallow a Ctrl-C."""
    if isinstance(file, int):
        return call()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()


def _blocks(path: Path, source: IO[bytes], rate: int) -> Iterator[Samples]:
    head, size = source.read(1024), source.seek(0, os.SEEK_END)
    if head.startswith(b"OggS") and (fault := containers.ogg_fault(head, source, size)):
        raise AudioError(path, fault)
    is_uncounted = containers.is_uncounted_mp3(head)
    with _opened(source, hides_size=is_uncounted) as file:
        if containers.logs_a_cut(file.extra_info):
            raise AudioError(path, containers.CUT)
        stated = 0 if file.frames == _UNKNOWN_LENGTH else file.frames
        _check_limit(path, stated / file.samplerate)
        promised = containers.promised_frames(head, size, stated, file.samplerate)
        blocks = _checked(path, file, _decode(file, source), promised)
        yield from resampled(map(_mono, blocks), file.samplerate, rate)
    if is_uncounted and size - source.tell() > _MAX_MP3_JUNK:  # Damage ends the count silently.
        raise AudioError(path, "is damaged or cut short")


def _checked(
    path: Path, file: "SoundFile", blocks: Iterable[Samples], promised: int
) -> Iterator[Samples]:
    frames = 0
    for block in blocks:
        frames += len(block)
        _check_limit(path, frames / file.samplerate)
        if not np.isfinite(block).all():
            raise AudioError(path, "holds NaN or infinity")
        yield block
    if frames < promised:
        raise AudioError(path, containers.CUT)
    if frames < _MIN_SECONDS * file.samplerate:
        raise AudioError(path, f"is too short: {frames} samples, under {_MIN_SECONDS} s")


def _check_limit(path: Path, seconds: float) -> None:
    if seconds > MAX_HOURS * 3600:
        raise AudioError(
            path, f"is {seconds / 3600:.1f} hours long, over the limit of {MAX_HOURS} hours"
        )


def _decode(file: "SoundFile", source: IO[bytes]) -> Iterator[Samples]:
    """Yield `(frames, channels)` blocks at the file's own rate."""
    is_short = file.frames * file.channels <= _MAX_VALUES_IN_GRAPH
    is_flac = (file.format, file.subtype) == ("FLAC", "PCM_16")
    if is_flac and is_short and (samples := _decode_in_graph(source)) is not None:
        yield samples
        return
    # soundfile seeks after each read, which restarts an MP3 decoder and fails in a streamed FLAC.
    file.seekable = lambda: False
    frames = min(_BLOCK_VALUES // file.channels, 60 * file.samplerate)
    left = file.frames  # Asked for more, the FLAC decoder stumbles over whatever follows.
    read = functools.partial(file.read, dtype="float32", always_2d=True)
    while len(block := _interruptible(file.name, functools.partial(read, min(frames, left)))):
        left -= len(block)
        yield block


def _decode_in_graph(source: IO[bytes]) -> Samples | None:
    """Return None unless tensorflow-io gives the very samples that the file's checksum covers.

    For a cut file it can return no samples, or wrong ones, and no error.
    """
    decode = graph_decoder()
    if decode is None:
        return None
    position = source.tell()  # libsndfile goes on from here if this fails.
    source.seek(0)
    tf, data = tensorflow(), source.read()
    source.seek(position)
    try:
        samples = decode(tf.constant(data)).numpy()
    except tf.errors.OpError:
        return None
    checksum = hashlib.md5(samples.astype("<i2").tobytes(), usedforsecurity=False).digest()
    return samples.astype(np.float32) / 2**15 if checksum == data[26:42] else None


def _mono(block: Samples) -> Samples:
    """Average the channels. Invert one that is in opposite phase to the first, or they cancel."""
    if block.shape[1] == 1:
        return block[:, 0]
    norms = np.linalg.norm(block, axis=0)
    signs = np.where(block[:, 0] @ block < -0.8 * norms[0] * norms, -1, 1)
    return np.asarray(block @ (signs / len(signs)).astype(np.float32))
