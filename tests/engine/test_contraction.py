import contextlib

import numpy as np
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_ttrnn.engine import contraction
from keras_ttrnn.tt.decomposition import to_matrix
from keras_ttrnn.tt.plan import all_plans
from tests.oracle import assert_close
from tests.tt.strategies import shapes


@settings(max_examples=40)
@given(shapes(), st.integers(0, 3), st.booleans())
def test_every_plan_gives_the_dense_product(shape, batch, is_for_converter):
    rng = np.random.default_rng(0)
    cores = [rng.normal(size=core) for core in shape.core_shapes]
    x = rng.normal(size=(batch, shape.rows))
    with contraction.for_converter() if is_for_converter else contextlib.nullcontext():
        for plan in all_plans(shape):
            matrices = contraction.step_matrices(plan, list(map(tf.constant, cores)))
            product = contraction.multiply(plan, matrices, tf.constant(x))
            assert_close(product, x @ to_matrix(cores), 1e-12)
