"""What `compress --data` reads. At these ranks nothing shrinks, so nothing is distilled."""

import json
from pathlib import Path

import numpy as np
import pytest

from keras_ttrnn.compression.batches import DataBatches
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import learn
from keras_ttrnn.layers.backend.compat import keras
from tests.data.table.samples import series, visits
from tests.data.test_recordings import TWO_CLASSES, folder

WINDOWS = "series.csv --target power --window 4"
GROUPS = "visits.csv --target outcome --group patient"


@pytest.fixture
def compress(command, monkeypatch):
    """Return the status, what was printed, and the examples that compression was given."""
    series().rename(columns={"load": "[red]load"}).to_csv("series.csv", index=False)
    visits().to_csv("visits.csv", index=False)
    Path("story.txt").write_text("abcd " * 400)
    seen, initialise = [], DataBatches.__init__

    def record(self, data, *args):
        seen.extend(x for (rows,), _ in data.groups for x in rows[np.arange(len(rows))])
        initialise(self, data, *args)

    def run(shape, data, vocabulary=None):
        first = [keras.layers.Embedding(vocabulary, 2)] if vocabulary else []
        inputs = keras.Input(shape, dtype="int32" if vocabulary else "float32")
        keras.Sequential([inputs, *first, keras.layers.SimpleRNN(2)]).save("model.keras")
        status, out, error = command(f"compress model.keras --rank 50 {data}")
        return status, error if status else out, seen

    monkeypatch.setattr(DataBatches, "__init__", record)
    return run


def as_sorted(examples):
    return sorted(example.tolist() for example in examples)


def test_a_table_gives_its_training_windows_and_its_notes(compress):
    status, out, seen = compress((4, 4), f"--data {WINDOWS}")
    train = learn("series.csv", 0, question=Question("power", 4)).train
    assert (status, as_sorted(seen)) == (0, as_sorted(train.x[:]))
    assert "'[red]load', 'power': used as numbers." in out


def test_groups_follow_the_seed_and_have_no_padding(compress):
    status, out, seen = compress((None, 2), f"--data {GROUPS} --seed 3 --json")
    train = learn("visits.csv", 3, question=Question("outcome", group="patient")).train
    assert status == 0
    assert as_sorted(x[0] for x in seen) == as_sorted(train.x[:][:, 0])
    assert json.loads(out)["notes"][-1] == "Sampled 36 of the 36 training examples."


def test_text_gives_ids(compress):
    status, _, seen = compress((None,), "--data story.txt", vocabulary=6)
    assert (status, as_sorted(seen)) == (0, as_sorted(learn("story.txt", 0).train.x))


def test_recordings_give_frames(compress):
    folder(Path("clips"), TWO_CLASSES)
    status, _, seen = compress((None, 40), "--data clips")
    train = learn("clips", 0).train
    assert (status, as_sorted(x[0] for x in seen)) == (0, as_sorted(train.x[:][:, 0]))


@pytest.mark.parametrize(
    ("save", "dtype", "order"),
    [(np.save, "u1", "F"), (np.savez, ">f8", "C"), (np.savez_compressed, "<f4", "C")],
)
def test_arrays_need_no_labels_and_no_ending(compress, save, dtype, order):
    x = np.arange(24).reshape(3, 4, 2).astype(dtype, order)
    with Path("inputs").open("wb") as file:
        save(file, x)
    status, _, seen = compress((4, 2), "--data inputs")
    assert (status, as_sorted(seen)) == (0, x.tolist())


@pytest.mark.parametrize(
    ("shape", "data", "vocabulary", "cause"),
    [
        ((8, 4), f"--data {WINDOWS}", None, "shape (8, 4), but the data gives (4, 4)"),
        ((4, 3), f"--data {WINDOWS}", None, "features are '[red]load', 'power', 'sky=snö'"),
        ((6, 2), f"--data {GROUPS}", None, "shape (6, 2), but the data gives (None, 2)"),
        ((4, 4), "--data story.txt", None, "but the data gives (64,)"),
        ((None,), "--data story.txt", 9, "6 kinds of character"),
        ((4, 4), "--data series.csv", None, "needs --target"),
        ((4, 4), "--data x.npy --window 4", None, "--window is for a table"),
        ((4, 4), "--data cut.npy", None, "'cut.npy' is damaged"),
        ((4, 4), "--data absent.npy", None, "'absent.npy'"),
        ((4, 4), "--window 4", None, "--window needs --data"),
    ],
)
def test_data_that_does_not_fit(compress, shape, data, vocabulary, cause):
    np.save("x.npy", np.zeros((3, 4, 4)))
    Path("cut.npy").write_bytes(Path("x.npy").read_bytes()[:-9])
    status, error, _ = compress(shape, data, vocabulary)
    assert status == 1
    assert cause in error
