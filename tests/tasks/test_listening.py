"""From a folder of recordings to events in a long one."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile

import keras_ttrnn as tt
from keras_ttrnn import tasks
from keras_ttrnn.data import recordings
from keras_ttrnn.data.schema import stream_of
from keras_ttrnn.export import checking
from keras_ttrnn.layers.backend.compat import BACKEND, keras
from tests.export.c import programs
from tests.export.models import needs_compiler
from tests.tasks import samples

pytestmark = [needs_compiler, pytest.mark.slow]  # They share a model that takes 15 s to find.

RATE = 8000
FRONT_END = {"rate": RATE, "bands": 16}
SWEEPS = {"rise": (400, 2000), "fall": (2000, 400), "hum": (900, 900)}


def noise(rng, seconds):
    return 0.01 * rng.normal(size=round(seconds * RATE))


def word(rng, name):
    pitch = np.geomspace(*SWEEPS[name], RATE // 4) * rng.uniform(0.9, 1.1)
    tone = rng.uniform(0.1, 0.5) * np.sin(2 * np.pi * np.cumsum(pitch) / RATE)
    sound = noise(rng, rng.uniform(0.45, 0.6))
    sound[400 : 400 + len(tone)] += tone
    return sound


def write(path, sound):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, sound, RATE)
    return path


@pytest.fixture(scope="module", autouse=True)
def _as_with_many_clips():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recordings, "_FEW_CLIPS", 0)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("listening"), np.random.default_rng(0)
    for name in ("rise", "fall"):
        for take in range(70):
            write(folder / "words" / name / f"{take}.wav", word(rng, name))
    write(folder / "words/_background_noise_/room.wav", noise(rng, 10))
    write(folder / "hums/a.wav", np.concatenate([word(rng, "hum") for _ in range(60)]))
    flags = {"cell": "gru", "trials": 1, "epochs": 60, "batch_size": 32, "learning_rate": 0.02}
    limits = {"device": "cortex-m4", "max_flash": "5K", "max_ram": 1200, "max_instructions": "5K"}
    given = {"front_end": FRONT_END, "negatives": folder / "hums", "false_alarms": 5}
    tt.find(folder / "words", out=folder, **given, **limits, **flags)
    return folder


def test_the_winner_fits_its_device_and_needs_no_reset(folder, command):
    found = json.loads(command(f"search {folder}/words --out {folder} --json")[1])
    assert found["classes"] == ["fall", "rise"]
    assert found["stream"]["is_endless"]
    assert found["stream"]["detector"]["false_alarms"] == 5
    assert found["joined_test_score"] > 0.95
    flags = f"--out kws.c --integer --data {folder}/words --device cortex-m4 --json"
    report = json.loads(command(f"export {folder}/best.keras {flags}")[1])
    for name, most in {"flash_bytes": 5120, "ram_bytes": 1200, "instructions": 5000}.items():
        assert found["best"][name] == pytest.approx(report[name], rel=0.02)
        assert report[name] <= most
    assert report["flash_bytes"] > 0.75 * 5120
    assert report["is_endless"]
    assert "never needs a reset" in Path("kws.h").read_text()
    for flags, reason in [
        ("--max-flash 6K", "max_flash"),
        (f"--negatives {folder}/words", "data changed"),
    ]:
        assert reason in command(f"search {folder}/words --out {folder} {flags}")[2]


def test_both_reports_give_the_total_with_the_front_end(folder, command):
    found = tt.find(folder / "words", out=folder)
    total = found.as_json()["with_front_end"]
    words = f"{total['flash_bytes']:,} bytes of flash and {total['ram_bytes']:,} of RAM"
    assert words in " ".join(str(found).split())
    flags = f"--out kws.c --integer --data {folder}/words --device cortex-m4 --audio"
    out = " ".join(command(f"export {folder}/best.keras {flags}")[1].split())
    sizes = re.search(r"total with the front end: about (\S+) bytes of flash, (\S+) of RAM", out)
    exported = [int(size.replace(",", "")) for size in sizes.groups()]
    assert exported == pytest.approx([total["flash_bytes"], total["ram_bytes"]], rel=0.02)
    assert total["flash_bytes"] > found.best["flash_bytes"] + 2000


def test_integers_that_lose_words_are_refused(folder, command, rng, monkeypatch):
    write(Path("hiss.wav"), noise(rng, 5) / 10)
    listen = f"listen {folder}/best.keras {folder}/hums/a.wav --integer --data"
    for line in (listen, f"export {folder}/best.keras --out m.c --integer --data"):
        status, _, error = command(f"{line} hiss.wav")
        assert (status, "only silence" in error) == (1, True)
    monkeypatch.setattr(checking, "_REFUSED", -1)
    assert "Quantising changes" in command(f"{listen} {folder}/words")[2]


def test_floats_at_the_scale_of_integers_are_named(folder, command, rng):
    sound = word(rng, "rise")
    soundfile.write("hot.wav", 8 * sound, RATE, "FLOAT")
    assert tasks.log_mels("hot.wav", FRONT_END).shape[1] == 16
    soundfile.write("a.wav", 32768 * sound, RATE, "FLOAT")
    for name in ("listen", "predict"):
        status, _, error = command(f"{name} {folder}/best.keras a.wav")
        assert (status, "divide them by 32768" in error) == (1, True)


@pytest.mark.parametrize("flags", ["--json", "--json --integer --data {}/words"])
def test_listen_gives_each_word_once_at_its_time(flags, folder, command, rng):
    said = rng.choice(list(SWEEPS), 30).tolist()
    sounds = [np.concatenate([word(rng, name), noise(rng, 2)])[: 2 * RATE] for name in said]
    write(Path("meeting.wav"), np.concatenate(sounds))
    status, out, _ = command(f"listen {folder}/best.keras meeting.wav {flags.format(folder)}")
    events = json.loads(out)["events"]
    assert status == 0
    heard, words = [(x["time"] // 2, x["class"]) for x in events], set(enumerate(said))
    words -= {(place, "hum") for place in range(len(said))}
    assert len(words.symmetric_difference(heard)) <= 2 < len(heard) == len(set(heard))


def test_evaluate_gives_misses_against_false_alarms(folder, tmp_path):
    report = tt.evaluate(
        folder / "best.keras", folder / "words", negatives=folder / "hums", out=tmp_path
    )
    assert report.detection["found"] > 0.9
    assert report.detection["false_alarms"] == 0
    assert report.detection["hours"] * 3600 == pytest.approx(31, abs=2)
    curve = report.detection["curve"]
    assert (curve[0]["false_alarms"] > 0, curve[-1]["misses"]) == (True, 1)
    assert "false alarms an hour" in str(report)
    assert len(report.figure().axes) == 2


def test_joined_clips_in_c_score_as_the_report_says(folder, tmp_path, rng):
    paths = rng.permutation(sorted((folder / "words").glob("[rf]*/*.wav")))
    clips = [tasks.log_mels(path, FRONT_END) for path in paths]
    tt.export_c(keras.models.load_model(folder / "best.keras"), tmp_path / "m")
    outputs = programs.stream(tmp_path, np.concatenate(clips))[np.cumsum(list(map(len, clips))) - 1]
    assert np.mean(outputs.argmax(1) == [path.parent.name == "rise" for path in paths]) > 0.97


def test_changed_weights_lose_the_promise(folder, tmp_path):
    model = keras.models.load_model(folder / "best.keras")
    model.set_weights([1.01 * each for each in model.get_weights()])
    report = tt.export_c(model, tmp_path / "m")
    assert not report.is_endless
    assert "may need resets" in " ".join(report.header.read_text().split())


def test_what_listen_refuses(folder, command, rng):
    samples.described(samples.arrays(rng), rng).save("arrays.keras")
    Path("text.wav").write_text("no audio")
    for line, reason in [
        (f"listen arrays.keras {folder}/hums/a.wav", "no detector"),
        (f"listen {folder}/best.keras text.wav", "is not audio"),
        (f"listen {folder}/best.keras {folder}/hums/a.wav --threshold 2", "1 at most"),
        (f"listen {folder}/best.keras {folder}/hums/a.wav --integer", "--data"),
        (f"evaluate arrays.keras none.npz --negatives {folder}/hums", "with a detector"),
    ]:
        status, _, error = command(line)
        assert (status, reason in error) == (1, True)


@pytest.mark.skipif(BACKEND != "tensorflow", reason="Compression needs TensorFlow.")
def test_compression_removes_the_detector_or_chooses_it_again(folder, command, capsys):
    model, words = keras.models.load_model(folder / "best.keras"), folder / "words"
    old, size = stream_of(model), model.count_params() * 3 // 4
    assert stream_of(tt.compress(model, max_params=model.count_params())) == old  # A plain copy.
    tt.compress(model, max_params=size).save("bare.keras")
    assert "has no detector" in capsys.readouterr().out
    assert stream_of(model) == old
    for line in (f"listen bare.keras {folder}/hums/a.wav", "export bare.keras --audio --out m.c"):
        assert "--negatives" in " ".join(command(line)[1:])
    assert "m_listen" not in Path("m.h").read_text()

    flags = f"--data {words} --negatives {folder}/hums --max-params {size} --steps 100"
    status, out, _ = command(f"compress {folder}/best.keras {flags} --out small.keras")
    new = stream_of(keras.models.load_model("small.keras"))
    assert (status, new.detector.false_alarms) == (0, 5)
    assert new.weights not in (None, old.weights)
    assert f"threshold of {new.detector.threshold:.3f}" in out
    detection = tt.evaluate("small.keras", words, negatives=folder / "hums").detection
    assert detection["found"] > 0.8
    assert detection["false_alarms"] * detection["hours"] < 1.5

    again = tt.compress("bare.keras", max_params=size, data=words, negatives=folder / "hums")
    assert stream_of(again).detector


@pytest.mark.skipif(BACKEND != "tensorflow", reason="Compression needs TensorFlow.")
def test_what_compression_refuses_of_negatives(folder, command, rng):
    samples.described(samples.arrays(rng), rng).save("arrays.keras")
    for name in ("rise", "other"):
        for take in range(8):
            write(Path("others", name, f"{take}.wav"), word(rng, "rise"))
    for line, reason in [
        (f"arrays.keras --data {folder}/words", "a stream of sounds"),
        (f"{folder}/best.keras", "needs --data"),
        (f"{folder}/best.keras --data others", "['fall', 'rise']"),
    ]:
        status, _, error = command(f"compress {line} --negatives {folder}/hums --out small.keras")
        assert (status, reason in error) == (1, True)
