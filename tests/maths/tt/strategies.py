from hypothesis import strategies as st

from keras_ttrnn.maths.tt.shapes import TTShape


@st.composite
def shapes(draw, max_cores=4):
    cores = draw(st.integers(1, max_cores))

    def sizes(count):
        return tuple(draw(st.lists(st.integers(1, 4), min_size=count, max_size=count)))

    return TTShape(sizes(cores), sizes(cores), sizes(cores - 1))
