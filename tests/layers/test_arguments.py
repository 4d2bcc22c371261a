import inspect
import json

import numpy as np
import pytest

import keras_ttrnn as tt
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.layers.backend.ops import ops
from tests.oracle import (
    IS_KERAS_3,
    KINDS,
    assert_close,
    recurrent,
    tensor,
)
from tests.processes import run_forked

CLASSES = [
    *((ours, (8,)) for ours, cell, _ in KINDS.values() for ours in (ours, cell)),
    (tt.TTDense, (8,)),
    (tt.TTEmbedding, (9, 8)),
]


@pytest.mark.stack
@pytest.mark.parametrize(("ours", "sizes"), CLASSES)
def test_every_argument_of_the_twin_is_taken_with_its_default(ours, sizes):
    parameters = inspect.signature(ours.twin.__init__).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    assert len(defaults) > 4
    assert ours(*sizes, name="a", **defaults).get_config() == ours(*sizes, name="a").get_config()


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"rank": 0}, "`rank` must be an integer from 1"),
        ({"rank": 2.5}, "`rank` must be an integer"),
        ({"rank": (2, 2)}, "one for each of the 1 bonds"),
        ({"cores": 9}, "`cores` must be an integer from 1 to 8"),
        ({"layout": "fused"}, "'merged', 'gate_core', 'per_gate'.*fused"),
        ({"unit_factors": (2, 3, 2)}, "change it or `cores`"),
        ({"unit_factors": (2, 5)}, "12.*10"),
        ({"unit_factors": (8, 8)}, "12.*64"),
        ({"gate_rank": 2}, "applies to layout='gate_core' only"),
        ({"layout": "gate_core", "gate_rank": 5}, "from 1 to 4"),
        ({"layout": "per_gate", "gate_unit_factors": (6, 8)}, "applies to layout='merged' only"),
        ({"dropout": 1.5}, "`dropout` must be"),
        ({"implementation": 1}, "Remove the argument"),
        ({"use_cudnn": True}, "must be 'auto' or False"),
    ],
)
def test_bad_arguments(kwargs, message):
    with pytest.raises(ValueError, match=message):
        tt.TTLSTM(12, **kwargs)


def test_dense_only_arguments_are_refused():
    with pytest.raises(ValueError, match=r"lora_rank.*expand"):
        tt.TTDense(4, lora_rank=2)


def test_factors_that_do_not_fit_the_input(form):
    with pytest.raises(ValueError, match=r"40.*32"):
        recurrent("lstm", form, input_factors=(4, 8)).build((None, 5, 40))


@pytest.mark.backend
def test_an_input_of_another_width_is_not_padded_to_fit(form):
    layer = recurrent("lstm", form)
    layer.build((2, 5, 40))
    with pytest.raises(ValueError, match=r"(?s)40.*39"):
        layer(tensor(np.ones((2, 5, 39))))


def test_the_cells_arguments_are_read_only_on_the_layer():
    with pytest.raises(AttributeError, match="read-only"):
        tt.TTGRU(4).dropout = 0.5


def test_weights_are_asked_for_too_early():
    with pytest.raises(ValueError, match="no weights yet"):
        tt.TTGRU(4).dense_weights()
    with pytest.raises(ValueError, match="Only layout='gate_core'"):
        tt.TTGRUCell(4).gate_mixing()


@pytest.mark.stack
@pytest.mark.parametrize(("ours", "sizes"), CLASSES)
def test_numpy_arguments_give_a_plain_config(ours, sizes):
    options = {
        "cores": np.int64(3),
        "rank": np.array([2, 3]),
        "unit_factors": tuple(np.int32([2, 2, 2])),
    }
    config = ours(*np.array(sizes), **options).get_config()
    stored = json.loads(json.dumps(config))
    assert stored["rank"] == [2, 3]
    assert json.dumps(ours.from_config(stored).get_config()) == json.dumps(config)


