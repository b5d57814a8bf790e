"""What any method of `sample` or `fit` needs around it: batches, room, first paths, and what is kept of a draw."""
