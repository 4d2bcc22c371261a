"""Draw small ONNX graphs from the operators that the importer claims, with their attributes."""

import numpy as np

END = 2**31 - 1


class Drawing:
    """A chain of operators on `x`, which stays `(batch, steps, width)` from one to the next."""

    def __init__(self, rng):
        self.rng, self.lines, self.constants, self.x, self.width = rng, [], {}, "x", 4
        self.steps = self.pick("steps", "steps", 11, 24)
        self.centre, self.spread = self.pick((0, 1), (0, 1), (1000, 200))
        if self.centre:
            self.x = self.op("Div", self.op("Sub", "x", self.real(1000)), self.real(200))
        for _ in range(rng.integers(1, 4)):
            self.x = self.pick(*OPERATORS)(self)

    def text(self):
        body = " ".join([*self.lines, f"y = Identity({self.x})"])
        return f"(float[batch, {self.steps}, 4] x) => (float[batch, a, b] y) {{ {body} }}"

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def number(self, low=0.1, high=2):
        return round(float(self.rng.uniform(low, high)), 2)

    def constant(self, value):
        self.constants[name := f"c{len(self.constants)}"] = value
        return name

    def real(self, value):
        return self.constant(np.float32(value))

    def whole(self, *values):
        return self.constant(np.int64(values))

    def weights(self, *shape):
        return self.real(self.rng.normal(0, 0.4, shape))

    def op(self, kind, *inputs, **attributes):
        settings = ", ".join(f"{k} = {v!r}".replace("'", '"') for k, v in attributes.items())
        name, settings = f"t{len(self.lines)}", f"<{settings}>" * bool(settings)
        self.lines.append(f"{name} = {kind} {settings} ({', '.join(inputs)})")
        return name

    def channels_first(self, kind, *inputs, **attributes):
        y = self.op(kind, self.op("Transpose", self.x, perm=[0, 2, 1]), *inputs, **attributes)
        return self.op("Transpose", y, perm=[0, 2, 1])

    def length(self):
        return self.op("Shape", self.x, start=1, end=2)


def activation(d):
    plain = "Relu Tanh Sigmoid Softsign Softplus Abs Erf Sin Cos Neg HardSwish Selu"
    kind, names = d.pick(
        *[(d.pick(*plain.split()), [])] * 3,
        *[("Elu", ["alpha"]), ("LeakyRelu", ["alpha"]), ("Selu", ["alpha", "gamma"])],
        ("HardSigmoid", ["alpha", "beta"]),
    )
    return d.op(kind, d.x, **{name: d.number() for name in names})


def arithmetic(d):
    other = d.pick(lambda: d.weights(d.width), d.weights, lambda: d.op("Sigmoid", d.x))()
    kind = d.pick("Add", "Sub", "Mul", "Max", "Min", "Sum")
    return d.op(kind, *[d.x, other][:: d.pick(1, -1)])


def limited(d):
    if d.pick(0, 1):
        return d.op("Clip", d.x, d.pick("", d.real(-d.number())), d.real(d.number(0, 9)))
    flag = d.op(d.pick("Less", "Greater", "LessOrEqual", "GreaterOrEqual"), d.x, d.weights())
    return d.op("Where", flag, d.x, d.weights(d.width))


def power(d):
    exponent = d.pick(0, 1, 2, 3, 0.5, 1.5, -1)
    base = d.x if exponent in range(4) else d.op("Add", d.op("Abs", d.x), d.real(0.5))
    return d.op("Pow", base, d.real(exponent))


def integers(d):
    whole = d.op("Cast", d.op("Mul", d.x, d.real(d.pick(3, 1000))), to=7)
    return d.op("Cast", d.pick(whole, d.op("Div", whole, d.whole(2))), to=1)


def dense(d):
    before, d.width = d.width, d.pick(2, 4, 6)
    return d.op("MatMul", d.x, d.weights(before, d.width))


def attention(d):
    scores = d.op("MatMul", d.x, d.op("Transpose", d.op("Tanh", d.x), perm=[0, 2, 1]))
    return d.op("MatMul", d.op("Softmax", scores), d.x)


