import zipfile

import numpy as np
import pytest

from keras_ttrnn.tasks.data import sources
from keras_ttrnn.tasks.data.sources import load_dataset

X = np.arange(60 * 6, dtype="float32").reshape(60, 3, 2) % 251
Y = np.arange(60) % 3


@pytest.fixture
def load(tmp_path):
    def save_and_load(**arrays):
        np.savez(tmp_path / "data.npz", **arrays)
        return load_dataset(str(tmp_path / "data.npz"), seed=0)

    return save_and_load


def assert_same(actual, expected):
    for name in ("train", "validation", "test"):
        for field in "xy":
            a, b = (getattr(getattr(data, name), field) for data in (actual, expected))
            np.testing.assert_array_equal(a, b, strict=True)


def test_splits_are_disjoint_balanced_and_keep_their_labels(load):
    data = load(x=np.arange(60)[:, None], y=Y)
    splits = data.train, data.validation, data.test
    assert sorted(np.concatenate([split.x[:, 0] for split in splits])) == list(range(60))
    assert all((split.x[:, 0] % 3 == split.y).all() for split in splits)
    assert np.bincount(data.test.y).tolist() == [4, 4, 4]
    assert len(data.validation.y) == 5


def test_a_given_test_set_is_used_as_it_is(load):
    data = load(x_train=X, y_train=Y + 1, x_test=X[:2], y_test=[3, 2])
    assert data.test.y.tolist() == [2, 1]
    assert len(data.train.y) + len(data.validation.y) == 60


@pytest.mark.parametrize(
    ("arrays", "classes"),
    [
        ({"x": X, "y": 10 * Y - 7}, (-7, 3, 13)),
        ({"x": X, "y": np.array(["a", "b", "é"])[Y]}, ("a", "b", "é")),
        ({"x": X, "y": np.array([b"a", b"b", b"c"])[Y]}, ("a", "b", "c")),
        ({"x": X, "y": np.eye(3)[Y]}, (0, 1, 2)),
        ({"x": X.astype("uint8"), "y": Y[:, None].astype(float)}, (0, 1, 2)),
        ({"X_train": np.asfortranarray(X, ">f8"), "Y_train": Y, "notes": [None]}, (0, 1, 2)),
    ],
)
def test_the_same_data_in_another_form(arrays, classes, load):
    data = load(**arrays)
    assert data.classes == classes
    assert_same(data, load(x=X, y=Y))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x_train": X}, "missing y_train"),
        ({"images": X}, "missing x_train and y_train.*images"),
        ({"x": X, "y": Y, "x_test": X}, "missing y_test"),
        (
            {"x": np.where(X == 14, np.nan, X), "y": Y},
            "x holds NaN or infinity, first in example 2",
        ),
        ({"x": X, "y": np.where(Y, Y, np.nan)}, "y holds NaN"),
        ({"x": X, "y": Y[1:]}, "60 examples, but y has 59"),
        ({"x": X.astype(object), "y": Y}, "x in .* pickled"),
        ({"x": X.astype(str), "y": Y}, "real numbers"),
        ({"x": Y, "y": Y}, r"It has \(60,\)"),
        ({"x": X, "y": Y / 2}, "fractions"),
        ({"x": X, "y": np.ones((60, 3))}, "one-hot"),
        ({"x": X, "y": 0 * Y}, "only one class"),
        ({"x": X[:4], "y": Y[:4]}, "at least 10"),
        ({"x": X, "y": Y, "x_test": X[:, :2], "y_test": Y}, r"\(2, 2\)"),
        ({"x": X, "y": Y, "x_test": X, "y_test": Y + 1}, "label 3"),
    ],
)
def test_bad_arrays(arrays, message, load):
    with pytest.raises(ValueError, match=message):
        load(**arrays)


def test_bad_files(tmp_path, monkeypatch):
    np.savez(tmp_path / "good.npz", x=X, y=Y)
    content = (tmp_path / "good.npz").read_bytes()
    (tmp_path / "text.npz").write_text("x,y\n1,2\n")
    (tmp_path / "cut.npz").write_bytes(content[:999])
    (tmp_path / "flipped.npz").write_bytes(content[:500] + b"\xff" + content[501:])
    with zipfile.ZipFile(tmp_path / "other.npz", "w") as archive:
        archive.writestr("notes.txt", "")
    for name, message in [
        ("absent", "no file"),
        ("text", "not an .npz"),
        ("cut", "cut short"),
        ("flipped", "damaged"),
        ("other", "no arrays"),
    ]:
        with pytest.raises(ValueError, match=message):
            load_dataset(str(tmp_path / f"{name}.npz"), 0)
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="over the limit"):
        load_dataset(str(tmp_path / "good.npz"), 0)


def test_tensorflow_datasets(tmp_path, monkeypatch, load):
    import tensorflow_datasets as tfds

    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))
    monkeypatch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)

    class LocalWaves(tfds.core.GeneratorBasedBuilder):
        VERSION = "1.0.0"

        def _info(self):
            wave = tfds.features.Tensor(shape=(3, 2), dtype=np.float32)
            features = tfds.features.FeaturesDict(
                {"wave": wave, "kind": tfds.features.ClassLabel(num_classes=3)}
            )
            return tfds.core.DatasetInfo(
                builder=self, features=features, supervised_keys=("wave", "kind")
            )

        def _split_generators(self, manager):
            return {
                "train": self._generate_examples(range(30)),
                "test": self._generate_examples(range(30, 40)),
            }

        def _generate_examples(self, indices):
            return ((i, {"wave": X[i], "kind": Y[i]}) for i in indices)

    LocalWaves().download_and_prepare()
    data = load_dataset("tfds:local_waves", 0)
    assert (len(data.train.y), len(data.validation.y)) == (27, 3)
    assert sorted(zip(data.test.x[:, 0, 0], data.test.y, strict=True)) == list(
        zip(X[30:40, 0, 0], Y[30:40], strict=True)
    )
    with pytest.raises(ValueError, match="cannot find 'no_such_set'"):
        load_dataset("tfds:no_such_set", 0)


def test_mnist(shared_data):
    data = load_dataset(str(shared_data / "data" / "mnist.npz"), 0)
    assert [len(split.y) for split in (data.train, data.validation, data.test)] == [
        54_000,
        6_000,
        10_000,
    ]
