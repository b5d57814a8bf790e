"""A finite network taken as one process, with its paths summed out."""
