"""Rates, initial laws and likelihoods as the core's tables and functions."""
