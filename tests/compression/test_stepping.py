"""A model of one step, from an ONNX file to a small one that takes its place."""

import json
import shutil

import numpy as np
import onnx
import pytest
import tensorflow as tf

import keras_ttrnn as tt
from keras_ttrnn.compression import stepping
from keras_ttrnn.compression.batches import read_examples
from keras_ttrnn.compression.report import Speed, TimedRun
from keras_ttrnn.compression.stepping import Looped, Stepper
from keras_ttrnn.compression.teacher import TeacherModel
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.carrying import stepped
from tests.models.importing.files import FIXTURES, normal, session, voice_detector, write
from tests.oracle import assert_close, randomize

STATE = {"stateN": "state"}


def stepper_of(model, carry, x):
    return Stepper(model, carry, read_examples(x, model, carry)[0])


def ports(path):
    graph = onnx.load(path).graph
    return [(each.name, each.type) for each in (*graph.input, *graph.output)]


def listen(path, x):
    """The application. It knows only the original."""
    model, state, answers = session(path), np.zeros((2, len(x), 16), "float32"), []
    for chunk in x.swapaxes(0, 1):
        y, state = model.run(None, {"input": chunk.copy(), "state": state, "sr": np.array(16_000)})
        answers.append(y)
    return np.stack(answers, 1)


def sounds(rng, count, steps):
    """Three tones, of any loudness."""
    tones = np.sin(np.arange(144) * np.array([[0.2], [0.5], [0.9]]))
    return np.float32(0.3 * rng.normal(size=(count, steps, 3)) @ tones)


@pytest.mark.slow
def test_the_small_file_takes_the_originals_place(command, tmp_path, rng):
    original, x = voice_detector(tmp_path), sounds(rng, 8, 30)
    np.savez("inputs.npz", input=sounds(rng, 400, 8))
    flags = "--carry stateN=state --data inputs.npz --max-params 4000 --steps 150"
    status, out, err = command(f"compress model.onnx {flags} --out small.onnx --json")
    assert status == 0, err
    report = json.loads(out)
    assert report["params_after"] <= 4000 < report["params_before"]
    assert report["layers"][0]["note"] == "not chosen"  # The Fourier basis.
    assert ports("small.onnx") == ports(original)
    expected = listen(original, x)
    assert np.std(listen("small.onnx", x) - expected) < 0.5 * expected.std()
    runs = {(run["runtime"], run["is_small"]): run for run in report["speed"]["runs"]}
    assert runs["ONNX Runtime", True]["size_bytes"] == (tmp_path / "small.onnx").stat().st_size
    assert runs["C", True]["size_bytes"] < runs["C", False]["size_bytes"]

    run = tt.native("small.onnx", data=x, carry=STATE)  # It can be imported in its turn.
    assert_close(run(x), listen("small.onnx", x), 1e-4)
    np.save("x.npy", x)
    assert command("export small.onnx --carry stateN=state --data x.npy --out vad.c")[0] == 0
    assert "vad_step(vad_state *state, const float *frame)" in (tmp_path / "vad.h").read_text()


@pytest.mark.parametrize(
    ("name", "carry", "frame", "is_looped"),
    [
        ("dynamo_step", {"next_state": "state"}, (1, 5), False),
        ("script_cached", {"next_state": "state", "next_past": "past"}, (4, 1), True),
    ],
)
@pytest.mark.slow
def test_sequences_are_what_stepping_gives(name, carry, frame, is_looped, rng, monkeypatch):
    model, x = tt.import_onnx(FIXTURES / f"{name}.onnx"), normal(rng, 40, 6, *frame)
    stepper = stepper_of(model, carry, x)
    assert isinstance(stepper.sequences, Looped) == is_looped
    assert_close(stepper.sequences({"x": x})["y"], stepped(model, carry, {"x": x})["y"], 1e-4)
    monkeypatch.setattr(stepping, "_PIECE_STEPS", (3, 3))
    budget, data = model.count_params() // 2, tf.data.Dataset.from_tensor_slices(x).batch(8)
    small = tt.compress(model, max_params=budget, data=data, carry=carry, steps=60, verbose=False)
    assert small.count_params() <= budget
    before, after = (np.array(stepped(each, carry, {"x": x})["y"]) for each in (model, small))
    assert np.std(after - before) < 0.6 * before.std((0, 1)).mean()


