"""One file for each method, behind the interface in `method`; `choose` picks the default."""
