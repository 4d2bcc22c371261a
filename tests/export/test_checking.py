"""The one check of every format, and faults that it must find or lowering must not have."""

import textwrap

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.export.checking import Reference
from keras_ttrnn.export.examples import ExportData
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.layers.backend.compat import keras, tree
from keras_ttrnn.targets.onnx.runtime import session
from tests import processes
from tests.export.models import L, inputs_for, needs_compiler, sequential, with_weights
from tests.oracle import IS_KERAS_3, assert_close, tensor, tensorflow_only

pytestmark = needs_compiler


def in_onnx(model, folder):
    runtime = session(tt.export_onnx(model, folder / "m.onnx").path.read_bytes())
    return lambda x: runtime.run(None, {"input": x})[0]


def in_both(model, folder):
    return tt.native(model), in_onnx(model, folder)


@pytest.mark.parametrize(
    ("front", "back", "quantised"),
    [
        ((1, 0), (1, 1000), {}),
        ((1, 0), (1e-9, 0), {"quantize": "int8"}),
        ((1, 0), ([1e6, 1], 0), {}),
        ((1e-5, 0), (1, 0), {"quantize": "int8"}),
        ((1, -1000), (1, 0), {}),
    ],
)
def test_no_offset_or_scale_hides_a_fault(front, back, quantised, tmp_path, rng):
    layers = L.Rescaling(*front), L.GRU(2), L.Activation("linear"), L.Rescaling(*back)
    model = with_weights(sequential((None, 3), *layers), rng)
    tt.export_c(model, tmp_path / "good", **quantised)
    layers[2].call = lambda x: x * tensor([1, 0.8])
    with pytest.raises(ValueError, match="differs from Keras"):
        tt.export_c(model, tmp_path / "bad", **quantised)
    assert not list(tmp_path.glob("bad*"))


def test_a_quantised_export_is_noted_or_refused_by_its_error(rng):
    model = with_weights(sequential((None, 3), L.GRU(4), L.Rescaling(1, 1000)), rng)
    reference = Reference.of(model, lower(model)[0], ExportData(inputs_for(model, rng, count=40)))
    spread = np.asarray(model(*reference.batch)).std(0)

    def judged(share):
        return reference.judge_quantised(lambda x: np.asarray(model(*x)) + share * spread)

    assert not judged(0.05).notes
    assert "% of their spread" in judged(0.3).notes[0]
    with pytest.raises(ValueError, match="nothing was written"):
        judged(0.7)


def test_a_subclass_that_changes_the_arithmetic_is_refused_by_name():
    class Odd(L.Add):
        def _merge_function(self, inputs):
            return inputs[0] - inputs[1]

    class Warm(L.GRUCell):
        def get_initial_state(self, *args, **kwargs):
            return tree.map_structure(lambda x: x + 1, super().get_initial_state(*args, **kwargs))

    x = keras.Input((4, 3))
    for name, y in {"Odd": Odd()([x, L.Dense(3)(x)]), "Warm": L.RNN(Warm(2))(x)}.items():
        with pytest.raises(ValueError, match=f"arithmetic of {name}"):
            lower(keras.Model(x, y))


@pytest.mark.skipif(not IS_KERAS_3, reason="Keras 2 has no `keras.ops` to make a mask with")
def test_a_given_mask_replaces_the_input_s_own(tmp_path, rng):
    x = keras.Input((None, 3))
    masked = L.Masking(0.0)(x)
    model = keras.Model(x, L.GRU(2)(masked, mask=keras.ops.any(keras.ops.not_equal(x, 1.0), -1)))
    values = inputs_for(with_weights(model, rng), rng)
    values[:, 2], values[:, 5] = 0, 1
    assert_close(tt.native(model)(values), model(values))
    unknown = keras.Model(x, L.GRU(2)(masked, mask=keras.ops.all(keras.ops.greater(x, 0.0), -1)))
    with pytest.raises(ValueError, match="Greater"):
        lower(unknown)


