"""A study's model: from its definition and its table to a likelihood."""
