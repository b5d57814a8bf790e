"""Samplers and optimisers of a log density over a vector of reals, the *position*. They know nothing of paths.

    modes -> tails -> a mixture of skewed Student's t -> independent proposals, and a Hamiltonian trajectory if need be

The mixture decides only how fast the chains mix, never what they converge to. `adaptation`, `nuts` and `surrogate`
serve kernels whose density changes from sweep to sweep, or is only estimated.
"""
