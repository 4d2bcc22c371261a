import io
import struct

import numpy as np
import pytest
import soundfile

from keras_ttrnn.data.audio import decoding
from keras_ttrnn.speaker import load_audio
from tests.data.audio.recordings import (
    FORMATS,
    ID3V1,
    chunk,
    decoded,
    encoded,
    id3v2,
    loaded,
    variants,
)
from tests.speaker.voices import RATE

# As `load_audio` documents, a cut may go unseen in these.
UNCHECKED = {"AVR", "CAF", "IRCAM", "MAT5", "MPC2K", "PAF", "PVF", "SDS", "XI"}


def assert_cut(folder, content):
    with pytest.raises(ValueError, match=r"clip' .*cut short"):
        loaded(folder, content)


def patched(content, at, layout, value):
    content = bytearray(content)
    struct.pack_into(layout, content, at, value)
    return bytes(content)


@pytest.mark.parametrize("form", FORMATS)
def test_every_subtype_loads_whole_and_is_refused_cut(form, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "resampled", lambda blocks, *rates: blocks)
    for content in variants(form):
        expected = decoded(content)
        mono = expected.reshape(len(expected), -1).mean(axis=1)
        np.testing.assert_allclose(loaded(tmp_path, content), mono, atol=1e-7)
        if form not in UNCHECKED:
            for kept in (40, len(content) * 3 // 4, -4):
                assert_cut(tmp_path, content[:kept])


@pytest.mark.parametrize(
    ("form", "mark", "offset", "layout", "claim"),
    [
        ("WAV", b"data", 4, "<I", 0x7FFFF000),
        ("WAV", b"data", 4, "<I", 0x80000000),
        ("WAV", b"data", 4, "<I", 0xFFFFFFFF),
        ("AIFF", b"SSND", 4, ">I", 0x7F000008),
        ("AU", b".snd", 8, ">I", 0xFFFFFFFF),
        ("W64", b"data", 16, "<Q", 2**63 - 1),
    ],
)
def test_what_is_claimed_in_a_pipe_is_no_promise(form, mark, offset, layout, claim, tmp_path):
    content = encoded(form)
    piped = patched(content, content.index(mark) + offset, layout, claim)
    for after in (b"", ID3V1):
        np.testing.assert_array_equal(loaded(tmp_path, piped + after), decoded(content))


def test_a_promise_of_3_gib_is_one(tmp_path):
    assert_cut(tmp_path, patched(encoded("WAV"), 40, "<I", 3 * 2**30))


def test_much_metadata_does_not_hide_a_cut(tmp_path):
    wav = encoded("WAV")
    wav = wav[:36] + chunk(b"JUNK", bytes(40_001)) + chunk(b"note", b"data") * 300 + wav[36:]
    wav = patched(wav, 4, "<I", len(wav) - 8)
    for content in (wav, encoded("OGG", comment="a" * 9000, frames=50_000)):
        np.testing.assert_array_equal(loaded(tmp_path, content), decoded(content))
        assert_cut(tmp_path, content[:-500])


@pytest.mark.parametrize("size", [8001, 8002])
def test_the_pad_byte_may_be_missing(size, tmp_path):
    content = encoded("WAV", "PCM_U8")
    unpadded = patched(content, 40, "<I", size)[:-1]
    np.testing.assert_array_equal(loaded(tmp_path, unpadded), decoded(content))


def test_a_chunk_after_the_audio_of_wave64_is_not_samples(tmp_path):
    content = encoded("W64")
    tagged = content + bytes(-len(content) % 8) + b"list" + struct.pack("<12xQ", 64) + b"a" * 40
    np.testing.assert_array_equal(loaded(tmp_path, tagged), decoded(content))


@pytest.mark.parametrize("form", ["WAV", "AIFF", "RF64"])
def test_a_file_s_own_tags_are_no_cut(form, tmp_path):
    content, order = encoded(form), ">" if form == "AIFF" else "<"
    tagged = content + chunk(b"ID3 ", id3v2(), order)
    place = (20, "<Q") if form == "RF64" else (4, f"{order}I")
    tagged = patched(tagged, *place, len(tagged) - 8)
    np.testing.assert_array_equal(loaded(tmp_path, tagged + ID3V1), decoded(content))


@pytest.mark.parametrize("subtype", ["VORBIS", "OPUS"])
def test_ogg_must_end_with_the_last_page_of_its_only_stream(subtype, tmp_path):
    content = encoded("OGG", subtype, frames=50_000)
    assert_cut(tmp_path, content[: content.rindex(b"OggS")])
    assert_cut(tmp_path, content[:-50] + bytes(50))
    with pytest.raises(ValueError, match="several streams"):
        loaded(tmp_path, content + encoded("OGG", subtype))


@pytest.fixture
def bare_mp3():
    """An MP3 with no count of frames, whose first frames are its largest; and its length."""
    samples = np.random.default_rng(0).uniform(-0.5, 0.5, 2 * RATE) * (np.arange(2 * RATE) < 4000)
    file = io.BytesIO()
    soundfile.write(file, samples, RATE, format="MP3")
    content = file.getvalue()
    (frames,) = struct.unpack_from(">I", content, content.index(b"Xing") + 8)
    return content[content.index(content[:2], 4) :], 576 * frames


def test_an_mp3_without_a_count_loads_to_its_end(bare_mp3, tmp_path):
    content, length = bare_mp3
    start = decoded(content)
    assert len(start) < length / 2
    form = chunk(b"fmt ", struct.pack("<HHIIHHH12x", 0x55, 1, RATE, 4000, 1, 0, 12))
    in_wav = chunk(b"RIFF", b"WAVE" + form + chunk(b"data", content))
    for each in (content, id3v2() + content + ID3V1, in_wav):
        samples = loaded(tmp_path, each)
        assert len(samples) == length
        np.testing.assert_array_equal(samples[: len(start)], start)
    assert_cut(tmp_path, in_wav[:-10])


def test_an_mp3_without_a_count_does_not_end_at_a_hole(bare_mp3, tmp_path):
    content, _ = bare_mp3
    assert_cut(tmp_path, content + bytes(5000) + content)


def test_a_vbri_frame_is_a_promise(bare_mp3, tmp_path):
    content, length = bare_mp3
    fields = b"VBRI" + struct.pack(">H4xII", 1, len(content) + 144, length // 576)
    content = (b"\xff\xf3\x48\xc4" + bytes(32) + fields).ljust(144, b"\0") + content
    assert len(loaded(tmp_path, content)) == length + 576
    assert_cut(tmp_path, content[: len(content) // 2])


def test_a_tagged_file_over_the_limit_is_not_decoded(tmp_path, monkeypatch):
    content = patched(encoded("AU", "PCM_S8", frames=4 * 3600), 16, ">I", 1)  # A sample a second.
    (tmp_path / "long").write_bytes(id3v2() + content + ID3V1)
    monkeypatch.delattr(soundfile.SoundFile, "read")
    with pytest.raises(ValueError, match=r"4\.0 hours long"):
        load_audio(tmp_path / "long")
