"""Users' files: tables in every format, visits, trajectories and networks."""
