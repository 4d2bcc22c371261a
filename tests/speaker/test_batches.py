import gc
import hashlib
import shutil
import time

import numpy as np
import pytest
import tensorflow_datasets as tfds
from tensorflow_datasets.datasets.librispeech.librispeech_dataset_builder import Builder

from keras_ttrnn.data.audio.speech import FeatureSettings, log_mels
from keras_ttrnn.speaker import corpus as corpus_module
from keras_ttrnn.speaker import ge2e_batches, load_audio
from keras_ttrnn.speaker.corpus import load_corpus
from tests.speaker.voices import corpus, speech, write

SETTINGS = FeatureSettings()


def take(dataset, count=3):
    return [np.array(each) for each in zip(*dataset.take(count).as_numpy_iterator(), strict=True)]


@pytest.fixture
def computed(monkeypatch):
    """The names of the recordings whose features were computed."""
    names = []

    def spy(name, *arguments):
        names.append(name)
        return log_mels(name, *arguments)

    monkeypatch.setattr(corpus_module, "log_mels", spy)
    return names


def test_windows_come_from_their_speaker_s_one_recording(tmp_path):
    folder = corpus(tmp_path, range(4), takes=1, seconds=8)
    windows, labels = take(ge2e_batches(folder, speakers=3, utterances=4))
    assert (windows.shape, windows.dtype) == ((3, 12, 160, 40), np.float32)
    for batch, speakers in zip(
        windows.reshape(3, 3, 4, 160, 40), labels.reshape(3, 3, 4), strict=True
    ):
        assert (speakers == speakers[:, :1]).all()
        assert len(set(speakers[:, 0])) == 3
        for own, speaker in zip(batch, speakers[:, 0], strict=True):
            frames = log_mels("", [load_audio(folder / f"s{speaker}/0.flac")], SETTINGS)
            starts = [np.abs(frames - window[0]).max(1).argmin() for window in own]
            assert len(set(starts)) == 4
            np.testing.assert_allclose(own, [frames[s : s + 160] for s in starts], atol=0.01)


