"""The multi-state model of a table of visits, and the files that report on it."""
