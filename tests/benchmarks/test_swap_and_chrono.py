"""The scripts in `benchmarks/` run, and score on examples that they did not train on."""

import sys

import numpy as np
import pytest

import keras_ttrnn as tt
from benchmarks import chrono, swap


@pytest.mark.slow
def test_swap_scores_the_split_that_is_asked_for(tmp_path, monkeypatch, capsys):
    """The test labels are the wrong way round, so a model that has learnt gets none right."""
    y = np.arange(64) % 2
    x = np.broadcast_to(y[:, None, None], (64, 2, 4))
    np.savez(tmp_path / "signs.npz", x_train=x, y_train=y, x_test=x, y_test=1 - y)
    monkeypatch.setattr(swap, "LAYERS", [tt.TTGRU])
    arguments = [str(tmp_path / "signs.npz"), "--rates", "0.01", "--seeds", "0"]
    monkeypatch.setattr(sys, "argv", ["", *arguments])
    swap.main()
    assert "signs, TTGRU, rate 0.01: 0.0%" in capsys.readouterr().out


def test_swap_splits_a_text_in_order_and_asks_for_the_next_character(tmp_path):
    (tmp_path / "text").write_text("".join(map(chr, range(200, 1001))), "utf-8")
    val, test = (swap.read_text(tmp_path / "text", split) for split in ("val", "test"))
    x, y = map(np.concatenate, zip(val.train, val.held_out, test.held_out, strict=True))
    assert x.ravel().tolist() == list(range(800))
    assert np.array_equal(y, x + 1)


def test_chrono_hides_the_class_in_the_first_steps(rng):
    x, y = chrono.examples(100, rng)
    assert np.array_equal(x[:, :10].mean(1).argmax(-1), y)
    assert np.mean(x[:, 10:].mean(1).argmax(-1) == y) < 0.45
