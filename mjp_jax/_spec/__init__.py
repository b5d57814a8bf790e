"""What users write down: models, evidence, virtual jumps, methods and paths."""
