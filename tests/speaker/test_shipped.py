import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soxr

import keras_ttrnn as tt
from keras_ttrnn import speaker
from keras_ttrnn.speaker.encoder import mel_input
from tests.oracle import assert_close, keras_3_only, tensorflow_only
from tests.speaker.voices import RATE, corpus, speech, write


@pytest.fixture
def dev_clean(shared_data):
    return shared_data / "data/LibriSpeech/dev-clean"


@pytest.mark.parametrize("name", ["v1", "v2"])
@tensorflow_only
@pytest.mark.slow
def test_it_is_small_and_exports(name, tmp_path, rng):
    encoder = speaker.load_encoder(name)
    assert encoder.count_params() <= 13_026
    windows = rng.normal(-9, 3, (1, 160, 40))
    assert tt.export_litert(encoder, tmp_path / "encoder.tflite", data=windows).max_error < 1e-5


@pytest.mark.optimized
@pytest.mark.slow
def test_its_error_rates_on_a_sample_of_dev_clean(command, dev_clean):
    first, second = (
        command(f"speaker eval {dev_clean} --json --batch-size {n}") for n in (128, 50)
    )
    result, again = json.loads(first[1]), json.loads(second[1])
    for protocol, targets, bound in (("centroids", 120, 0.07), ("pairs", 600, 0.11)):
        figures = result[protocol]
        assert figures["interval"][0] <= figures["eer"] == again[protocol]["eer"] < bound
        assert figures["target_trials"] == targets


@pytest.mark.optimized
@pytest.mark.slow
def test_v2_s_error_rates_on_that_sample(command, dev_clean):
    result = json.loads(command(f"speaker eval {dev_clean} --encoder v2 --json")[1])
    assert result["centroids"]["eer"] < 0.07
    assert result["pairs"]["eer"] < 0.11


@pytest.mark.parametrize("name", ["v1", "v2"])
@pytest.mark.slow
def test_the_same_speech_in_any_form(name, dev_clean, tmp_path, rng):
    threshold = mel_input(speaker.load_encoder(name)).threshold
    for source in sorted(dev_clean.rglob("*.flac"))[::60]:
        x = speaker.load_audio(source)
        high, pause = soxr.resample(x, RATE, 44_100), 1e-4 * rng.normal(size=10 * RATE)
        forms = [
            write(tmp_path / "8.wav", x, subtype="PCM_U8"),
            write(tmp_path / "faint.wav", x / 100, subtype="FLOAT"),
            write(tmp_path / "paused.aiff", np.hstack([pause, x[:RATE], 0 * pause, x[RATE:]])),
            write(tmp_path / "a.mp3", high[:, None] * [1, 0], 44_100),
            write(tmp_path / "b.mp3", x),
            write(tmp_path / "a.ogg", x),
        ]
        original, *others = speaker.embed([source, *forms], name)
        assert (np.array(others) @ original).min() > max(0.95, threshold)


@pytest.mark.stack
def test_verify(command, dev_clean):
    a, b = sorted((dev_clean / "1272").rglob("*.flac"))[:2]
    other = min((dev_clean / "1462").rglob("*.flac"))
    assert command(f"speaker verify {a} {b}")[1].endswith(": same speaker\n")
    result = json.loads(command(f"speaker verify {a} {other} --json")[1])
    assert result["score"] == pytest.approx(np.dot(*speaker.embed([a, other])), abs=1e-6)
    assert result["same_speaker"] is False


@pytest.mark.stack
def test_the_default_stays_v1(tmp_path):
    paths = [write(tmp_path / "a.wav", speech(0))]
    assert_close(speaker.embed(paths), speaker.embed(paths, encoder="v1"), 0)
    assert np.abs(speaker.embed(paths) - speaker.embed(paths, encoder="v2")).max() > 0.01


def test_verify_refuses_in_one_line(command):
    write(Path("a.wav"), speech(0))
    write(Path("silent.wav"), np.zeros(RATE))
    Path("text.flac").write_text("text")
    for name in ("silent.wav", "text.flac", "absent.wav"):
        status, out, error = command(f"speaker verify a.wav {name}")
        assert (status, out, error.count("\n"), name in error) == (1, "", 1, True)


def test_short_clips_and_batches_of_files(tmp_path):
    paths = [write(tmp_path / f"{n}.wav", speech(n, s)) for n, s in enumerate((0.4, 5, 0.1))]
    together = speaker.embed(paths)
    assert_close(np.linalg.norm(together, axis=1), np.ones(3))
    assert_close(together, np.vstack([speaker.embed([path]) for path in paths]))
    assert speaker.embed([]).shape == (0, together.shape[1])


@keras_3_only
@pytest.mark.slow
def test_a_long_file_is_never_held_whole(tmp_path):
    minute = speech(0, 60)
    short, long = (write(tmp_path / f"{n}.wav", np.tile(minute, n)) for n in (1, 20))
    expected = speaker.embed([short])
    tracemalloc.start()
    actual = speaker.embed([long])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * 20 * minute.nbytes
    assert_close(actual, expected, 0.01)


@keras_3_only
def test_eval_draws_its_plots(command, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # UMAP takes half a minute to compile.
    corpus(tmp_path / "data", range(2), takes=2, seconds=0.5)
    status, out, _ = command("speaker eval data --out plots")
    assert (status, "against centroids" in out, "on pairs" in out) == (0, True, True)
    for name in ("det.png", "umap.png"):
        assert Path("plots", name).read_bytes().startswith(b"\x89PNG")
