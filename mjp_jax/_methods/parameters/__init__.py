"""The methods that update parameters."""
