"""Score every pair of some recordings: python examples/speaker_verification.py a.wav b.flac c.mp3

With `--train FOLDER`, which holds a subfolder for each speaker, it first trains an encoder of its
own with plain Keras. Otherwise it uses the shipped "v2".
"""

import argparse
import itertools

import keras

import keras_ttrnn as tt
from keras_ttrnn import speaker


def train(folder: str, steps: int) -> keras.Model:
    encoder = keras.Sequential(
        [
            keras.Input((160, 40)),
            keras.layers.Rescaling(1 / 4, offset=2.5),  # Log mels are about -10, give or take 4.
            keras.layers.Reshape((32, 200)),
            tt.TTLSTM(192, rank=4, return_sequences=True),
            keras.layers.GlobalAveragePooling1D(),
            tt.TTDense(64, rank=8),
            speaker.GE2EHead(),
        ]
    )
    encoder.compile(keras.optimizers.Adam(0.01, global_clipnorm=3), speaker.GE2ELoss())
    batches = speaker.ge2e_batches(folder, speakers=6, utterances=4, augment=True)
    encoder.fit(batches, steps_per_epoch=steps, shuffle=False)
    return encoder


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("files", nargs="+")
parser.add_argument("--train", metavar="FOLDER")
parser.add_argument("--steps", type=int, default=500)
options = parser.parse_args()

model = train(options.train, options.steps) if options.train else "v2"
embeddings = zip(options.files, speaker.embed(options.files, model), strict=True)
for (first, a), (second, b) in itertools.combinations(embeddings, 2):
    print(f"{a @ b:.3f} {first!r} {second!r}")
