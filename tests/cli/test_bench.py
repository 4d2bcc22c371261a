import json
import sys
from pathlib import Path

import numpy as np
import pytest

from keras_ttrnn.cli.bench import accuracy, suites
from keras_ttrnn.cli.bench.cases import compared
from keras_ttrnn.tasks.training import Recipe

TASK = accuracy.Problem("toy.npz", Recipe(epochs=1))


@pytest.fixture
def folder(tmp_path, rng):
    np.savez(tmp_path / "toy.npz", x=rng.normal(size=(40, 2, 12)), y=np.arange(40) % 2)
    return tmp_path


@pytest.mark.parametrize("kind", accuracy.KINDS)
def test_validation_chooses_and_nothing_is_trained_twice(kind, folder, monkeypatch):
    fits = []

    def fit(data, architecture, recipe):
        fits.append((architecture, recipe.seed))
        return {"params": 1, "validation": -abs(len(fits) - 2), "test": len(fits)}

    monkeypatch.setattr(accuracy, "_fit", fit)
    row = accuracy.best_of_kind("toy", TASK, 500, kind, 4, folder, folder)
    assert [each.cell for each, _ in fits[:4]] == ["gru", "lstm"] * 2
    assert {each.kind for each, _ in fits} == {kind}
    assert fits[4:] == [(fits[1][0], 1), (fits[1][0], 2)]
    assert (row["lowest"], row["score"], row["highest"]) == (2, 13 / 3, 6)
    assert accuracy.best_of_kind("toy", TASK, 500, kind, 4, folder, folder) == row
    assert len(fits) == 6
    with pytest.raises(ValueError, match="epochs was 1"):
        accuracy.best_of_kind("toy", accuracy.Problem("toy.npz"), 500, kind, 4, folder, folder)


@pytest.mark.slow
def test_rows_come_from_trained_models_and_are_drawn(folder, monkeypatch):
    monkeypatch.setattr(
        accuracy, "PROBLEMS", {"toy": TASK, "absent": accuracy.Problem("absent.npz")}
    )
    monkeypatch.setattr(accuracy, "BUDGETS", (300,))
    monkeypatch.setattr(accuracy, "KINDS", ("dense",))
    (row,) = accuracy.run(folder, folder / "out", 1).data["accuracy"]
    fits = json.loads((folder / "out/fits/toy-300-dense.json").read_text())["fits"].values()
    assert row["score"] == pytest.approx(np.mean([fit["test"] for fit in fits]))
    assert (len(fits), 250 < row["params"] <= 300) == (3, True)
    assert (folder / "out/accuracy.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def bench(command):
    def run(names):
        sizes = "--inputs 3 --units 8 --steps 4 --batch 2 --rank 2 --cores 1 --cell gru"
        status, out, log = command(f"bench {names} {sizes} --seconds 0.01 --json")
        assert status == 0, log
        return json.loads(out)

    yield run
    if torch := sys.modules.get("torch"):  # The race against it left this on for the whole thread.
        torch.set_flush_denormal(False)


@pytest.mark.stack
def test_a_suite_takes_the_users_sizes(bench):
    (row,) = bench("plans")["plans"]
    assert (row["units"], row["rank"], row["batch"], row["chosen"]) == (8, 2, 2, "W 0, U 0")


@pytest.mark.slow
def test_the_suites_against_keras(bench, monkeypatch):
    monkeypatch.setattr(suites, "_VARYING_BATCHES", 3)
    results = bench("speed cell varying")
    assert [row["pass"] for row in results["speed"]] == ["forward", "fwd+bwd"]
    for row in results["speed"] + results["cell"]:
        assert (row["cell"], row["speedup"]) == ("gru", row["dense_ms"] / row["tt_ms"])
    (row,) = results["varying"]
    assert row["speedup"] == row["dense_s"] / row["tt_s"]


def test_the_map_plots_the_speed_of_each_size(bench, monkeypatch):
    def speed(case, seconds, with_peers):
        for name in ("forward", "fwd+bwd"):
            yield case.row(**{"pass": name}, **compared(case.units, case.rank), engine="C")

    monkeypatch.setattr(suites, "speed", speed)
    rows = bench("map --out plots")["map"]
    assert [(row["units"], row["rank"], row["speedup"]) for row in rows] == [(8, 2, 4)] * 2
    assert Path("plots/map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_suites_of_engines(bench):
    (peak,), (native,), (litert,) = bench("peak native litert").values()
    assert peak["million_multiply_adds"] == 8 * 24 * (2 * 3 + 3 * 8) / 1e6
    assert native["speedup"] == pytest.approx(native["onnx_us"] / native["tt_us"])
    assert (litert["cell"], litert["speedup"]) == ("gru", litert["dense_ms"] / litert["tt_ms"])
    assert litert["tt_error"] < 1e-5
