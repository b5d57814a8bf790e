"""What a given path says of the parameters: its density, and its sufficient statistics."""
