"""Reads a reaction network from an SBML file: document -> terms -> system -> `ReactionNetwork`."""