@pytest.mark.slow
def test_padding_is_found_after_scaling_as_keras_finds_it(tmp_path, rng):
    model = with_weights(
        sequential((None, 3), L.Rescaling(0.1, -0.3), L.Masking(0.0), L.GRU(4)), rng
    )
    x = np.float32(3 + 10 * rng.normal(size=(40, 7, 3)))
    x[:, 4:] = 3
    assert_close(model(x), model(x[:, :4]))
    for run in in_both(model, tmp_path):
        assert_close([run(x), run(x[:1])], [model(x), model(x[:1])])
    assert_close(tt.native(model, integer=True, data=x)(x), model(x), 0.02)


@pytest.mark.parametrize("pooling", [L.GlobalMaxPooling1D, lambda: L.MaxPooling1D(4)])
def test_a_maximum_keeps_nan(pooling, tmp_path, rng):
    x = rng.standard_normal((40, 4, 2), np.float32)
    x[np.arange(40), np.arange(40) % 4, 0] = np.nan
    for run in in_both(sequential((None, 2), pooling()), tmp_path):
        for y in (run(x), run(x[:4])):
            assert np.isnan(y[..., 0]).all()
            np.testing.assert_array_equal(y[..., 1].ravel(), x[: len(y), :, 1].max(1))


@pytest.mark.parametrize("table", [tt.TTEmbedding, L.Embedding])
def test_an_id_outside_the_table_reads_row_0_in_onnx_too(table, tmp_path, rng):
    model = with_weights(sequential((None,), table(100, 8), dtype="int32"), rng)
    assert_close(in_onnx(model, tmp_path)(np.int32([[105, -1, 99]])), model(np.int32([[0, 0, 99]])))


@pytest.mark.stack
def test_statistics_in_half_precision_are_not_rounded(tmp_path, rng):
    def build(dtype):
        return sequential((None, 2), L.Normalization(mean=1013.25, variance=25, dtype=dtype))

    x = np.float32(1013 + 5 * rng.normal(size=(2, 3, 2)))
    for run in in_both(build("mixed_bfloat16"), tmp_path):
        assert_close(run(x), build("float32")(x), 1e-4)


def test_samples_as_int16_and_a_constant_with_every_axis(tmp_path, rng):
    inputs = keras.Input((None, 3), dtype="int16")
    scaled = L.Rescaling(1 / 32768)(inputs) * np.float32([[[1, 2, 3]]])
    model = with_weights(keras.Model(inputs, L.GRU(4)(scaled)), rng)
    x = rng.integers(-32768, 32768, (3, 5, 3), np.int16)
    assert_close([run(np.float32(x)) for run in in_both(model, tmp_path)], [model(x)] * 2)


@pytest.mark.slow
def test_native_has_stack_enough_whatever_the_limit():
    code = """
        import threading
        import numpy as np
        import keras_ttrnn as tt
        from keras_ttrnn.layers.backend.compat import keras

        layer = keras.layers.Bidirectional(keras.layers.SimpleRNN(300, return_sequences=True))
        run = tt.native(keras.Sequential([keras.Input((1024, 1)), layer]))
        threading.stack_size(256 << 10)
        results = []
        thread = threading.Thread(target=lambda: results.append(run(np.ones((2, 1024, 1)))))
        thread.start()
        thread.join()
        assert results[0].shape == (2, 1024, 600)
    """
    processes.run_forked(textwrap.dedent(code))


@tensorflow_only
def test_one_example_or_a_tuple_of_two_is_data_enough(tmp_path, rng):
    model = with_weights(sequential((5, 3), L.GRU(4)), rng)
    x = inputs_for(model, rng)
    for data in (np.repeat(x[:1], 8, 0), (x[0], x[1])):
        assert tt.export_c(model, tmp_path / "m", "int8", data=data).max_error < 0.02
    assert tt.export_litert(model, tmp_path / "m.tflite", 8, "float16", data=x[:1]).max_error < 0.01
