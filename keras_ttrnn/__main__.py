"""`python -m keras_ttrnn` runs the `keras-ttrnn` command."""

import sys

from keras_ttrnn.backend.compat import BackendError, tensorflow

if __name__ == "__main__":
    try:  # `keras-ttrnn` chooses the back end itself. Here Keras is already imported.
        tensorflow("`python -m keras_ttrnn`")
    except BackendError as error:
        sys.exit(f"keras-ttrnn: error: {error}")
    from keras_ttrnn.cli.main import main

    sys.exit(main())
