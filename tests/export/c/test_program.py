import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_ttrnn as tt
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.targets.c import writing
from tests.export import models
from tests.export.c import programs
from tests.export.models import L, inputs_for, needs, needs_compiler, sequential, with_weights
from tests.oracle import KINDS, assert_close

pytestmark = needs_compiler


def write(model, folder, stem="m", is_int8=False):
    written = writing.write(lower(model)[0], stem, is_int8)
    (folder / f"{stem}.h").write_text(written.header)
    (folder / f"{stem}.c").write_text(written.source)
    return written


@needs("gcc", "clang")
@pytest.mark.parametrize(
    "build", programs.slow_except(models.MODELS, models.text, models.regrouped)
)
def test_every_layer_is_strict_c_and_clean_under_sanitizers(build, tmp_path, rng):
    model = with_weights(build(), rng)
    x = inputs_for(model, rng, count=1)
    y, sequence = np.asarray(model(x))[0], x if build is models.vectors else x[0]
    assert write(model, tmp_path).streams == (build not in (models.both_ways, models.regrouped))
    # The two compilers take turns with and without vector types.
    of_gcc, of_clang = np.roll(["-UNO_VECTORS", "-DNO_VECTORS"], models.MODELS.index(build))
    flags = *programs.SANITIZED, of_gcc, "-DKEPT_STEPS=3"
    assert_close(programs.run(tmp_path, sequence, y, *flags, compiler="gcc"), y)
    write(model, tmp_path, is_int8=True)
    rounded = programs.run(tmp_path, sequence, y, "-O1", of_clang, compiler="clang")
    assert_close(rounded, y, 0.03)
    assert np.abs(rounded - y).max() > 1e-6


@pytest.mark.slow
@settings(max_examples=6)
@given(
    kind=st.sampled_from(list(KINDS)),
    inputs=st.integers(1, 45),
    units=st.integers(1, 70),
    cores=st.integers(1, 4),
    rank=st.integers(1, 5),
    layout=st.sampled_from(["merged", "gate_core", "per_gate"]),
    low_rank=st.sampled_from([None, "factoring", "recurrent_factoring"]),
)
def test_any_train_matches_its_dense_twin(kind, inputs, units, cores, low_rank, **sizes):
    rng, (ours, _, twin) = np.random.default_rng(0), KINDS[kind]
    sizes |= {low_rank: "low_rank"} if low_rank else {"cores": cores}
    model = with_weights(sequential((None, inputs), ours(units, unroll=True, **sizes)), rng)
    dense = sequential((None, inputs), twin(units))
    dense.set_weights(model.layers[0].dense_weights())
    model = sequential((3, inputs), model.layers[0])
    x = inputs_for(model, rng)
    assert_close(tt.native(model)(x), dense(x))


STACKABLE = (
    lambda: L.LSTM(5, return_sequences=True),
    lambda: L.GRU(4, return_sequences=True, go_backwards=True),
    lambda: tt.TTGRU(6, return_sequences=True, unroll=True),
    lambda: L.Bidirectional(L.SimpleRNN(3, return_sequences=True)),
    lambda: L.TimeDistributed(L.Dense(3)),
    lambda: L.Conv1D(4, 2, padding="causal"),
    lambda: tt.TTDense(7, activation="relu"),
    lambda: L.Dropout(0.5),
    lambda: L.Rescaling(2.0, 1.0),
    L.LayerNormalization,
    L.BatchNormalization,
    L.UnitNormalization,
)
ENDINGS = (L.GlobalAveragePooling1D, L.GlobalMaxPooling1D, lambda: L.GRU(2), lambda: L.Dense(2))


@pytest.mark.stack
@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(st.sampled_from(STACKABLE), min_size=2, max_size=4), st.sampled_from(ENDINGS))
def test_random_stacks_mask_as_this_keras_does(stack, ending):
    rng, layers = np.random.default_rng(0), [make() for make in (*stack, ending)]
    model = with_weights(sequential((7, 3), L.Masking(models.PADDING), *layers), rng)
    x = inputs_for(model, rng)
    assert_close(tt.native(model)(x), model(x), 1e-4)


