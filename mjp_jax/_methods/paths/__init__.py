"""The methods that update paths."""
