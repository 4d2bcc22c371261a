"""Every form of `data=` gives the same arrays."""

import numpy as np
import pytest
import tensorflow as tf

from keras_ttrnn.data import inputs
from keras_ttrnn.data.inputs import read_data
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.carrying import given_inputs

pytestmark = pytest.mark.stack

A, B, Y = np.arange(24.0).reshape(4, 3, 2), np.arange(4.0), np.arange(4)
slices = tf.data.Dataset.from_tensor_slices


@pytest.fixture
def two():
    """They are not in the order of their names, and `B` lacks the second's last axis."""
    ends = [keras.Input((None, 2), name="sound"), keras.Input((1,), name="gain")]
    return given_inputs(keras.Model(ends, [2 * x for x in ends]))


@pytest.fixture
def one():
    return given_inputs(keras.Sequential([keras.Input((3, 2), name="sound"), keras.layers.ReLU()]))


def as_lists(rows):
    return rows[np.arange(4)].tolist()


def saved(**arrays):
    np.savez("data.npz", **arrays)
    return "data.npz"


@pytest.mark.parametrize(
    "form",
    [
        lambda: [A, B],
        lambda: (A, B),
        lambda: ([A, B], Y),
        lambda: {"gain": B, "sound": A, "label": None},
        lambda: saved(gain=B, sound=A, y=Y),
        lambda: slices((A, B)).batch(3),
        lambda: slices(({"gain": B, "sound": A}, Y)).repeat(),
    ],
)
def test_two_inputs(form, two, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(inputs, "MAX_EXAMPLES", 1000)
    (group,) = read_data(form(), two).groups
    assert list(map(as_lists, group.inputs)) == [A.tolist(), B[:, None].tolist()]
    assert group.labels is None


@pytest.mark.parametrize(
    ("form", "has_labels"),
    [
        (lambda: [A], False),
        (A.tolist, False),
        (lambda: saved(sound=A, other=B), False),
        (lambda: (A, Y.tolist()), True),
        (lambda: ({"sound": A}, Y), True),
        (lambda: saved(x_train=A, y_train=Y, x_test=A[:1]), True),
        (lambda: slices((A, Y)), True),
    ],
)
def test_one_input_and_its_labels(form, has_labels, one, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (((rows,), labels),) = read_data(form(), one, with_labels=True).groups
    assert as_lists(rows) == A.tolist()
    assert as_lists(labels) == Y.tolist() if has_labels else labels is None


def test_a_tuple_of_examples_holds_no_labels(one):
    (((rows,), labels),) = read_data((A[0], A[1]), one, with_labels=True).groups
    assert (rows.tolist(), labels) == (A[:2].tolist(), None)


def test_without_declared_inputs_the_data_defines_them():
    data = slices({"words": ["a", "bc"], "sound": A[:2]}).batch(2)
    found = read_data(data, None).inputs
    assert found.nested((x.shape, x.dtype) for x in found.specs.values()) == {
        "sound": ((None, 3, 2), "float32"),
        "words": ((None,), "string"),
    }


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (A, "Give a dict"),
        ({"sound": A}, r"\['gain'\] are missing"),
        ([A, B[:3]], "as many examples"),
        ([A[..., :1], B], r"'sound' must be numbers of shape \(None, 2\), but .* \(3, 1\)"),
        ([A, B.astype(str)], "'gain' must be numbers"),
        ([A[:0], B[:0]], "no examples"),
        (slices((A, B)).take(0), "no examples"),
        (([A, B], Y, Y), "sample_weight"),
        ("data.npy", r"must be an .npz file .* \['sound', 'gain'\]"),
    ],
)
def test_mistakes(data, cause, two):
    with pytest.raises(ValueError, match=cause):
        read_data(data, two)