@pytest.mark.parametrize("augment", [False, True])
def test_the_seed_decides_the_batches(augment, tmp_path):
    folder = corpus(tmp_path, range(3), seconds=0.5)
    first, again, other = (
        take(ge2e_batches(folder, 2, 2, s, augment=augment))[0] for s in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    assert not np.array_equal(first[0], first[1])


def test_librispeech_at_any_depth(tmp_path):
    for split, speaker in (("dev-clean", 7), ("dev-clean", 8), ("test-clean", 9)):
        for chapter in (1, 2):
            name = f"LibriSpeech/{split}/{speaker}/{chapter}/{speaker}-{chapter}-0000.flac"
            write(tmp_path / name, speech(speaker, 0.5, chapter))
    root = tmp_path / "LibriSpeech"
    for source in (tmp_path, root, [root / "test-clean", str(root / "dev-clean"), root]):
        speakers = [each.speaker for each in load_corpus(source, SETTINGS).utterances]
        assert speakers == list("778899")
    assert load_corpus(root / "dev-clean", SETTINGS).speakers == ["7", "8"]


def test_strays_are_passed_over_and_bad_files_are_counted(tmp_path):
    folder = corpus(tmp_path, range(2), takes=1)
    write(folder / "Zoë/nested/É.WAV", speech(2))
    write(folder / "s0/silent.wav", np.zeros(16_000))
    (folder / "s0/loop").symlink_to(folder)
    (folder / "__MACOSX").mkdir()
    for name in (".DS_Store", "s0/._0.flac", "s0/notes.txt", "__MACOSX/x.wav", "s1/broken.flac"):
        (folder / name).write_bytes(b"\0\5\26\7")
    with pytest.warns(UserWarning, match=r"Skipped 2 .*silent\.wav.*broken\.flac"):
        (_, labels) = take(ge2e_batches(folder, 3, 2))
    assert set(labels[0]) == {0, 1, 2}


def test_the_cache_notices_what_has_changed(tmp_path, computed):
    folder, cache = corpus(tmp_path / "data", range(2), takes=2), tmp_path / "cache"

    def load(settings=SETTINGS):
        computed.clear()
        return load_corpus(folder, settings, cache=cache).utterances

    first = load()
    assert len(computed) == 4
    assert (load(), computed) == (first, [])
    write(folder / "s0/0.flac", speech(5))
    with open(first[3].path, "r+b") as damaged:
        damaged.truncate(1000)
    assert not np.array_equal(load()[0].read(), first[0].read())
    assert sorted(computed) == [str(folder / "s0/0.flac"), str(folder / "s1/1.flac")]
    load(FeatureSettings(pause_db=10))
    assert len(computed) == 4


def test_the_cache_is_read_while_garbage_is_collected(tmp_path, monkeypatch):
    """TensorFlow's finalizers let other threads run, as this pause does."""
    folder = corpus(tmp_path / "data", range(2), takes=4)
    monkeypatch.setattr(corpus_module, "usable_cores", lambda: 4)
    first, threshold = load_corpus(folder, SETTINGS), gc.get_threshold()
    gc.callbacks.append(lambda *_: time.sleep(1e-4))
    gc.set_threshold(10, 10**6, 10**6)
    try:
        assert all(load_corpus(folder, SETTINGS) == first for _ in range(5))
    finally:
        gc.set_threshold(*threshold)
        gc.callbacks.pop()


def test_features_cached_in_format_1_do_not_vouch_for_a_cut_file(tmp_path):
    folder, cache = corpus(tmp_path / "data", range(2), takes=1), tmp_path / "cache"
    cut = write(folder / "s0/cut.wav", speech(0), format="RF64")
    cut.write_bytes(cut.read_bytes()[:48_000])
    status = cut.stat()
    stamp = repr((str(cut.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    key = hashlib.sha256(repr((1, SETTINGS, 1.0, stamp)).encode()).hexdigest()[:32]
    cache.mkdir()
    np.save(cache / f"{key}.npy", np.ones((140, 40), "<f2"))
    assert load_corpus(folder, SETTINGS, cache=cache).skipped == (f"{str(cut)!r} is cut short.",)


def test_an_interrupted_cache_is_completed(tmp_path, computed, monkeypatch):
    folder, save = corpus(tmp_path / "data", range(2)), np.save

    def save_or_stop(path, frames):
        if len(list(path.parents[1].glob("*.npy"))) >= 2:
            path.write_bytes(b"half")
            raise KeyboardInterrupt
        save(path, frames)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(np, "save", save_or_stop)
        load_corpus(folder, SETTINGS, cache=tmp_path / "cache")
    kept = len(list((tmp_path / "cache").iterdir()))
    computed.clear()
    assert len(load_corpus(folder, SETTINGS, cache=tmp_path / "cache").utterances) == 6
    assert len(computed) == 6 - kept <= 4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"speakers": 3}, "needs 3 speakers, and the data has 2"),
        ({"utterances": 1}, "at least 2"),
        ({"seed": -1}, "`seed`"),
        ({"source": "absent"}, "no folder 'absent'"),
        ({"source": "s0"}, "a subfolder of audio files for each speaker"),
    ],
)
def test_mistakes(arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(corpus(tmp_path, range(2), takes=1))
    with pytest.raises(ValueError, match=cause):
        ge2e_batches(**{"source": ".", "speakers": 2, **arguments})


def test_tensorflow_datasets(tmp_path, monkeypatch):
    """The library's own builder, with its download replaced by three made-up speakers."""
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))
    monkeypatch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)
    with pytest.raises(ValueError, match="downloads 60 GB"):
        ge2e_batches("tfds:librispeech:dev_clean")
    assert not (tmp_path / "tfds").exists()

    folder = tmp_path / "audio"

    def examples(speakers):
        for n in speakers:
            samples = load_audio(write(folder / f"{n}/0.flac", speech(n))) * 2**15
            fields = {"id": f"{n}-1-0", "speaker_id": n, "chapter_id": 1, "text": ""}
            yield n, {**fields, "speech": samples.astype("int16")}

    splits = {"test_clean": examples([3]), "dev_clean": examples([1, 2])}
    monkeypatch.setattr(Builder, "_split_generators", lambda self, dl_manager: splits)
    builder = Builder(data_dir=str(tmp_path / "tfds"))
    builder.download_and_prepare()
    assert load_corpus("tfds:librispeech", SETTINGS).speakers == ["1", "2", "3"]
    shutil.rmtree(folder / "3")
    expected = take(ge2e_batches(folder, 2, 2))[0]
    for source in ("tfds:librispeech:dev-clean", builder.as_dataset("dev_clean")):
        np.testing.assert_array_equal(take(ge2e_batches(source, 2, 2))[0], expected)
