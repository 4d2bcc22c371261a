"""Train an ordinary LSTM on handwritten digits, then make it ten times smaller."""

import keras
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import keras_ttrnn as tt

keras.utils.set_random_seed(0)
digits = load_digits()
x_train, x_test, y_train, y_test = train_test_split(
    digits.images / 16, digits.target, random_state=0
)

model = keras.Sequential(
    [keras.Input((8, 8)), keras.layers.LSTM(128), keras.layers.Dense(10, activation="softmax")]
)
model.compile(keras.optimizers.Adam(0.01), "sparse_categorical_crossentropy")
model.fit(x_train, y_train, epochs=15, verbose=0)

small = tt.compress(model, max_params=model.count_params() // 10, data=x_train)

for name, each in (("original", model), ("compressed", small)):
    accuracy = (each.predict(x_test, verbose=0).argmax(1) == y_test).mean()
    print(f"{name}: {each.count_params():,} parameters, test accuracy {accuracy:.1%}")
