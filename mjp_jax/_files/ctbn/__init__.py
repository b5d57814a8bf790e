"""Trajectories and networks, as long tables and in the formats of pyAgrum and PyCTBN."""
