import json
from pathlib import Path

import numpy as np
import pytest

from keras_ttrnn.cli.bench import accuracy
from keras_ttrnn.tasks.training.fitting import Recipe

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


def test_rows_come_from_trained_models_and_are_drawn(folder, monkeypatch):
    monkeypatch.setattr(
        accuracy, "PROBLEMS", {"toy": TASK, "absent": accuracy.Problem("absent.npz")}
    )
    monkeypatch.setattr(accuracy, "BUDGETS", (300,))
    monkeypatch.setattr(accuracy, "KINDS", ("dense",))
    (row,) = accuracy.measure(folder, folder / "out", 1)
    fits = json.loads((folder / "out/fits/toy-300-dense.json").read_text())["fits"].values()
    assert row["score"] == pytest.approx(np.mean([fit["test"] for fit in fits]))
    assert (len(fits), 250 < row["params"] <= 300) == (3, True)
    accuracy.plot([row], folder / "plot.png")
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_bench_takes_the_users_sizes(command):
    sizes = "--inputs 3 --units 8 --steps 4 --batch 2 --rank 2 --cores 1 --cell gru"
    suites = "speed peak map litert cell varying plans native"
    status, out, _ = command(f"bench {suites} {sizes} --seconds 0.01 --out plots --json")
    results = json.loads(out)
    assert status == 0
    assert [row["pass"] for row in results["speed"]] == ["forward", "fwd+bwd"]
    for row in results["speed"] + results["map"] + results["litert"] + results["cell"]:
        assert row["cell"] == "gru"
        assert row["speedup"] == row["dense_ms"] / row["tt_ms"]
    assert Path("plots/map.png").read_bytes().startswith(b"\x89PNG")
    assert results["peak"][0]["million_multiply_adds"] == 8 * 24 * (2 * 3 + 3 * 8) / 1e6
    (native,) = results["native"]
    assert native["speedup"] == pytest.approx(native["onnx_us"] / native["tt_us"])
    assert results["litert"][0]["tt_error"] < 1e-5
    assert results["varying"][0].keys() >= {"dense_s", "tt_s", "speedup"}
    assert [(row["units"], row["rank"], row["chosen"]) for row in results["plans"]] == [
        (8, 2, "W 0, U 0")
    ]
