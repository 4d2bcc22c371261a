"""Measure what `ChronoBias` gains where the answer lies at the start of a long, noisy sequence."""

import itertools

import keras
import numpy as np

import keras_ttrnn as tt

UNITS = 32
CLASSES = 4
STEPS = 300


def examples(count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return noise in which one feature, the class, is raised during the first ten steps."""
    x = generator.standard_normal((count, STEPS, CLASSES), "float32")
    y = generator.integers(CLASSES, size=count)
    x[np.arange(count), :10, y] += 3
    return x, y


def accuracy(layer_class: type, is_chrono: bool, seed: int) -> float:
    """Train for one pass over 9,600 examples, and return the percentage right of 1,000 others."""
    keras.utils.set_random_seed(seed)
    generator = np.random.default_rng(seed)
    options: dict[str, object] = {}
    if is_chrono:
        options["bias_initializer"] = tt.ChronoBias(UNITS, STEPS)
    if layer_class is tt.TTLSTM:
        options["unit_forget_bias"] = not is_chrono
    layers = [layer_class(UNITS, **options), keras.layers.Dense(CLASSES, activation="softmax")]
    model = keras.Sequential([keras.Input((STEPS, CLASSES)), *layers])
    model.compile(keras.optimizers.Adam(0.01), "sparse_categorical_crossentropy")
    model.fit(*examples(9600, generator), batch_size=32, verbose=0)
    x, y = examples(1000, generator)
    return 100 * float(np.mean(model.predict_on_batch(x).argmax(-1) == y))


def main() -> None:
    for layer_class, is_chrono in itertools.product((tt.TTGRU, tt.TTLSTM), (False, True)):
        scores = [accuracy(layer_class, is_chrono, seed) for seed in range(3)]
        print(
            f"{layer_class.__name__}, {'chrono' if is_chrono else 'default'} biases: "
            f"{np.mean(scores):.1f}% ({min(scores):.1f} to {max(scores):.1f})",
            flush=True,
        )


if __name__ == "__main__":
    main()
