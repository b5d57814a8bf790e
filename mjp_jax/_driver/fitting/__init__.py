"""The joint posterior of parameters and paths."""
