"""What users write down: models, evidence, virtual jumps and paths."""