@pytest.mark.slow
def test_ten_thousand_steps_do_not_drift_and_large_inputs_stay_finite(tmp_path, rng):
    model = sequential(
        (None, 4),
        tt.TTLSTM(20, return_sequences=True),
        tt.TTGRU(12, return_sequences=True),
        L.GlobalAveragePooling1D(),
    )
    write(with_weights(model, rng), tmp_path)
    x = (1 + rng.normal(size=(10_000, 4))).astype("float32")
    streamed = programs.stream(tmp_path, x, "-O2")
    rows = keras.Sequential(model.layers[:-1])(x[None]).numpy()[0].astype("float64")
    assert_close(streamed, rows.cumsum(0) / np.arange(1, 10_001)[:, None], 1e-5)
    assert np.isfinite(programs.stream(tmp_path, 1e30 * x[:50], "-O2")).all()


def test_tanh_is_close_everywhere_and_keeps_nan():
    x = np.float32([*np.linspace(-12, 12, 100_001), 1e-20, 1e38, -np.inf, np.nan])
    y = tt.native(sequential((None, 1), L.Activation("tanh")))(x[None, :, None]).ravel()
    np.testing.assert_allclose(y, np.tanh(x.astype("float64")), rtol=5e-7)


def test_an_id_outside_the_table_reads_nothing_else(tmp_path, rng):
    model = with_weights(sequential((None,), tt.TTEmbedding(10, 4), dtype="int32"), rng)
    write(model, tmp_path)
    rows = programs.stream(tmp_path, np.int32([0, -1, 10, 2**31 - 1]), *programs.SANITIZED)
    assert_close(rows, model(np.zeros((1, 4), "int32"))[0])


@pytest.mark.slow
@needs("c++", "nm")
def test_two_models_link_from_cpp_with_nothing_that_changes_or_leaks(tmp_path, rng):
    hostile = type("*/ evil", (L.Dense,), {})(2, name="x_int_main")
    pair = {"a": sequential((None, 3), tt.TTGRU(8), hostile), "2 b-b": models.both_ways()}
    for stem, model in pair.items():
        written = write(with_weights(model, rng), tmp_path, stem)
        assert "evil" not in written.source
        assert "int_main" not in written.source + written.header
        subprocess.run(["cc", "-O2", "-c", f"{stem}.c"], cwd=tmp_path, check=True)
    listing = subprocess.check_output(["nm", "a.o", "2 b-b.o"], cwd=tmp_path, text=True)
    symbols = [line.split()[-2:] for line in listing.splitlines() if line and line[-1] != ":"]
    assert not {kind for kind, _ in symbols} & set("bBdDC")
    public = {name for kind, name in symbols if kind in "TR"}
    assert public == {"a_reset", "a_step", "a_output", "a_run", "model_2_b_b_run"}
    (tmp_path / "main.cpp").write_text(
        '#include "a.h"\n#include "2 b-b.h"\nint main() { float x[A_INPUTS] = {}, y[9]; '
        "int32_t id = 1; a_run(x, 1, y); model_2_b_b_run(&id, 1, y); }"
    )
    command = ["c++", "-Wall", "-Werror", "-pedantic", "main.cpp", "a.o", "2 b-b.o"]
    subprocess.run(command, cwd=tmp_path, check=True)
    subprocess.run([*command[:5], "a.c", "2 b-b.c"], cwd=tmp_path, check=True)  # Both as C++.
    on_avr = subprocess.run(["cc", "-D__AVR__", "-c", "a.c"], cwd=tmp_path, capture_output=True)
    assert b"copies constants to RAM" in on_avr.stderr


def test_the_figures_are_those_of_the_compiled_file(tmp_path, rng):
    model = with_weights(sequential((None, 40), tt.TTLSTM(256, rank=12)), rng, 0.1)
    whole = write(model, tmp_path)
    flash, ram = whole.library.constant_bytes, whole.array_bytes
    assert flash == 4 * model.count_params()  # No core is merged or stored twice.
    assert write(model, tmp_path, is_int8=True).library.constant_bytes < 0.4 * flash
    subprocess.run(["cc", "-O2", "-fstack-usage", "-c", "m.c"], cwd=tmp_path, check=True)
    frames = [int(line.split()[1]) for line in (tmp_path / "m.su").read_text().splitlines()]
    assert sum(frames) == pytest.approx(ram, rel=0.1)