@pytest.mark.parametrize(("ours", "sizes"), CLASSES)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2, "added_later": 1}, "Upgrade keras-ttrnn"),
        ({"format_version": "x"}, "damaged"),
        ({"rank": "four"}, "`rank` must be"),
        ({"rank": 10**12}, "`rank` must be"),
        ({"unit_factors": [10**6, 10**6]}, "must multiply to the width"),
    ],
)
def test_bad_configs(ours, sizes, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ours.from_config(ours(*sizes).get_config() | change)


@pytest.mark.parametrize(
    "build",
    [
        lambda: tt.TTLSTM(10**6, rank=10**6),
        lambda: tt.TTLSTM(10**12),
        lambda: tt.TTEmbedding(10**9, 10**6, cores=1),
        lambda: tt.TTDense(10**6, cores=1).build((1, 10**6)),
        lambda: tt.TTDense(10**6, kernel_initializer="ones").build((1, 10**6)),
    ],
)
def test_absurd_sizes_are_refused_before_allocation(build):
    with pytest.raises(ValueError, match=r"over the limit|from 1 to"):
        build()


def test_the_config_holds_the_chosen_factors():
    layer = tt.TTLSTM(97)
    layer.build((None, None, 40))
    factors = [layer.get_config()[f"{name}_factors"] for name in ("input", "unit", "gate_unit")]
    assert factors == [[5, 8], [10, 10], [20, 20]]
    assert (layer.units, layer.rank, layer.recurrent_activation) == (
        97,
        4,
        keras.activations.sigmoid,
    )


@pytest.mark.backend
@pytest.mark.stack
def test_regularizers_apply_to_each_core(form):
    l2 = keras.regularizers.L2
    layer = recurrent(
        "gru",
        form,
        kernel_regularizer=l2(1),
        recurrent_regularizer=l2(10),
        bias_regularizer=l2(100),
        bias_initializer="ones",
    )
    layer.build((None, 3, 6))
    squares = [np.sum(weight**2) for weight in layer.get_weights()]
    assert_close(sum(layer.losses), np.dot(squares, [1, 1, 10, 10, 100]))


@pytest.mark.stack
@pytest.mark.parametrize(
    ("ours", "sizes"), [(tt.TTGRU, (8,)), (tt.TTDense, (8,)), (tt.TTEmbedding, (9, 8))]
)
def test_activity_regularizer_survives_the_config(ours, sizes):
    layer = ours(*sizes, activity_regularizer=keras.regularizers.L2(1))
    layer = ours.from_config(layer.get_config())
    outputs = layer(tensor(np.ones((1, 3, 4))))
    assert_close(sum(layer.losses), ops.sum(outputs**2), 1e-6)


@pytest.mark.backend
@pytest.mark.stack
def test_constraints_apply_to_each_core(rng):
    positive, unit = keras.constraints.NonNeg(), keras.constraints.UnitNorm()
    model = keras.Sequential(
        [
            keras.Input((3,)),
            tt.TTEmbedding(9, 6, embeddings_constraint=positive),
            recurrent(
                "gru",
                "cell",
                kernel_constraint=positive,
                recurrent_constraint=unit,
                bias_constraint=positive,
            ),
            tt.TTDense(4, kernel_constraint=positive, bias_constraint=positive),
        ]
    )
    model.compile("sgd", "mse")
    model.train_on_batch(rng.integers(9, size=(4, 3)), rng.normal(size=(4, 4)))
    weights = model.get_weights()
    assert [bool((w >= 0).all()) for w in weights] == [True] * 4 + [False] * 2 + [True] * 4
    assert_close(np.linalg.norm(weights[4], axis=0), np.ones(weights[4].shape[1]))


def test_unit_forget_bias_can_be_turned_off():
    cell = tt.TTLSTMCell(4, unit_forget_bias=False)
    cell.build((None, 3))
    assert not cell.dense_weights()[2].any()


@pytest.mark.stack
def test_cells_are_abstract_rnn_cells():
    base = tt.AbstractRNNCell if IS_KERAS_3 else keras.layers.AbstractRNNCell
    assert all(issubclass(cell, base) for _, cell, _ in KINDS.values())


@pytest.mark.backend
@pytest.mark.stack
def test_a_users_own_abstract_rnn_cell():
    class Sum(tt.AbstractRNNCell):
        state_size = output_size = 2

        def call(self, inputs, states):
            return inputs + states[0], [inputs + states[0]]

    assert_close(keras.layers.RNN(Sum())(tensor(np.ones((1, 3, 2)))), np.full((1, 2), 3))


@pytest.mark.slow
def test_importing_loads_only_the_layers():
    code = "import sys, keras_ttrnn; print(*sys.modules)"
    modules = run_forked(code).split()
    above = ("cli", "search", "compression", "export", "speaker.data", "data")
    assert not {f"keras_ttrnn.{part}" for part in (*above, "audio")} & set(modules)
    assert not {"tensorflow_datasets", "ai_edge_litert"} & set(modules)
