"""Exact Markov chains for a smooth density of a few dozen parameters, with little compilation and little warm-up.

The modes and their curvature give a first `Shape` of the posterior, which importance sampling improves. A sweep makes
some independent proposals from it, each with Metropolis and Hastings's correction. If too many would be needed, a sweep
also makes one Hamiltonian trajectory, in the coordinates in which that shape is a standard normal. The shape decides
only how fast the chains mix, never what they converge to.
"""
