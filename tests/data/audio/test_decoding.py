import errno
import io
import signal
import struct
import sys

import numpy as np
import pytest
import soundfile
import soxr

from keras_ttrnn.data.audio import decoding
from keras_ttrnn.data.audio.decoding import Sizeless
from keras_ttrnn.speaker import load_audio
from tests.data.audio.recordings import ID3V1, id3v2
from tests.oracle import assert_close, keras_2_only
from tests.speaker.voices import RATE, speech, write


@pytest.mark.parametrize(
    ("name", "rate", "subtype", "error"),
    [
        ("a.wav", 16_000, "PCM_U8", 0.05),
        ("é ü.WAV", 44_100, "PCM_24", 0.01),
        ("a.wav", 48_000, "FLOAT", 0.01),
        ("a.flac", 16_000, "PCM_16", 0.001),
        ("a.FLAC", 22_050, "PCM_24", 0.01),
        ("a.aiff", 32_000, "PCM_16", 0.01),
        ("a.ogg", 44_100, "VORBIS", 0.2),
        ("a.mp3", 44_100, "MPEG_LAYER_III", 0.2),
    ],
)
def test_every_form_gives_the_same_samples(name, rate, subtype, error, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK_VALUES", 10_000)
    x = soxr.resample(soxr.resample(speech(0), RATE, 15_000), 15_000, RATE)
    stereo = soxr.resample(x, RATE, rate)[:, None] * [1.5, 0.5]
    loaded = load_audio(write(tmp_path / name, stereo, rate, subtype=subtype))
    assert (loaded.dtype, loaded.shape) == (np.float32, x.shape)
    assert np.std(loaded - x) < error * np.std(x)


def test_channels_in_opposite_phase_do_not_cancel(tmp_path):
    x = speech(0)
    assert_close(load_audio(write(tmp_path / "a.wav", x[:, None] * [1, -1])), x, 1e-4)


@pytest.mark.parametrize("ending", ["wav", "flac", "aiff", "ogg", "mp3"])
@pytest.mark.parametrize("share", [0.001, 0.5, 0.9])
@pytest.mark.stack
def test_a_cut_file_is_named(ending, share, tmp_path):
    path = write(tmp_path / f"cut.{ending}", speech(0, 6))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=rf"cut\.{ending}' .*cut short"):
        load_audio(path)


def test_files_written_to_a_pipe_have_no_length_and_are_whole(tmp_path):
    x = speech(0)
    wav = bytearray(write(tmp_path / "a.wav", x).read_bytes())
    wav[4:8] = wav[40:44] = b"\xff" * 4
    flac = bytearray(write(tmp_path / "a.flac", x).read_bytes())
    flac[22:42] = bytes(20)
    for content in (wav, flac):
        (tmp_path / "piped").write_bytes(content)
        assert_close(load_audio(tmp_path / "piped"), x, 1e-4)


@pytest.mark.parametrize(
    ("samples", "fault"),
    [(np.zeros(0), "too short"), (speech(0)[:100], "100 samples"), (speech(0) * np.nan, "NaN")],
)
def test_unusable_samples_are_refused_by_name(samples, fault, tmp_path):
    with pytest.raises(ValueError, match=rf"bad\.wav' .*{fault}"):
        load_audio(write(tmp_path / "bad.wav", samples, subtype="FLOAT"))


def test_the_limit_is_read_from_the_header(tmp_path, monkeypatch):
    flac = bytearray(write(tmp_path / "a.flac", speech(0)).read_bytes())
    flac[22:26] = struct.pack(">I", 4 * 3600 * RATE)
    (tmp_path / "a.flac").write_bytes(flac)
    monkeypatch.delattr(soundfile.SoundFile, "read")
    with pytest.raises(ValueError, match=r"4\.0 hours long, over the limit of 3"):
        load_audio(tmp_path / "a.flac")


def test_a_failing_disk_does_not_pass_for_the_end_of_a_tagged_file(tmp_path, monkeypatch):
    def fail(*files):
        raise OSError(errno.EIO, "Input/output error")

    path = write(tmp_path / "a.wav", speech(0))
    path.write_bytes(path.read_bytes() + ID3V1)
    monkeypatch.setattr(decoding.shutil, "copyfileobj", fail)
    with pytest.raises(ValueError, match=r"cannot be read \(Input/output error\)"):
        load_audio(path)


def test_ctrl_c_does_not_pass_for_the_end_of_an_mp3_without_a_count(tmp_path, monkeypatch):
    path, signals = write(tmp_path / "a.mp3", speech(0)), [signal.SIGINT]
    content = path.read_bytes()
    path.write_bytes(content[content.index(content[:2], 4) :])

    def read_into(file, buffer):
        if signals:
            signal.raise_signal(signals.pop())
        return io.FileIO.readinto(file, buffer)

    monkeypatch.setattr(Sizeless, "readinto", read_into)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell may ignore it.
    try:
        with pytest.raises(KeyboardInterrupt):
            load_audio(path)
    finally:
        signal.signal(signal.SIGINT, before)


def test_the_error_names_the_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "soundfile", None)
    with pytest.raises(ImportError, match=r"\[speaker\]"):
        load_audio("a.wav")


@pytest.mark.stack
@keras_2_only
@pytest.mark.parametrize(("before", "after"), [(b"", b""), (id3v2(), ID3V1)], ids=["bare", "tags"])
def test_tensorflow_io_decodes_what_soundfile_does(before, after, tmp_path, monkeypatch):
    path = write(tmp_path / "a.flac", speech(0))
    expected = soundfile.read(path, dtype="float32")[0]
    path.write_bytes(before + path.read_bytes() + after)
    monkeypatch.delattr(soundfile.SoundFile, "read")
    np.testing.assert_array_equal(load_audio(path), expected)


@pytest.mark.slow
@pytest.mark.stack
@keras_2_only
def test_tensorflow_io_decodes_librispeech(shared_data, monkeypatch):
    paths = sorted((shared_data / "data/LibriSpeech/dev-clean").rglob("*.flac"))[::24]
    expected = [soundfile.read(path, dtype="float32")[0] for path in paths]
    monkeypatch.delattr(soundfile.SoundFile, "read")
    np.testing.assert_array_equal(np.hstack(list(map(load_audio, paths))), np.hstack(expected))
