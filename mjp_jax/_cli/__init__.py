"""The `mjp-jax` command."""
