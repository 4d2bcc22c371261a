import numpy as np
import pandas as pd
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

import keras_ttrnn as tt
from keras_ttrnn.data.dataset import Sequences, Split
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.sources import learn
from keras_ttrnn.targets.c import compiler, syntax
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.judging import Leaders, Listener
from keras_ttrnn.tasks.kinds import task_of
from keras_ttrnn.tasks.training import Joiner
from tests.export.models import needs_compiler
from tests.oracle import IS_KERAS_3, assert_close
from tests.paths import FIXTURES
from tests.tasks import samples


@pytest.mark.parametrize("stride", [1, 2])
def test_each_example_is_taught_at_its_last_step_alone(stride, rng):
    lengths = rng.integers(2, 9, 11)
    rows = np.repeat(np.arange(11, dtype="float32"), lengths)[:, None]
    split = Split(Sequences(rows, np.cumsum(lengths) - lengths, lengths), np.arange(11))
    x, y, weights = Joiner(split, 11, stride, in_a_row=4)(np.arange(11))
    row, step = np.nonzero(weights)
    assert (len(x), weights.mean()) == (3, pytest.approx(1))
    assert sorted(y[row, step].argmax(1)) == list(range(11))
    np.testing.assert_array_equal(x[row, (step + 1) * stride - 1, 0], y[row, step].argmax(1))


@pytest.mark.parametrize("kind", ["dense", "tt"])
def test_the_stream_s_scores_are_the_model_s_on_each_beginning(kind, rng):
    data = samples.sounds(rng)
    sizes = {"units": 16, "convolves": True, "kind": kind}
    model, x = samples.described(data, rng, **sizes), data.test.x[0]
    assert_close(Listener(model)(np.concatenate([x, x]))[[19, 20]], np.tile(model(x[None]), (2, 1)))
    assert task_of(data.schema).parameters(Architecture("gru", **sizes)) == model.count_params()


@pytest.mark.slow
@needs_compiler
def test_a_model_that_needs_resets_says_so(tmp_path, rng):
    """A group's class is in its first row, and nothing in a stream marks that."""
    group = np.repeat(np.arange(1500), rng.integers(3, 9, 1500))
    table = pd.DataFrame({"group": group, "value": rng.choice([-1.5, 1.5], len(group))})
    table["sign"] = np.where(table.groupby("group").value.transform("first") > 0, "up", "down")
    question = {"target": "sign", "group": "group", "stream": True}
    report = tt.find(table, **question, max_params=300, trials=1, epochs=25, learning_rate=0.03)
    exported = tt.export_c(report.model, tmp_path / "m")
    assert report.score > report.test.joined + 0.05
    assert not exported.is_endless
    for text in (str(report), exported.notes[0], " ".join(exported.header.read_text().split())):
        assert "needs a reset before each example" in text


def test_a_table_is_learnt_and_judged_as_the_series_that_it_is(rng):
    table = pd.DataFrame({"value": rng.normal(size=400), "sky": rng.choice(["rain", "sun"], 400)})
    data = learn(table, 0, question=Question("sky", 5))
    x, _, _ = Joiner(data.train, 2, 1, in_a_row=4)(np.array([7, 90, 3, 8, 50, 2, 1, 60]))
    assert_close(x[:, :, 0], table.value.to_numpy()[np.add.outer([7, 90], np.arange(20))])
    listener, test = Listener(samples.described(data, rng)), data.test
    answers = listener(test.x.rows[test.x.starts[0] :]).argmax(1)[4:]
    assert listener.joined_accuracy(test, data.schema.target) == np.mean(answers == test.y)


