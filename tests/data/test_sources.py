import zipfile

import numpy as np
import pytest

from keras_ttrnn.data import dataset
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import learn

X = np.arange(60 * 6, dtype="float32").reshape(60, 3, 2) % 251
Y = np.arange(60) % 3


@pytest.fixture
def load(tmp_path):
    def save_and_load(target_is=None, ignores_validation=False, **arrays):
        np.savez(tmp_path / "data.npz", **arrays)
        return learn(
            str(tmp_path / "data.npz"),
            0,
            question=Question(target_is=target_is),
            ignores_validation=ignores_validation,
        )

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


@pytest.mark.parametrize("part", ["val", "valid", "Validation"])
def test_a_given_validation_set_is_used_as_it_is(part, load):
    given = {f"x_{part}": X[:2], f"y_{part}": [2, 0]}
    data, without = load(x=X, y=Y, **given), load(x=X, y=Y)
    np.testing.assert_array_equal(data.validation.x, X[:2])
    assert data.validation.y.tolist() == [2, 0]
    assert len(data.train.y) == 48
    np.testing.assert_array_equal(data.test.x, without.test.x)
    assert_same(load(x=X, y=Y, **given, ignores_validation=True), without)


def test_half_a_validation_set_is_named_and_left(load):
    data = load(x=X, y=Y, x_val=X)
    assert_same(data, load(x=X, y=Y))
    assert "x_val was not used" in data.notes[-1]


def test_stored_searches_rely_on_this_very_split(load):
    data = load(x=np.arange(60)[:, None], y=Y)
    assert data.validation.x[:, 0].tolist() == [22, 30, 37, 41, 45]
    assert data.test.x[:, 0].tolist() == [2, 4, 8, 16, 20, 27, 34, 42, 44, 51, 52, 57]


EACH_STEP = np.random.default_rng(0).integers(4, size=(60, 3))
NUMBERS = np.random.default_rng(0).normal(size=(60, 3, 2))


@pytest.mark.parametrize(
    ("y", "target_is", "expected", "note"),
    [
        (Y, None, Y, "a class for each example; if they are quantities"),
        (Y, "class", Y, None),
        (Y, "number", 1.0 * Y[:, None], None),
        (Y / 2, None, Y[:, None] / 2, None),
        (NUMBERS[:, 0], None, NUMBERS[:, 0], None),
        (NUMBERS[:, 0, :, None], None, NUMBERS[:, 0], None),
        (NUMBERS[:, None, :, 0], None, NUMBERS[..., 0], None),
        (EACH_STEP[:, :2], None, 1.0 * EACH_STEP[:, :2], "2 numbers for each example"),
        (np.eye(3)[Y], None, Y, "a class for each example; for a target at each step"),
        (np.eye(3)[Y][..., None], "class", np.eye(3, dtype=int)[Y], None),
        (EACH_STEP + 5, None, EACH_STEP, "a class for each step"),
        (np.array(list("abcd"))[EACH_STEP], None, EACH_STEP, None),
        (np.eye(4)[EACH_STEP], None, EACH_STEP, None),
        (EACH_STEP[..., None], "number", 1.0 * EACH_STEP[..., None], None),
        (NUMBERS[..., 0], None, NUMBERS[..., :1], "a number for each step"),
        (NUMBERS, None, NUMBERS, None),
    ],
)
def test_each_example_keeps_its_targets(y, target_is, expected, note, load):
    x = np.arange(60).repeat(3).reshape(60, 3)
    data = load(x=x, y=y, x_val=x[:7], y_val=y[:7], target_is=target_is)
    are_classes = expected.dtype.kind == "i"
    for split in (data.train, data.validation, data.test):
        wanted = expected[split.x[:, 0].astype(int)].astype("int32" if are_classes else "float32")
        np.testing.assert_array_equal(split.y, wanted, strict=True)
    assert sorted([*data.train.x[:, 0], *data.test.x[:, 0]]) == list(range(60))
    assert bool(data.schema.target.classes) == are_classes
    assert data.schema.source.kind == "arrays"
    assert [note in sentence for sentence in data.notes] == ([True] if note else [])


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
    assert data.schema.target.classes == classes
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
        ({"x": X, "y": Y / 2, "target_is": "class"}, "fractions"),
        ({"x": X, "y": np.ones((60, 4)), "target_is": "class"}, "one-hot"),
        ({"x": X, "y": Y.astype(str), "target_is": "number"}, "strings"),
        ({"x": X, "y": Y, "target_is": "text"}, "must be one of"),
        ({"x": X, "y": Y * 1e300 + 0.5}, "y holds NaN or infinity, first in example 1"),
        ({"x": X, "y": 0 * Y + 0.5}, "only the value 0.5"),
        ({"x": X, "y": np.ones((60, 4, 2))}, r"each of its steps.*\(60, 4, 2\)"),
        ({"x": X, "y": 3}, r"shape is \(\)"),
        ({"x": X, "y": X / 2, "x_val": X, "y_val": Y}, "y_val .* each of 3 steps"),
        ({"x": X, "y": Y / 2, "x_val": X, "y_val": X[:, 0]}, r"targets of y_val .* \(2,\)"),
        ({"x": X, "y": Y, "x_val": X, "y_val": Y + 1}, "y_val has the label 3.*--target-is"),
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
            learn(str(tmp_path / f"{name}.npz"), 0)
    monkeypatch.setattr(dataset, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="over the limit"):
        learn(str(tmp_path / "good.npz"), 0)


