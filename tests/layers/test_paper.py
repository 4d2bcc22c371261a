"""The parameter counts of Onu, Miller and Precup."""

import csv

import numpy as np
import pytest

import keras_ttrnn as tt
from tests.oracle import KINDS, assert_close, randomize


def built(cell, inputs):
    cell.build((None, inputs))
    return cell


def count(kind, inputs, units, outputs, cores, rank):
    cell = built(KINDS[kind][1](units, cores=cores, rank=rank), inputs)
    return (
        cell.count_params()
        + built(tt.TTDense(outputs, cores=cores, rank=rank), units).count_params()
    )


def test_headline_counts():
    assert count("lstm", 40, 768, 256, cores=2, rank=2) + 2 == 13_026
    assert count("gru", 1, 256, 10, cores=3, rank=6) == 5_866


def test_every_count_in_the_tables(shared_data):
    with open(shared_data / "paper" / "counts.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["cores"]]
    assert len(rows) == 30
    for row in rows:
        sizes = (int(row[name]) for name in ("inputs", "units", "outputs", "cores", "rank"))
        assert count(row["cell"], *sizes) + int(row["loss_params"]) == int(row["params"]), row


@pytest.mark.parametrize(("kind", "g"), [("lstm", 4), ("gru", 3)])
def test_formulas(kind, g):
    m, d = (2, 4, 5), (8, 8, 12)

    def shared(r):
        return sum(r[k] * r[k + 1] * d[k] * (m[k] + d[k]) for k in range(3))

    def parameters(**kwargs):
        return built(
            KINDS[kind][1](768, cores=3, rank=(3, 5), use_bias=False, **kwargs), 40
        ).count_params()

    assert parameters(layout="per_gate") == g * shared((1, 3, 5, 1))
    # The paper's formula counts one gate core, and its text gives one to each kernel.
    assert parameters(layout="gate_core", gate_rank=2) == 2 * g * 2 + shared((2, 3, 5, 1))


def test_gates_are_mixtures_of_shared_matrices(rng):
    cell = randomize(built(tt.TTLSTMCell(12, layout="gate_core", gate_rank=2), 6), rng)
    for mixing, kernel in zip(cell.gate_mixing(), cell.dense_weights()[:2], strict=True):
        gates = np.stack(np.split(kernel, 4, axis=1)).reshape(4, -1)
        assert mixing.shape == (4, 2)
        assert_close(mixing @ np.linalg.lstsq(mixing, gates, rcond=None)[0], gates)


@pytest.mark.parametrize(("rank", "gate_rank"), [(2, 2), (16, 3)])
def test_default_gate_rank(rank, gate_rank):
    assert tt.TTGRUCell(12, rank=rank, layout="gate_core").gate_rank == gate_rank


def test_plan_prints_costs_beside_the_dense_ones(capsys):
    built(tt.TTLSTMCell(768, rank=2), 40).plan(1)
    recurrent = " ".join(capsys.readouterr().out.split("recurrent kernel")[1].split())
    assert "cores (1, 24, 48, 2) (2, 32, 64, 1) order 1 0" in recurrent
    assert "parameters 6,400 2,359,296 operations a step 491,520 4,718,592" in recurrent
    assert "largest intermediate 3,072 3,072" in recurrent