@pytest.mark.slow
def test_the_pieces_of_a_long_stream_go_on_from_each_other(monkeypatch, rng):
    monkeypatch.setattr(stepping, "_PIECE_STEPS", (5, 5))
    model, carry = tt.import_onnx(FIXTURES / "dynamo_step.onnx"), {"next_state": "state"}
    stepper = stepper_of(model, carry, normal(rng, 100, 16, 1, 5))
    teacher = TeacherModel(stepper.sequences, examples := stepper.batches)
    assert examples.pieces == 3
    for first, order in ((0, [0, 1, 2]), (3, [2, 0, 1])):  # A resumed run starts anywhere.
        x = np.concatenate([examples.batch(first + piece)[0] for piece in range(3)], 1)
        expected = np.split(np.array(stepped(model, carry, {"x": x})["y"]), 3, 1)
        for piece in order:
            _, (rows,), _ = teacher.lessons.at(first + piece)
            assert_close(rows.values, expected[piece].reshape(-1, 3), 1e-4)
    small = tt.compress(model, max_params=1500, data=x, carry=carry, steps=30, verbose=False)
    before, after = (np.array(stepped(each, carry, {"x": x})["y"]) for each in (model, small))
    assert np.std(after - before) < 0.6 * before.std((0, 1)).mean()


@pytest.mark.stack
def test_a_narrower_layer_keeps_the_shape_of_its_state(tmp_path, rng):
    x, h = keras.Input((1, 3), name="x"), keras.Input((32,), name="h")
    gru = keras.layers.GRU(32, return_state=True, name="gru")
    y, after = gru(x, initial_state=h)
    head = keras.layers.Dense(1, name="head")
    model = randomize(keras.Model({"x": x, "h": h}, {"y": head(y), "next": after}), rng)
    data, carry = normal(rng, 64, 5, 1, 3), {"next": "h"}
    small = tt.compress(model, max_params=150, data=data, carry=carry, steps=5, verbose=False)
    units = small.get_layer("gru").units
    assert units < 32
    small.save(str(tmp_path / "small.keras"))
    loaded = keras.models.load_model(str(tmp_path / "small.keras"))
    state = np.array(loaded({"x": data[:, 0], "h": normal(rng, 64, 32)})["next"])
    assert state.shape == (64, 32)
    assert state[:, :units].all()
    assert not state[:, units:].any()


@pytest.mark.slow
def test_a_length_that_the_recurrent_layers_take_stays_free(command, tmp_path, rng):
    text = """(int64[steps, batch] ids, float[1, batch, 16] h)
        => (float[steps, 1, batch, 16] y, float[1, batch, 16] after) {
        x = Gather(table, ids)
        y, after = GRU <hidden_size = 16> (x, W, R, , , h)
    }"""
    path = write(tmp_path, text, table=(9, 8), W=(1, 48, 8), R=(1, 48, 16))
    np.save("ids.npy", rng.integers(9, size=(40, 6, 1)))
    flags = "--carry after=h --data ids.npy --max-params 1200 --steps 5 --out small.onnx"
    assert command(f"compress model.onnx {flags}")[0] == 0
    prompt = {"ids": rng.integers(9, size=(5, 2)), "h": np.zeros((1, 2, 16), "float32")}
    (ours, _), (theirs, _) = (session(each).run(None, prompt) for each in ("small.onnx", path))
    assert np.std(ours - theirs) < 0.5 * theirs.std()
    assert command("export small.onnx --format c")[0] == 0


