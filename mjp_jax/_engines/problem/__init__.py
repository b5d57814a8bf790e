"""A model, its evidence and its paths as arrays, which all three engines read."""
