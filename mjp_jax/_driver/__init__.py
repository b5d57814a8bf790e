"""The public entry points, and what surrounds the core: capacity, chunks, devices, checkpoints, progress."""
