"""Files in every format, and the tags that taggers put round them, as bytes."""

import contextlib
import io
import struct

import numpy as np
import pytest
import soundfile

from keras_ttrnn.speaker import load_audio
from tests.speaker.voices import RATE

# RAW and SD2 have no header in the file itself.
FORMATS = [
    pytest.param(form, marks=[] if form in ("WAV", "FLAC", "MP3") else pytest.mark.slow)
    for form in sorted(soundfile.available_formats().keys() - {"RAW", "SD2"})
]
ID3V1 = b"TAG" + "Título".encode("latin-1").ljust(90, b"\0") + b"2001" + bytes(29) + b"\7\x0c"


def encoded(form, subtype=None, endian="FILE", channels=1, frames=8001, comment=None):
    samples = np.random.default_rng(0).uniform(-0.5, 0.5, (frames, channels))
    content = io.BytesIO()
    with soundfile.SoundFile(content, "w", RATE, channels, subtype, endian, form) as file:
        if comment:
            file.comment = comment
        file.write(samples)
    return content.getvalue()


def variants(form):
    """Return every subtype that libsndfile can write and read, in both byte orders."""
    found = []
    for subtype in soundfile.available_subtypes(form):
        for endian, channels in [("FILE", 1), ("LITTLE", 2), ("BIG", 2)]:
            with contextlib.suppress(ValueError, soundfile.LibsndfileError):
                content = encoded(form, subtype, endian, channels)
                if len(decoded(content)):
                    found.append(content)
    assert found
    return found


def decoded(content):
    with soundfile.SoundFile(io.BytesIO(content)) as file:
        file.seekable = lambda: False
        return file.read(file.frames, "float32")


def loaded(folder, content):
    (folder / "clip").write_bytes(content)
    return load_audio(folder / "clip")


def id3v2(version=3, footer=False, size=3001):
    fields = bytes([version, 0, 16 * footer, *(size >> shift & 127 for shift in (21, 14, 7, 0))])
    title = b"TIT2\0\0\0\2\0\0\0a"
    return b"ID3" + fields + title.ljust(size, b"\0") + (b"3DI" + fields) * footer


def ape(header=True, size=3000):
    item = struct.pack("<II", size, 0) + b"Title\0" + b"a" * size
    first, last = (
        b"APETAGEX" + struct.pack("<4I8x", 2000, len(item) + 32, 1, header << 31 | is_first << 29)
        for is_first in (1, 0)
    )
    return first * header + item + last


def chunk(name, body, order="<"):
    return name + struct.pack(f"{order}I", len(body)) + body + bytes(len(body) % 2)
