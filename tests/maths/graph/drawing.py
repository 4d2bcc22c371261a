"""Random graphs, from a seed."""

import numpy as np

from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.clocks import Clock
from keras_ttrnn.maths.graph.nodes import Function
from keras_ttrnn.maths.graph.schedule import Graph, Loop, Port, needed, of_kind

_ALL = list(Function)
FUNCTIONS, OF_INTEGERS = (
    _ALL[: _ALL.index(Function.FROM_ID)],
    _ALL[_ALL.index(Function.FROM_ID) + 1 :],
)
_BINARY = "ADD SUBTRACT MULTIPLY DIVIDE MAXIMUM MINIMUM"


def applied(function, a, b):
    """Use a function where it is defined, and where rounding cannot tip a condition."""
    if function in (Function.LOG, Function.SQRT):
        return n.Pointwise(function, a * a + 1)
    if function is Function.DIVIDE:
        return a / (b * b + 1)
    if function is Function.IF_LESS:
        return f.if_less(a, b, a * 2 - b, b)
    if function is Function.IF_EQUAL:
        return f.if_equal(f.maximum(a, 0), 0, b, a + b)
    return n.Pointwise(function, *((a, b) if function.name in _BINARY.split() else (a,)))


class Drawing:
    """Makes nodes from those made before. `weight` gives a new one of some values."""

    def __init__(self, rng, nodes, weight):
        self.rng, self.nodes, self.weight = rng, list(nodes), weight

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def of_size(self, size):
        """Cut or join earlier nodes."""
        x = self.pick(self.nodes[-6:] if self.rng.random() < 0.7 else self.nodes)
        if x.size < size:
            return n.Join(x, self.of_size(size - x.size))
        return x.part(int(self.rng.integers(x.size - size + 1)), size)

    def product(self):
        before, after = (int(self.pick([1, 1, 2, 3, 5])) for _ in range(2))
        contracted, produced = (int(self.pick([1, 2, 7, 17, 50])) for _ in range(2))
        values = self.rng.normal(size=(contracted, produced)) / np.sqrt(contracted)
        matrix = self.weight(values.T if after > 1 else values)
        return n.Product(self.of_size(before * contracted * after), matrix, before, after)

    def pointwise(self, function):
        size = self.pick(self.nodes).size
        a, b = self.of_size(size), self.of_size(self.pick([size, size, 1]))
        return f.tanh(applied(function, a + self.weight(self.rng.normal(size=size)), b))

    def reduction(self):
        x = self.of_size(self.pick([2, 9])) + self.weight(self.rng.normal(size=1))
        x += n.Constant(self.rng.normal(size=x.size))  # So that no two are equal.
        return n.Reduction(self.pick([Function.ADD, Function.MAXIMUM]), x) * 0.3

    def grow(self, functions):
        for function in functions:
            self.nodes.append(self.pick([self.product, self.product, self.reduction])())
            self.nodes.append(self.pointwise(function))

    def summary(self, size):
        """Return a node that depends on all the others."""
        whole = n.Join(*self.nodes)
        values = self.rng.normal(size=(whole.size, size)) / np.sqrt(whole.size)
        return f.tanh(n.Product(whole, self.weight(values)))


def _functions(seed):
    """Any six seeds in a row use them all."""
    return np.take(FUNCTIONS, range(3 * seed, 3 * seed + 3), mode="wrap")


def _constant(values):
    return n.Matrix(values, "kernel", 1) if values.ndim == 2 else n.Constant(values)


def _recurrent(drawing, seed):
    clock = drawing.nodes[0].clock
    states = [n.State(int(drawing.pick([1, 5, 19])), clock, "state") for _ in range(2)]
    drawing.nodes += states
    drawing.grow(_functions(seed))
    states[0].next, states[1].next = drawing.summary(states[0].size), None
    drawing.nodes.append(states[0])
    states[1].next = drawing.of_size(states[1].size)
    return states


def model(seed, steps):
    """Return a graph with constant weights. By its seed it streams, pools or looks ahead."""
    rng = np.random.default_rng(seed)
    x = n.Input(int(rng.integers(1, 20)), Clock(steps))
    front = [x, x, n.Reversed(x), x, n.Permuted(x, rng.permutation(steps)), f.regrouped(x, 3)]
    drawing = Drawing(rng, [front[seed % len(front)]], _constant)
    output = n.Join(*(state.next for state in _recurrent(drawing, seed)))
    if seed % 2:
        head = Drawing(rng, [f.last(output), f.maximum_over_time(output)], _constant)
        head.grow(_functions(seed + 3))
        output = head.summary(4)
    return graph_of(x, output)


def _moved(drawing, x, kind):
    """Return taps of `x`, or for a residual branch their sum with it."""
    width, stride = (int(drawing.rng.integers(1, most)) for most in (5, 4))
    left, right = (int(drawing.rng.integers(-2, width)) for _ in range(2))
    y = {
        "padded": lambda: f.taps(x, width, stride, left, right),
        "late": lambda: f.taps(x, width, stride, width + 1, 1),
        "mirrored": lambda: f.taps(x, width, stride, 2, 1, n.Edge.MIRROR),
        "centred": lambda: f.centred_taps(x, 2 * width + 1, stride + 1),
        "residual": lambda: f.centred_taps(x, width + 1, 1),
    }[kind]()
    y = f.take(y, [*drawing.rng.integers(-1, y.size, 2 * x.size), *range(y.size)])
    y = Drawing(drawing.rng, [y], _constant).summary(x.size)
    return x + y if kind == "residual" else y


def with_taps(seed, kinds, steps=None):
    """Return a graph of a sequence and a vector, with taps on both sides of a recurrence."""
    rng = np.random.default_rng(seed)
    x, vector = n.Input(int(rng.integers(1, 4)), Clock(steps)), n.Input(3, None)
    drawing = Drawing(rng, [vector], _constant)
    y = x + drawing.summary(x.size)
    for kind in kinds[:-1]:
        y = _moved(drawing, y, kind)
    state = n.State(4, y.clock, "state")
    before = f.where(f.has_started(y), state, drawing.summary(4))
    state.next = Drawing(rng, [y, before], _constant).summary(4)
    ends = {"rows": _moved(drawing, state.next, kinds[-1]), "last": n.Final(state)}
    inputs = Port.of("x", x), Port.of("vector", vector)
    return Graph(inputs, tuple(Port.of(*each) for each in ends.items()))


def loop(seed, batch, steps):
    """Return a loop whose weights are arguments, and an array for each of its arguments."""
    rng, values = np.random.default_rng(seed), {}

    def weight(array):
        values[node := n.Argument(array.size)] = array.ravel()
        return node

    frames = n.Input(int(rng.integers(1, 20)), clock := Clock(None)), n.Input(1, clock)
    held = n.Argument(3, n.Type.REAL)
    states = _recurrent(Drawing(rng, [*frames, held], weight), seed)
    weights = [each for each in of_kind(n.Argument, needed(states)) if each in values]
    values |= {each: rng.normal(size=(batch, steps, each.size)) for each in frames}
    values |= {each: rng.normal(size=(batch, each.size)) for each in (held, *states)}
    made = Loop(frames, (held,), tuple(states), tuple(weights))
    return made, [values[each].astype(np.float32) for each in made.arguments]


def graph_of(x, y):
    return Graph((Port.of("input", x),), (Port.of("output", y),))
