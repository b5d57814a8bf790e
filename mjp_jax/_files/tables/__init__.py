"""Reads a table of any format into cells, and cells into numbers, dates and labels."""
