"""What `mjp-jax sbml` does with a model: fits it to a table of measurements, or simulates it, and writes files."""
