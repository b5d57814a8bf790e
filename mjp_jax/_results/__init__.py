"""Posterior draws, their diagnostics and their export."""
