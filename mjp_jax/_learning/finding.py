"""What either way of learning gives for a node."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .graphs import Parents


class Finding(NamedTuple):
    sets: list[Parents]
    probabilities: Float[np.ndarray, " set"]
    likeliest: Parents
    tallies: Float[np.ndarray, "draw setting states states"]  # given those parents; complete paths are one draw
    first_states: Float[np.ndarray, " states"]  # how many subjects start in each
    bound_binds: bool
