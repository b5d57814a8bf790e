"""A finite network taken as one process: its states, its stages, and the messages that Direct draws from."""
