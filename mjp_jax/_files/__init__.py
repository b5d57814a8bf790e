"""Reading tables of visits."""
