"""Which Keras and which back end are present, and what differs between them."""
