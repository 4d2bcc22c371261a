import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_ttrnn.targets.c import compiler, syntax
from keras_ttrnn.tasks.streams.detection import Leaders
from tests.export.models import needs_compiler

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
