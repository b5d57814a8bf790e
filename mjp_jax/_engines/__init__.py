"""Pure, jittable algorithms on arrays. Nothing here imports from the rest of the package."""
