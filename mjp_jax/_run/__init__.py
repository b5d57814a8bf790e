"""A run of chains over any pytree of state: chunks, cores, room, progress, Ctrl-C and checkpoints."""
