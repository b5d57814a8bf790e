"""The paper's sampler, one node given the rest. Start at `gibbs.update_node`."""
