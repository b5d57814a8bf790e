"""The public functions, each a thin layer over a method or an engine."""