@pytest.mark.parametrize(
    "name",
    [
        "script_tagger",
        pytest.param("script_ids", marks=pytest.mark.slow),
        "dynamo_step",
        "script_cached",
    ],
)
def test_an_export_has_the_ports_of_the_import(name, tmp_path, rng):
    original, copy = FIXTURES / f"{name}.onnx", tmp_path / "copy.onnx"
    tt.export_onnx(original, copy)
    assert ports(copy) == ports(original)
    feeds = {}
    for each in session(original).get_inputs():
        shape = [3 if isinstance(size, str) else size for size in each.shape]
        feeds[each.name] = (
            rng.integers(11, size=shape) if "int" in each.type else normal(rng, *shape)
        )
    assert_close(session(copy).run(None, feeds), session(original).run(None, feeds), 1e-4)


def test_a_batch_that_the_file_merges_or_lacks(tmp_path, rng):
    for shape, given in (("steps, batch, 3", (7, 2, 3)), ("7, 3", (7, 3))):
        text = f"""(float[{shape}] x) => (float[rows, 2] y) {{
            frames = Reshape(x, three)
            all = RNN <hidden_size = 2> (frames, W, R)
            y = Reshape(all, flat)
        }}"""
        sizes = {"three": np.int64([0, -1, 3]), "flat": np.int64([-1, 2])}
        path, x = write(tmp_path, text, W=(1, 2, 3), R=(1, 2, 2), **sizes), normal(rng, *given)
        tt.export_onnx(path, tmp_path / "copy.onnx")
        assert_close(
            *(session(each).run(None, {"x": x}) for each in (tmp_path / "copy.onnx", path))
        )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--carry state=stateN --data x.npy", "The outputs are ['output', 'stateN']"),
        ("--carry output=state --data x.npy", "cannot feed 'state'"),
        ("--carry stateN", "not of the form NAME=VALUE"),
        ("--carry stateN=state", "`carry` needs `data`"),
        ("--carry stateN=state --data frames.npy", "`data` is (examples, steps, length)"),
        ("--data named.npz", "lacks the model's inputs ['state']"),
        ("--fix speed=2", "'speed' cannot be fixed"),
        ("--out model.onnx", "would overwrite the input"),
    ],
)
def test_mistakes_are_named(flags, cause, command, tmp_path, rng):
    voice_detector(tmp_path)
    np.save("x.npy", x := sounds(rng, 4, 3))
    np.save("frames.npy", x[:, 0])
    np.savez("named.npz", input=x[:, 0])
    status, _, err = command(f"compress model.onnx {flags}")
    assert status != 0
    assert cause in err


@pytest.mark.parametrize("form", [tuple, tf.data.Dataset.from_tensor_slices])
def test_sample_weights_are_refused(form, tmp_path, rng):
    voice_detector(tmp_path)
    model, data = tt.import_onnx(tmp_path / "model.onnx"), (sounds(rng, 4, 3), *np.ones((2, 4)))
    with pytest.raises(ValueError, match=r"^`data` holds a `sample_weight`"):
        tt.compress(model, rank=2, data=form(data), carry=STATE, steps=1, verbose=False)


def test_an_export_never_replaces_its_own_model(tmp_path):
    shutil.copy(FIXTURES / "script_plain.onnx", path := tmp_path / "model.onnx")
    with pytest.raises(ValueError, match="would overwrite the input"):
        tt.export_onnx(path, path)


def test_a_slower_model_is_warned_of():
    runs = [TimedRun("C", False, 9, 1.0), TimedRun("C", True, 3, 0.5)]
    runs += [TimedRun("ONNX Runtime", False, 9, 2.0), TimedRun("ONNX Runtime", True, 3, 5.0)]
    _, warning = Speed(runs, []).blocks()
    assert "in ONNX Runtime, a step of the small model takes 2.5 times as long" in warning
