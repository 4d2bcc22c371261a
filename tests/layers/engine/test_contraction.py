import numpy as np
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_ttrnn.layers.engine import contraction
from keras_ttrnn.maths.tt.decomposition import to_matrix
from keras_ttrnn.maths.tt.plans import all_plans
from tests.maths.tt.strategies import shapes
from tests.oracle import assert_close


@settings(max_examples=12)
@given(
    shapes(),
    st.integers(0, 3),
    st.sampled_from([contraction.einsum, contraction.batch_first, contraction.by_rows]),
)
def test_every_plan_gives_the_dense_product(shape, batch, form):
    rng = np.random.default_rng(0)
    cores = [rng.normal(size=core) for core in shape.core_shapes]
    x = rng.normal(size=(batch, shape.rows))
    with contraction.multiplying_with(form):
        for plan in all_plans(shape):
            matrices = contraction.step_matrices(plan, list(map(tf.constant, cores)))
            operand = contraction.OnTensors().final_operand(plan, matrices, tf.constant(x))
            product = contraction.OnTensors().finish(plan, matrices[-1], operand)
            assert_close(product, x @ to_matrix(cores), 1e-12)
