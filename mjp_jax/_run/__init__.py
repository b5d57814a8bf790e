"""The machinery of a run: chunks, capacity, devices, checkpoints and progress. It knows no method by name."""
