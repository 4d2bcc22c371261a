"""A search tries chrono biases where the answer comes at the end of a long sequence."""

import json

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import learn
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.tasks import hypermodel
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.kinds import task_of
from tests.oracle import assert_close
from tests.tasks.samples import arrays, build_model, described, visits


def early_answers(rng, count, steps=120):
    """Return noise in which one feature, the class, is raised during the first ten steps."""
    x, y = rng.standard_normal((count, steps, 4), "float32"), rng.integers(4, size=count)
    x[np.arange(count), :10, y] += 3
    return x, y


@pytest.fixture
def chrono_wins(monkeypatch):
    def train(model, *_):
        layer = next(x for x in model.layers if hasattr(x, "cell"))
        return [0.5 + 0.1 * isinstance(layer.cell.bias_initializer, tt.ChronoBias)]

    monkeypatch.setattr(hypermodel, "train", train)


@pytest.mark.slow
def test_validation_chooses_them_where_the_memory_must_be_long(rng):
    report = tt.find(early_answers(rng, 1500), cell="gru", max_params=500, trials=3, epochs=4)
    plain, _, chrono = report.trials
    assert (report.best, plain["chrono"], chrono["chrono"]) == (chrono, False, True)
    assert report.score > 0.6 > 0.4 > plain["score"]


@pytest.mark.stack
@pytest.mark.parametrize(("limit", "trials"), [({"max_params": 300}, 3), ({"units": 4}, 2)])
def test_they_are_the_first_option_and_the_report_shows_it(limit, trials, chrono_wins, rng):
    report = tt.find(early_answers(rng, 30), trials=trials, **limit)
    (row,) = (line for line in repr(report).splitlines() if line.rstrip().endswith("winner"))
    assert (report.best["chrono"], "chrono" in row) == (True, True)
    assert report.as_json()["dense"]["score"] == 0.6  # The twin has them too.
    layer = eval(report.as_json()["code"][0], {"keras": keras, "tt": tt})
    layer.build((None, 120, 4))
    assert layer.cell.bias_initializer.steps == 120


@pytest.mark.slow
def test_a_stored_search_keeps_its_own_options(chrono_wins, rng, tmp_path, monkeypatch):
    data = early_answers(rng, 30)
    with monkeypatch.context() as patch:
        patch.setattr("keras_ttrnn.tasks.kinds.task._LONG_SEQUENCE", 1000)
        tt.find(data, units=4, trials=1, out=tmp_path)
    path = tmp_path / "trials/settings.json"
    path.write_text(json.dumps({k: v for k, v in json.loads(path.read_text()).items() if v != {}}))
    assert ["chrono" in row for row in tt.find(data, trials=2, out=tmp_path).trials] == [False] * 2


@pytest.mark.parametrize(
    ("shape", "fields", "expected"),
    [
        ((100, 2), {}, True),
        ((99, 2), {}, False),
        ((100, 2), {"cell": "rnn"}, False),
        ((150, 2), {"convolves": True}, False),
        ((10, 10), {}, False),
        ((10, 10), {"reading": "permuted"}, True),
    ],
)
def test_which_sequences_are_long(shape, fields, expected, rng):
    data = arrays(rng, shape)
    assert task_of(data.schema).may_need_chrono(data, Architecture(**fields)) == expected


def test_answers_at_every_step_need_none_and_groups_count_their_mean_length(rng):
    data = arrays(rng, (100, 2), rng.integers(0, 2, (100, 100)))
    assert not task_of(data.schema).may_need_chrono(data, Architecture())
    data = learn(visits(rng), 0, question=Question("outcome", group="patient"))
    model = build_model(data, Architecture("gru", 4, chrono=True))
    assert model.layers[-2].cell.bias_initializer.steps == round(data.train.x.lengths.mean())


@pytest.mark.stack
def test_a_saved_model_with_them_loads(rng, tmp_path):
    data = arrays(rng, (100, 2))
    model = described(data, rng, cell="lstm", chrono=True)
    model.save(tmp_path / "m.keras")
    x = data.test.x[:2, :]
    assert_close(
        keras.models.load_model(tmp_path / "m.keras").predict_on_batch(x), model.predict_on_batch(x)
    )
