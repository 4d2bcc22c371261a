"""`python -m keras_ttrnn` runs the `keras-ttrnn` command."""

import sys

from keras_ttrnn.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