def test_the_content_decides_what_a_file_is(tmp_path, load, rng):
    expected = load(x=X, y=Y)
    assert_same(learn(str((tmp_path / "data.npz").rename(tmp_path / "a.csv")), 0), expected)
    (tmp_path / "noise.txt").write_bytes(rng.bytes(5000))
    np.save(tmp_path / "ids.npy", np.arange(5000, dtype="int16") % 100)
    with zipfile.ZipFile(tmp_path / "notes.zip", "w") as archive:
        archive.writestr("notes.txt", "")
    for name in ("noise.txt", "ids.npy", "notes.zip"):
        with pytest.raises(ValueError, match=f"{name}' is a binary file.*table.*npz.*text.*audio"):
            learn(str(tmp_path / name), 0)
    with pytest.raises(ValueError, match="no file or folder ''"):
        learn("", 0)


@pytest.mark.parametrize(
    ("source", "flags", "message"),
    [
        (None, {"target": "a"}, "--target is for a table, but no DATA"),
        ("tfds:absent", {"group": "a"}, "--group is for a table"),
        ("a.npz", {"target": "a"}, "--target is for a table, but 'a.npz' is an .npz"),
        (".", {"horizon": 0}, "--horizon is for a table, but '.' is a folder"),
        (".", {"target_is": "number"}, "--target-is number is for"),
        ("a.txt", {"window": 9}, "--window is for a table, but without --target"),
    ],
)
def test_flags_for_other_data(source, flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", x=X, y=Y)
    (tmp_path / "a.txt").write_text("1 2\n" * 999)
    with pytest.raises(ValueError, match=message):
        learn(source, 0, question=Question(**flags))


@pytest.mark.slow
@pytest.mark.stack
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
    data = learn("tfds:local_waves", 0)
    assert (len(data.train.y), len(data.validation.y)) == (27, 3)
    assert sorted(zip(data.test.x[:, 0, 0], data.test.y, strict=True)) == list(
        zip(X[30:40, 0, 0], Y[30:40], strict=True)
    )
    with pytest.raises(ValueError, match="cannot find 'no_such_set'"):
        learn("tfds:no_such_set", 0)


@pytest.mark.slow
def test_mnist(shared_data):
    data = learn(str(shared_data / "data" / "mnist.npz"), 0)
    assert [len(split.y) for split in (data.train, data.validation, data.test)] == [
        54_000,
        6_000,
        10_000,
    ]
