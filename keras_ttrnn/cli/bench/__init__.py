"""`keras-ttrnn bench`: TT layers and their rivals, always measured side by side in one run."""
