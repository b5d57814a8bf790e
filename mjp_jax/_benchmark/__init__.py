"""What `mjp-jax benchmark` runs, measures and writes."""
