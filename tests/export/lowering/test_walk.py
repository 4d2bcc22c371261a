from dataclasses import dataclass, replace

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.export.lowering.walk import lower
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.cell import TTCell
from keras_ttrnn.speaker import encoder
from keras_ttrnn.tasks.architecture import Architecture
from tests.export import models
from tests.export.models import L, inputs_for, needs_compiler, sequential, with_weights
from tests.oracle import assert_close
from tests.tasks import samples


class Doubled(L.Dense):
    def call(self, x):
        return 2 * super().call(x)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda name: L.Lambda(lambda x: x, name=name), "arithmetic of Lambda.*in its place"),
        (lambda name: L.UpSampling1D(name=name), "arithmetic of UpSampling1D"),
        (lambda name: L.Conv1D(2, 3, data_format="channels_first", name=name), "another axis"),
        (lambda name: Doubled(2, name=name), "arithmetic of Doubled"),
        (lambda name: L.Dense(2, activation=lambda x: x, name=name), "activation '<lambda>'"),
        (lambda name: L.LayerNormalization(axis=1, name=name), "another axis"),
        (lambda name: L.Softmax(axis=1, name=name), "another axis"),
        (lambda name: L.GlobalMaxPooling1D("channels_first", name=name), "another axis"),
        (lambda name: L.PReLU(name=name), "for each step"),
        (
            lambda name: L.Dense(
                2, bias_initializer=keras.initializers.Constant(np.inf), name=name
            ),
            "finite",
        ),
    ],
)
def test_a_refusal_names_the_layer_and_the_reason(build, reason, tmp_path):
    model = sequential((6, 6), L.Dense(6), sequential((6, 6), build("culprit")))
    for export in (tt.export_c, tt.export_onnx):
        with pytest.raises(ValueError, match=f"Layer 'culprit' .*{reason}"):
            export(model, tmp_path / "new" / "m")
    assert not list(tmp_path.iterdir())


def test_other_shapes_of_model_are_refused():
    class Own(keras.Model):
        def call(self, x):
            return x

    x = keras.Input((4, 3))
    refused = {
        "subclassed": Own(),
        "training=True": keras.Model(x, L.Dropout(0.5)(x, training=True)),
    }
    for reason, model in refused.items():
        with pytest.raises(ValueError, match=reason):
            lower(model)


@needs_compiler
def test_a_new_kind_of_cell_needs_only_its_equations(rng):
    @dataclass(frozen=True)
    class Leaky:
        sums_products = True

        def __call__(self, op, x, states):
            leak, candidate = op.of_both(x, states[0])
            return [states[0] + op.sigma(leak) * (op.activation(candidate) - states[0])]

    cell = type("LeakyCell", (TTCell,), {"gate_count": 2, "equations": lambda self: Leaky()})
    model = with_weights(sequential((None, 5), L.RNN(cell(9))), rng)
    x = inputs_for(model, rng)
    assert_close(tt.native(model)(x), model(x))


@needs_compiler
@pytest.mark.parametrize(
    "build",
    [models.masked, models.surroundings, pytest.param(models.both_ways, marks=pytest.mark.slow)],
)
@pytest.mark.stack
def test_a_model_from_a_file(build, tmp_path, rng):
    with_weights(build(), rng).save(tmp_path / "model.keras")
    model = keras.models.load_model(tmp_path / "model.keras")
    x = inputs_for(model, rng)
    assert_close(tt.native(model)(x), model(x))


@needs_compiler
@pytest.mark.parametrize("kind", [*samples.KINDS, "pixels", "permuted"])
@pytest.mark.slow
def test_the_models_of_compare_and_search(kind, tmp_path, rng):
    is_image = kind in ("pixels", "permuted")
    data = samples.of_kind("classes" if is_image else kind, rng, tmp_path)
    sizes = Architecture("gru", 6, reading=kind if is_image else "rows", pools=kind == "groups")
    sizes = replace(sizes, kind="tt" if kind == "groups" else "dense", projection=3)
    sizes = replace(sizes, fold=3, cycles=2, linear=True) if kind == "horizons" else sizes
    model, x = with_weights(samples.build_model(data, sizes), rng), data.test.x[np.arange(5)]
    assert_close(tt.native(model)(x), model(x))
    assert tt.export_onnx(model, tmp_path / "m.onnx", not is_image, data=x).max_error < 1e-2


@needs_compiler
@pytest.mark.parametrize(("scale", "floor"), [("power", 0.0), ("log", 0.0), ("cepstrum", 0.1)])
@pytest.mark.slow
def test_the_models_of_speaker_train(scale, floor, tmp_path, rng):
    sizes = encoder.EncoderArchitecture(scale=scale, floor=floor, units=4, is_dense=True)
    sizes = replace(sizes, stack=1, centring=0) if scale == "power" else sizes
    x = rng.standard_normal((2, 160, 40), np.float32)
    model = with_weights(encoder.build_encoder(sizes, x), rng, 0.1)
    assert_close(tt.native(model)(x), model(x))
    assert tt.export_onnx(model, tmp_path / "m.onnx").max_error < 1e-5