def test_which_data_is_a_stream(tmp_path, rng):
    meter, pair = samples.meter(rng), (rng.normal(size=(30, 4, 2)), np.arange(30) % 2)
    for source, flags, expected in [
        (meter, {"target": "sky", "window": 4}, True),
        (meter, {"target": "sky", "window": 4, "stream": False}, False),
        (meter, {"target": "power", "window": 4}, False),
        (pair, {}, False),
        (pair, {"stream": True}, True),
    ]:
        assert learn(source, 0, question=Question(**flags)).schema.is_stream == expected


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ({"stream": True, "target_is": "number"}, "one class for each example"),
        ({"negatives": "a.wav"}, "--negatives is for a stream of sounds"),
        ({"false_alarms": 1}, "--false-alarms is for"),
        ({"front_end": {"bands": 8}}, r"arrays of \(steps, 8\)"),
        ({"front_end": {}}, "mean is 100"),
        ({"front_end": {"size": 3}}, "settings are rate, window"),
        ({"front_end": {"hop": 40}}, "as long as its hop"),
        ({"front_end": {"range": "0:9000"}}, "8000 Hz at most"),
        ({"front_end": {"bands": 128, "window": 5, "hop": 5}}, "too narrow"),
        ({"max_flash": "lots"}, "such as 4096 or 12K"),
        ({"max_flash": 500}, "No model fits in 500 bytes of flash: the smallest takes"),
        ({"device": "z80"}, "cortex-m0plus"),
    ],
)
def test_refusals(flags, reason, rng):
    with pytest.raises(ValueError, match=reason):
        tt.find((100 + rng.normal(size=(30, 4, 40)), np.arange(30) % 2), **flags)


WORDS = 1, 2, 3


@pytest.fixture(scope="module")
def in_c():
    source = """
        typedef float score;
        typedef struct { int leader, run, heard, rest; } detector;
        static const int detector_words[] = {1, 2, 3}, WORDS = 3;
        static int HOLD, REST;
        RULE
        void run(const float *scores, int frames, int hold, int rest, int *heard)
        {
            detector state = {0};
            HOLD = hold, REST = rest;
            for (int t = 0; t < frames; ++t) heard[t] = detect(&state, scores + 4 * t, 0.5f);
        }"""
    rule = "\n".join(syntax.fixed_parts("detector.h"))
    return compiler.load(source.replace("RULE", rule), {}).run


def test_a_word_must_hold_and_is_not_heard_twice():
    leaders = "0110111011100000111222"
    scores = np.eye(4)[list(map(int, leaders))]
    frames, classes = Leaders(scores, WORDS, hold=3).events(0.5, rest=8)
    assert (frames.tolist(), classes.tolist()) == ([6, 18, 21], [1, 1, 2])


@needs_compiler
@given(hold=st.integers(1, 6), rest=st.integers(1, 20), seed=st.integers(0, 1000))
def test_the_threshold_is_chosen_by_the_rule_of_the_c(in_c, hold, rest, seed):
    rng = np.random.default_rng(seed)
    scores = np.repeat(rng.dirichlet([0.3] * 4, 100), rng.integers(1, 9, 100), 0).astype("float32")
    heard = np.empty(len(scores), np.int32)
    in_c(scores.ctypes, len(scores), hold, rest, heard.ctypes)
    frames, classes = Leaders(scores, WORDS, hold).events(0.5, rest)
    assert len(frames) > 3
    assert (frames.tolist(), classes.tolist()) == (
        np.flatnonzero(heard >= 0).tolist(),
        heard[heard >= 0].tolist(),
    )


@needs_compiler
@pytest.mark.stack
def test_listen_runs_a_stored_model_s_detector(tmp_path, rng):
    model = FIXTURES / f"format_1_stream_keras_{3 if IS_KERAS_3 else 2}.keras"
    soundfile.write(tmp_path / "a.wav", 0.1 * rng.normal(size=16_000), 8000)
    deaf, eager = (tt.listen(model, tmp_path / "a.wav", threshold=x) for x in (1, 1e-9))
    assert (deaf.events, deaf.seconds) == ([], 2)
    assert 0 < eager.events[0]["time"] < 2
