"""Pure, jittable algorithms on the arrays of a problem."""
