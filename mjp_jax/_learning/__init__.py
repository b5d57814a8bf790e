"""Learning the graph and rates of a CTBN from trajectories."""