def window(d, width, most):
    auto = {"auto_pad": d.pick("SAME_UPPER", "SAME_LOWER", "VALID")}
    given = {"pads": [int(each) for each in d.rng.integers(most + 1, size=2)]}
    return {"kernel_shape": [width], "strides": [d.pick(1, 2, 3)], **d.pick(auto, given, given)}


def convolution(d):
    width, groups, before = d.pick(1, 2, 3, 4), d.pick(1, 1, 2, d.width), d.width
    options, d.width = window(d, width, width), groups * d.pick(2, 4)
    options |= {"dilations": [d.pick(1, 2)]} if "pads" in options else {}
    kernel = d.weights(d.width, before // groups, width)
    return d.channels_first("Conv", kernel, d.weights(d.width), group=groups, **options)


def pooling(d):
    kind, width = d.pick("MaxPool", "AveragePool"), d.pick(2, 3, 4, 5)
    options = window(d, width, width // 2)
    options |= {"ceil_mode": d.pick(0, 0, 1)} if "pads" in options else {}
    options |= {"count_include_pad": d.pick(0, 1)} if kind == "AveragePool" else {}
    return d.channels_first(kind, **options)


def recurrence(d):
    kind, gates = d.pick(("LSTM", 4), ("GRU", 3), ("RNN", 1))
    direction = d.pick("forward", "reverse", "bidirectional")
    count, before = 1 + (direction == "bidirectional"), d.width
    options = {"linear_before_reset": d.pick(0, 1)} if kind == "GRU" else {}
    if kind == "GRU" and d.pick(0, 1):
        options["activations"] = ["HardSigmoid", "Softsign"] * count
        options |= {f"activation_{x}": [d.number(0.1, 0.6)] * count for x in ("alpha", "beta")}
    sizes = (count, 2 * gates, before), (count, 2 * gates, 2), (count, 4 * gates)
    x, weights = d.op("Transpose", d.x, perm=[1, 0, 2]), [d.weights(*each) for each in sizes]
    y = d.op(kind, x, *weights, hidden_size=2, direction=direction, **options)
    d.width = 2 * count
    return d.op("Reshape", d.op("Transpose", y, perm=[2, 0, 1, 3]), d.whole(0, 0, -1))


def normalisation(d):
    row, kind = lambda: d.weights(d.width), d.pick(0, 1, 2, 3)
    if kind == 0:
        return d.op(d.pick("Softmax", "LogSoftmax"), d.x, axis=d.pick(1, 2, -1))
    if kind == 1:
        return d.op("LayerNormalization", d.x, row(), row(), epsilon=d.number())
    if kind == 2:
        return d.channels_first("InstanceNormalization", row(), row(), epsilon=d.number())
    variance = d.real(d.rng.uniform(0.5, 2, d.width))
    return d.channels_first("BatchNormalization", row(), row(), row(), variance, epsilon=d.number())


def reduction(d):
    kind = "Reduce" + d.pick("Mean", "Max", "Min", "L1", "L2", "SumSquare")
    return d.op("Sub", d.x, d.op(kind, d.x, axes=[d.pick(1, 2, -1)]))


def sliced(d):
    start, stop = d.pick(0, 0, 1, 3, -4, -61, -96, -150), d.pick(END, END, -1, -2, 7, 96, 130)
    return d.op("Slice", d.x, *map(d.whole, (start, stop, 1, d.pick(1, 1, 2, 3, 5))))


def padded(d):
    pads = d.whole(0, d.pick(0, 1, 2), 0, 0, d.pick(0, 1, 2), 0)
    value = [d.real(d.pick(0, 0, 1.5))] * d.pick(0, 1)
    return d.op("Pad", d.x, pads, *value, mode=d.pick("constant", "constant", "reflect", "edge"))


def by_length(d):
    """It treats a sequence of over some length otherwise."""
    limit = d.whole(d.pick(10, 128, 700, 3000))
    if d.pick(0, 1):
        start = d.op("Max", d.op("Sub", d.length(), limit), d.whole(0))
        return d.op("Slice", d.x, start, d.whole(END), d.whole(1))
    return d.op("Where", d.op("Greater", d.length(), limit), d.op("Neg", d.x), d.x)


OPERATORS = [
    *(activation, arithmetic, limited, power, integers, dense, attention, normalisation),
    *(reduction, padded, by_length, *(convolution, pooling, recurrence, sliced) * 2),
]
