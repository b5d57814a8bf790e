"""The search for a first path of positive density."""
