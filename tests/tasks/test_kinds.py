import warnings

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.data.schema import stream_of
from keras_ttrnn.data.sources import learn
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.kinds import task_of
from tests.oracle import IS_KERAS_3, assert_close, randomize, tensorflow_only
from tests.paths import FIXTURES
from tests.speaker import voices
from tests.tasks.samples import KINDS, arrays, build_model, described, of_kind


def sequences(data, reading):
    model = build_model(data, Architecture(units=4, reading=reading))
    return np.asarray(keras.Sequential(model.layers[1:-2])(data.train.x))


@pytest.mark.parametrize(
    ("shape", "reading", "expected"),
    [
        ((6,), "rows", (6, 1)),
        ((3, 4), "rows", (3, 4)),
        ((3, 4), "pixels", (12, 1)),
        ((3, 4, 2), "rows", (3, 8)),
        ((3, 4, 2), "pixels", (12, 2)),
    ],
)
def test_readings_give_standardised_steps(shape, reading, expected, rng):
    data = arrays(rng, shape)
    x = data.train.x.reshape(-1, *expected).astype("float64")
    assert_close(sequences(data, reading), (x - x.mean((0, 1))) / x.std((0, 1)))


def test_permuted_reading_is_one_fixed_shuffle(rng):
    data = arrays(rng, (3, 4))
    order = np.random.RandomState(0).permutation(12)
    assert_close(sequences(data, "permuted"), sequences(data, "pixels")[:, order])


@pytest.mark.parametrize("kind", KINDS)
def test_parameters_are_known_from_shapes(kind, rng, tmp_path):
    data = of_kind(kind, rng, tmp_path)
    for architecture in (
        Architecture("gru", 7, kind="dense", projection=3),
        Architecture("lstm", 6, rank=2, head="low_rank", recurrent_factoring="low_rank"),
        Architecture("rnn", 9, cores=3, rank=2, fold=2, cycles=1, linear=True, columns="levels"),
    ):
        assert (
            task_of(data.schema).parameters(architecture)
            == build_model(data, architecture).count_params()
        )


@pytest.mark.stack
@pytest.mark.parametrize(("kind", "pools"), [("tt", True), ("dense", False)])
def test_padding_changes_no_output(kind, pools, rng, tmp_path):
    data = of_kind("groups", rng, tmp_path)
    model = randomize(build_model(data, Architecture("gru", 4, kind=kind, pools=pools)), rng)
    x = data.test.x
    assert np.isnan(x[:]).any()
    alone = np.concatenate([model(x[[index]]) for index in range(len(x))])
    assert_close(model(x[:]), alone)


@pytest.mark.parametrize("reading", [{}, {"fold": 2, "level": False, "columns": "own"}])
def test_a_forecast_follows_the_level_of_its_window(reading, rng, tmp_path):
    data = of_kind("forecast", rng, tmp_path)
    model, x = build_model(data, Architecture("gru", 4, kind="dense", **reading)), data.test.x[:]
    assert_close(model(x)[:, 0], x[:, -1, data.schema.target.feature])
    randomize(model, rng)
    change = np.asarray(model(x))[:, 0] - x[:, -1, data.schema.target.feature]
    assert change.std() > 0.1
    np.testing.assert_allclose(model(x + 1000), model(x) + 1000, atol=0.05)


@pytest.mark.stack
def test_the_stored_model_of_a_table_still_opens():
    """Never write this fixture again: it stands for what users have stored."""
    version = 3 if IS_KERAS_3 else 2
    model = keras.models.load_model(str(FIXTURES / f"format_1_table_keras_{version}.keras"))
    # It adds the last value of the first feature to the mean over time of both scaled features.
    x = np.float32([[[10, 1], [14, 100], [12, 5]]])
    changes, levels = np.array([0, 4, -2]) / 2, np.clip((np.array([1, 100, 5]) - 3) / 4, -2, 2)
    assert_close(model(x), np.float32([[12 + changes.mean() + levels.mean()]]))


@pytest.mark.slow
@tensorflow_only
def test_convolutions_mask_padding_and_stream_in_every_format(tmp_path, rng):
    data = learn(voices.corpus(tmp_path, range(2), takes=6, seconds=0.5), 0)
    model, x = (
        described(data, rng, units=8, convolves=True),
        data.train.x[:3][:, :21].copy(),
    )
    x[0, 13:] = np.nan
    assert_close(model(x)[:1], model(x[:1, :13]))
    for export, name in ((tt.export_onnx, "m.onnx"), (tt.export_litert, "m.tflite")):
        assert export(model, tmp_path / name, streaming=True, data=x[1:]).max_error < 1e-5


@pytest.mark.stack
def test_a_saved_convolution_of_format_1_gives_what_it_gave():
    path = FIXTURES / f"format_1_stream_keras_{3 if IS_KERAS_3 else 2}.keras"
    model = keras.models.load_model(path)
    x = np.float32(np.random.RandomState(0).normal(-12, 2, (3, 20, 8)))
    assert_close(model(x), np.loadtxt(path.with_suffix(".txt")))
    stream = stream_of(model)
    assert (bool(stream.weights), stream.detector.words) == (True, (1, 2))


@pytest.mark.stack
@pytest.mark.parametrize("pools", [False, True])
def test_keras_does_not_warn_of_our_masks_but_still_does_of_a_user_s(pools, tmp_path, rng):
    data = of_kind("groups", rng, tmp_path)
    described(data, rng, pools=pools).save(tmp_path / "m.keras")
    x = data.train.x[np.arange(4)]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*mask")
        keras.models.load_model(tmp_path / "m.keras")(x)
        if IS_KERAS_3:
            with pytest.raises(UserWarning, match="destroy the mask"):
                keras.layers.GlobalMaxPooling1D()(keras.layers.Masking()(x))
