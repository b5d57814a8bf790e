"""Particles simulated from one observation to the next."""
